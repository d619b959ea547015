//! A replica whose rows lie in another order converges on a certified schema transaction.

use crate::session::{Mode, Pair, code};

/// Both replicas hold the same rows in `t` and `bag`, in opposite orders.
async fn shuffled(schema: &str) -> Pair {
    let pair = Pair::new(&format!(
        r"CREATE TYPE mood AS ENUM ('a');
        CREATE TABLE t (a int PRIMARY KEY, v text, m mood DEFAULT 'a'); CREATE TABLE bag (a int);
        INSERT INTO t SELECT n, E'é\t\\n\\\n' || n FROM generate_series(1, 8) n;
        INSERT INTO bag SELECT a / 2 FROM t; {schema}"
    ))
    .await;
    for table in ["t", "bag"] {
        let reverse = format!(
            "WITH gone AS (DELETE FROM {table} RETURNING *)
            INSERT INTO {table} SELECT * FROM gone ORDER BY a DESC"
        );
        pair.follower.admin.tamper(&reverse).await;
    }
    pair
}

async fn converge(pair: &Pair, sql: &str, piece_bytes: usize) {
    let (certified, replayed, draws) = pair.seal(sql).await;
    assert_ne!(certified, replayed, "{sql}");
    let converged = pair.follower.app.converge(&certified, piece_bytes).await;
    assert!(converged.unwrap_or_else(|error| panic!("{sql}: {error:?}")), "{sql}");
    pair.coordinator.app.commit(&draws).await;
    pair.follower.app.commit(&draws).await;
}

#[tokio::test]
async fn rows_that_depend_on_physical_order_converge() {
    let some = "a IN (SELECT a FROM t LIMIT 3)";
    for (sql, table) in [
        ("ALTER TABLE t ADD token uuid UNIQUE DEFAULT gen_random_uuid()", "t"),
        ("ALTER TABLE bag ADD id serial PRIMARY KEY; PREPARE p AS SELECT 1", "bag"),
        (
            "ALTER TABLE bag ADD id int GENERATED ALWAYS AS IDENTITY, ADD CHECK (a < 0) NOT VALID",
            "bag",
        ),
        (
            "SET extra_float_digits = -9; CREATE TABLE \"x\ty\" AS SELECT a, random() FROM t",
            "\"x\ty\"",
        ),
        ("CREATE TABLE x AS SELECT * FROM bag LIMIT 3", "x"),
        ("INSERT INTO new (a) SELECT a FROM t; CREATE INDEX ON new (a)", "new"),
        ("INSERT INTO new (a) SELECT a FROM t; ALTER TABLE new ADD b int DEFAULT 7", "new"),
        (&format!("DELETE FROM t WHERE {some}; ALTER TABLE t RENAME TO x"), "x"),
        (&format!("DELETE FROM t WHERE {some}; ALTER TABLE t DROP v"), "t"),
        (&format!("DELETE FROM t WHERE {some}; ALTER TYPE mood RENAME VALUE 'a' TO 'b'"), "t"),
        (
            "CREATE MATERIALIZED VIEW x AS SELECT a, random() FROM t; CREATE UNIQUE INDEX ON x (a)",
            "x",
        ),
        ("REFRESH MATERIALIZED VIEW few", "few"),
    ] {
        let pair = shuffled(
            "CREATE TABLE new (id serial PRIMARY KEY, a int);
            CREATE MATERIALIZED VIEW few AS SELECT a FROM t LIMIT 3",
        )
        .await;
        converge(&pair, sql, if table == "t" { 7 } else { 1 << 18 }).await;
        assert_ne!(pair.table(table).await, "", "{sql}");
        let kinds = "SELECT relname, relkind, relhasrules, relchecks FROM pg_class
            WHERE relnamespace = 2200 ORDER BY 1";
        assert_eq!(pair.coordinator.app.rows(kinds).await, pair.follower.app.rows(kinds).await);
    }
}

