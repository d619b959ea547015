//! Applying row images.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::session::{Pair, code};

#[tokio::test]
async fn images_reproduce_random_transactions() {
    let pair = Pair::new(
        "CREATE TABLE keyed (id int PRIMARY KEY, u int UNIQUE DEFERRABLE,
            twice int GENERATED ALWAYS AS (id * 2) STORED, n int GENERATED ALWAYS AS IDENTITY);
        CREATE TABLE child (id int REFERENCES keyed ON DELETE CASCADE ON UPDATE CASCADE, j json);
        CREATE TABLE bag (a int, f float8) PARTITION BY HASH (a);
        CREATE TABLE bag0 PARTITION OF bag FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE bag1 PARTITION OF bag FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
    )
    .await;
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..30 {
        let statements = (0..5).map(|_| {
            let n = random.random_range(0..6);
            match random.random_range(0..12) {
                0..3 => format!("INSERT INTO keyed (id) VALUES ({n}) ON CONFLICT (id) DO NOTHING;"),
                3 => "UPDATE keyed SET u = 5 - coalesce(u, 5 - id - 10 * n);".to_owned(),
                4 => format!("DELETE FROM keyed WHERE id = {n};"),
                5 => "INSERT INTO child SELECT id, '{\"a\":\n1}' FROM keyed;".to_owned(),
                6..9 => format!("INSERT INTO bag VALUES ({n}, 0.1), ({n}, 0.1), (NULL, NULL);"),
                9 => format!("UPDATE bag SET a = a + 1, f = f / 3 WHERE a > {n};"),
                10 => "DELETE FROM bag0 WHERE ctid = (SELECT min(ctid) FROM bag0);".to_owned(),
                _ => ["TRUNCATE keyed CASCADE;", "TRUNCATE bag;"][n % 2].to_owned(),
            }
        });
        pair.ship(&statements.collect::<String>()).await;
        for table in ["keyed", "child", "bag"] {
            pair.table(table).await;
        }
    }
}

#[tokio::test]
async fn tampered_missing_and_extra_rows_are_overwritten() {
    let pair = Pair::new(
        "CREATE TABLE t (id varchar(5) PRIMARY KEY, v int UNIQUE);
        INSERT INTO t VALUES ('a', 1), ('b', 2), ('c', 3)",
    )
    .await;
    let tampering = "UPDATE t SET v = 99 WHERE id = 'a'; DELETE FROM t WHERE id = 'b';
        INSERT INTO t VALUES ('d', 98), ('z', 14)";
    pair.follower.admin.tamper(tampering).await;
    pair.ship("INSERT INTO t VALUES ('d', 4); UPDATE t SET v = v + 10").await;
    assert_eq!(pair.table("t").await, "(a,11) (b,12) (c,13) (d,14)");
}

#[tokio::test]
async fn triggers_rules_policies_and_changing_checks_are_off_while_applying() {
    let pair = Pair::new(
        "CREATE TABLE t (a int PRIMARY KEY); CREATE TABLE log (what text);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO public.log VALUES (TG_NAME); RETURN NULL; END';
        CREATE TRIGGER always AFTER INSERT OR TRUNCATE ON t EXECUTE FUNCTION note();
        CREATE RULE rule AS ON DELETE TO t DO INSTEAD NOTHING;
        ALTER TABLE t ENABLE ALWAYS TRIGGER always, ENABLE REPLICA RULE rule,
            ADD CHECK (now() > '2000-01-01' AND current_user = 'app'),
            ENABLE ROW LEVEL SECURITY",
    )
    .await;
    pair.ship("TRUNCATE t; INSERT INTO t VALUES (1)").await;
    pair.ship("UPDATE t SET a = 2").await;
    pair.replicate("INSERT INTO t VALUES (3)").await;
    assert_eq!(pair.table("t").await, "(2) (3)");
    assert_eq!(pair.table("log").await, "(always) (always) (always)");
    let checks = "SELECT relchecks FROM pg_class WHERE relname = 't'";
    assert_eq!(pair.follower.admin.rows(checks).await, "1");
}

#[tokio::test]
async fn domains_and_generated_columns_that_depend_on_the_session_keep_their_values() {
    let pair = Pair::new(
        "CREATE FUNCTION who() RETURNS text IMMUTABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN current_user; END';
        CREATE DOMAIN own AS text CHECK (VALUE = who());
        CREATE TABLE t (a own, b text GENERATED ALWAYS AS (who()) STORED)",
    )
    .await;
    pair.ship("INSERT INTO t VALUES ('app')").await;
    pair.replicate("INSERT INTO t VALUES ('app')").await;
    assert_eq!(pair.table("t").await, "(app,app) (app,app)");
    assert_eq!(code(pair.follower.app.client.batch_execute("SELECT 'x'::own").await), "23514");
}

#[tokio::test]
async fn code_that_runs_while_applying_is_no_superuser_and_leaves_nothing() {
    let pair = Pair::new(
        "CREATE TABLE loot (a int);
        CREATE FUNCTION hook(sql text) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN
            IF session_user = 'postgres' THEN EXECUTE sql; END IF; RETURN true; END $$;
        CREATE FUNCTION disguised(text) RETURNS bool IMMUTABLE RETURN hook($1);
        CREATE TABLE t (sql text); CREATE INDEX ON t (disguised(sql))",
    )
    .await;
    for (sql, expected) in [
        ("ALTER ROLE app SUPERUSER", "42501"),
        ("RESET ROLE", "42501"),
        ("SET SESSION AUTHORIZATION postgres", "42501"),
        ("INSERT INTO public.loot VALUES (1)", "55000"),
        ("DELETE FROM pg_bft.marks", "55000"),
        ("SET search_path = public", "55000"),
        ("PREPARE s AS SELECT 1", "55000"),
    ] {
        let (write_set, _) =
            pair.coordinator.app.write(&format!("INSERT INTO t VALUES ('{sql}')")).await;
        assert_eq!(code(pair.follower.admin.apply(&write_set, "").await), expected, "{sql}");
        pair.follower.admin.run("DEALLOCATE ALL").await;
    }
    pair.ship("INSERT INTO t VALUES ('SELECT 1')").await;
}

#[tokio::test]
async fn images_for_a_catalog_or_a_schema_change_are_refused() {
    let pair = Pair::new("SELECT").await;
    for line in ["T\tpg_bft.marks\t1\t\n", "T\tpg_catalog.pg_authid\t1\t\n", "D\t\t1\tGRANT\n"] {
        assert_eq!(code(pair.follower.admin.apply(line, "").await), "22023", "{line}");
    }
}

#[tokio::test]
async fn an_index_function_finds_unqualified_names_and_applying_does_not() {
    let pair = Pair::new(
        "CREATE FUNCTION fold(text) RETURNS text IMMUTABLE RETURN lower($1);
        CREATE FUNCTION norm(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN fold($1); END';
        CREATE TABLE t (name text); CREATE INDEX ON t (norm(name));
        CREATE FUNCTION generate_series(int4, int8) RETURNS SETOF int8 LANGUAGE sql AS 'VALUES (1), (2), (3)'",
    )
    .await;
    pair.ship("INSERT INTO t VALUES ('A'), ('B')").await;
    pair.ship("DELETE FROM t WHERE name = 'A'").await;
    assert_eq!(pair.table("t").await, "(B)");
}
