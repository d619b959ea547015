//! The digest of a schema transaction.

use crate::session::{Mode, Pair, Replica};

#[tokio::test]
async fn ordinary_ddl_has_one_digest_whatever_the_oids() {
    let pair = Pair::new("CREATE SCHEMA s").await;
    for sql in [
        "CREATE TYPE mood AS ENUM ('a'); CREATE DOMAIN d AS int DEFAULT 1 CHECK (VALUE > 0);
        CREATE TYPE span AS RANGE (subtype = float8); CREATE TYPE pair AS (m mood, n d)",
        "CREATE TABLE t (id serial PRIMARY KEY, m mood DEFAULT 'a', v text, at timestamptz DEFAULT now());
        CREATE UNLOGGED TABLE u (id int GENERATED ALWAYS AS IDENTITY, t int REFERENCES t, v text);
        INSERT INTO t (v) VALUES ('x'); INSERT INTO u (t) VALUES (1)",
        "CREATE INDEX ON t (lower(v)) WHERE m = 'a'; CREATE STATISTICS st ON id, (id + 1) FROM t",
        "CREATE FUNCTION f(m mood DEFAULT 'a') RETURNS int8 RETURN (SELECT count(*) FROM t);
        CREATE FUNCTION g() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
        CREATE TRIGGER g BEFORE UPDATE ON t FOR EACH ROW WHEN (NEW.m = 'a') EXECUTE FUNCTION g();
        CREATE AGGREGATE total(int) (SFUNC = int4pl, STYPE = int)",
        "CREATE VIEW v AS SELECT id, f() FROM t; CREATE MATERIALIZED VIEW m AS TABLE v;
        CREATE UNIQUE INDEX ON m (id); CREATE RULE r AS ON DELETE TO v DO INSTEAD NOTHING",
        "REFRESH MATERIALIZED VIEW CONCURRENTLY m",
        "CREATE POLICY p ON t TO app USING (m = 'a'); GRANT SELECT (v) ON t TO writer;
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO writer; COMMENT ON COLUMN t.v IS 'v'",
        "ALTER TABLE u ADD r float8 DEFAULT random(), ADD n serial, ALTER t TYPE int8",
        "ALTER TYPE mood ADD VALUE 'b'; ALTER TABLE u RENAME id TO key; ALTER TABLE u SET SCHEMA s",
        "CREATE TABLE p (a int PRIMARY KEY REFERENCES t, v text) PARTITION BY LIST (a);
        CREATE TABLE p1 PARTITION OF p DEFAULT; CREATE TABLE typed OF pair",
        "CREATE TABLE q (a int) PARTITION BY LIST (a);
        CREATE TABLE q1 PARTITION OF q (FOREIGN KEY (a) REFERENCES t) DEFAULT;
        ALTER TABLE q ADD FOREIGN KEY (a) REFERENCES t",
        "ALTER TABLE q DETACH PARTITION q1; ALTER TABLE q ATTACH PARTITION q1 DEFAULT",
        "CREATE EXTENSION citext; CREATE EXTENSION pg_trgm",
        "CLUSTER t USING t_pkey",
        "INSERT INTO t (v) VALUES ('y'); DROP TABLE t CASCADE; DROP SCHEMA s CASCADE",
    ] {
        assert!(pair.replicate(sql).await.starts_with("D\t"), "{sql}");
    }
}