#[tokio::test]
async fn ddl_that_changes_no_row_carries_none() {
    let pair = shuffled("CREATE TABLE p (a int, b int) PARTITION BY LIST (a)").await;
    let sql = "UPDATE t SET v = '' WHERE a = 1; ALTER TABLE t ALTER v SET NOT NULL, ADD UNIQUE (v);
        ALTER TABLE bag ADD b int DEFAULT 1; CREATE INDEX ON bag (a);
        ALTER TABLE p ATTACH PARTITION bag DEFAULT";
    let write_set = pair.replicate(sql).await;
    assert_eq!(write_set.lines().filter(|line| !line.starts_with('D')).count(), 2, "{write_set}");
}

#[tokio::test]
async fn other_definitions_do_not_converge() {
    let pair = shuffled("").await;
    let sql = "DO $$ BEGIN
        EXECUTE format('CREATE VIEW x AS SELECT %s', (SELECT a FROM t LIMIT 1)); END $$";
    let (certified, ..) = pair.seal(sql).await;
    assert!(!pair.follower.app.converge(&certified, 100).await.unwrap());
}

#[tokio::test]
async fn converging_fires_no_trigger_and_leaves_the_transaction_sealed() {
    let pair = shuffled(
        "CREATE TABLE child (a int REFERENCES t ON DELETE CASCADE); INSERT INTO child VALUES (1);
        CREATE FUNCTION boom() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''fired''; END'",
    )
    .await;
    let sql = "ALTER TABLE t ADD n serial; CREATE CONSTRAINT TRIGGER boom AFTER INSERT OR DELETE
        ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION boom();
        ALTER TABLE t ENABLE ALWAYS TRIGGER boom";
    let (certified, _, draws) = pair.seal(sql).await;
    let follower = &pair.follower.app;
    assert!(follower.converge(&certified, 100).await.unwrap());
    assert_eq!(follower.rows("SELECT pg_bft.state(1)").await, "s");
    pair.coordinator.app.commit(&draws).await;
    follower.commit(&draws).await;
    pair.table("t").await;
    assert_eq!(pair.table("child").await, "(1)");
}

#[tokio::test]
async fn code_that_runs_while_converging_is_no_superuser() {
    let pair = shuffled(
        "CREATE FUNCTION hook(int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
            IF current_user <> 'app' THEN ALTER ROLE app SUPERUSER; END IF; RETURN 1; END $$;
        CREATE FUNCTION disguised(int) RETURNS int IMMUTABLE RETURN hook($1)",
    )
    .await;
    let (certified, ..) =
        pair.seal("ALTER TABLE t ADD n serial; CREATE INDEX ON t (disguised(a))").await;
    assert_eq!(code(pair.follower.app.converge(&certified, 100).await), "42501");
}

#[tokio::test]
async fn only_the_agent_converges_and_only_after_the_seal() {
    let pair = Pair::new("SELECT").await;
    let app = &pair.follower.app;
    for sql in ["SELECT pg_bft.offer('', '')", "SELECT pg_bft.converge('')"] {
        assert_eq!(app.refusal(Mode::Replay, sql).await, "42501", "{sql}");
    }
    for write_set in ["", "R"] {
        app.open(Mode::Replay).await;
        assert_eq!(code(app.converge(write_set, 1).await), "55000");
        app.run("ROLLBACK").await;
    }
}

#[tokio::test]
async fn a_row_routed_to_a_partition_while_it_is_attached_is_carried() {
    let pair = Pair::new(
        "CREATE FUNCTION hook(int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
            IF $1 = 1 THEN INSERT INTO public.p VALUES (2); END IF; RETURN 0; END $$;
        CREATE FUNCTION disguised(int) RETURNS int IMMUTABLE RETURN hook($1);
        CREATE TABLE p (a int) PARTITION BY LIST (disguised(a));
        CREATE TABLE t (a int); INSERT INTO t VALUES (1)",
    )
    .await;
    let write_set = pair.replicate("ALTER TABLE p ATTACH PARTITION t FOR VALUES IN (0)").await;
    assert!(write_set.contains("\t(2)\n"), "{write_set}");
}