#[tokio::test]
async fn ddl_that_differs_between_servers_has_different_digests() {
    let pair = Pair::new(
        "CREATE TABLE t (a int8); INSERT INTO t VALUES (1); CREATE SEQUENCE q;
        CREATE FUNCTION here() RETURNS int8 STABLE RETURN 't'::regclass::oid::int8;
        CREATE MATERIALIZED VIEW m AS SELECT here() WITH NO DATA",
    )
    .await;
    let dynamic = |ddl: &str| format!("DO $$ BEGIN EXECUTE format($f${ddl}$f$, here()); END $$");
    for sql in [
        "CREATE TABLE x AS SELECT here()".to_owned(),
        "EXPLAIN ANALYZE CREATE TABLE x AS SELECT here()".to_owned(),
        "CREATE MATERIALIZED VIEW x AS SELECT here()".to_owned(),
        "REFRESH MATERIALIZED VIEW m".to_owned(),
        "ALTER TABLE t ADD b int8 DEFAULT here()".to_owned(),
        "ALTER TABLE t ALTER a TYPE int4 USING here()".to_owned(),
        "CREATE TABLE x (a timestamptz DEFAULT 'now')".to_owned(),
        "SELECT setval('q', here())".to_owned(),
        "ALTER ROLE app PASSWORD 'salted by each server'".to_owned(),
        dynamic("CREATE TABLE x%s ()"),
        dynamic("CREATE VIEW x AS SELECT %s AS a"),
        dynamic("CREATE FUNCTION x() RETURNS int RETURN %s"),
        dynamic("CREATE TYPE x AS ENUM ('%s')"),
        dynamic("CREATE INDEX x ON t (a) WHERE a > %s"),
        dynamic("CREATE POLICY x ON t USING (a > %s)"),
        dynamic("ALTER TABLE t ADD CHECK (a < %s)"),
        dynamic("ALTER SEQUENCE q RESTART %s"),
        dynamic("COMMENT ON TABLE t IS '%s'"),
        dynamic("ALTER ROLE app SET work_mem = %s"),
    ] {
        assert!(pair.disagree(&sql).await, "{sql}");
    }
}

#[tokio::test]
async fn role_changes_make_a_schema_transaction_and_only_their_own() {
    let replica = Replica::new("CREATE TABLE t (a int)").await;
    let admin = &replica.admin;
    for sql in [
        "DO $$ BEGIN CREATE ROLE guest; END $$",
        "GRANT writer TO guest",
        "ALTER ROLE guest SET work_mem = 100",
        "ALTER ROLE guest RESET ALL",
        "COMMENT ON ROLE guest IS 'x'",
        "REVOKE writer FROM guest",
        "ALTER TABLE t OWNER TO guest",
        "REASSIGN OWNED BY guest TO app",
        "DROP ROLE guest",
    ] {
        assert!(admin.write(sql).await.0.starts_with("D\t"), "{sql}");
    }

    admin.open(Mode::Speculate).await;
    admin.run("CREATE ROLE guest; DROP ROLE guest; ROLLBACK").await;
    admin.open(Mode::Speculate).await;
    admin.run("INSERT INTO t VALUES (1)").await;
    replica.app.write("CREATE TABLE concurrent (a int)").await;
    assert_eq!(admin.seal().await.unwrap(), "R\tpublic.t\t1\t(1)\n");
}

#[tokio::test]
async fn unlogged_tables_are_stored_as_logged() {
    let replica = Replica::new(
        "CREATE UNLOGGED TABLE t (a serial PRIMARY KEY); CREATE UNLOGGED SEQUENCE q;
        CREATE TABLE u (); ALTER TABLE u SET UNLOGGED",
    )
    .await;
    let query = "SELECT DISTINCT relpersistence FROM pg_class WHERE relnamespace = 2200";
    assert_eq!(replica.app.rows(query).await, "p");
}

#[tokio::test]
async fn what_cannot_be_replicated_is_refused() {
    let replica = Replica::new("CREATE TABLE t (a int)").await;
    for sql in [
        "EXPLAIN ANALYZE CREATE UNLOGGED TABLE x AS SELECT 1",
        "SELECT lo_create(0)",
        "SELECT pg_bft.real_lo_create(0)",
        "CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w",
        "CREATE FUNCTION f() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
        CREATE EVENT TRIGGER e ON sql_drop EXECUTE FUNCTION f()",
        "GRANT pg_execute_server_program TO app",
        "INSERT INTO t VALUES (1); SET TRANSACTION READ ONLY",
    ] {
        assert_eq!(replica.admin.refusal(Mode::Speculate, sql).await, "0A000", "{sql}");
    }
}
