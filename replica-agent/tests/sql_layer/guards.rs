//! What client SQL cannot do to the bookkeeping that shares its connection.

use crate::install::VACUUM;
use crate::session::{Mode, Replica, code};

#[tokio::test]
async fn a_client_cannot_forge_state_or_changes() {
    let replica = Replica::new("CREATE TABLE t (a int); CREATE SEQUENCE q").await;
    for sql in [
        "SELECT pg_bft.open('guess', 1, 0, sha256(''))",
        "SELECT pg_bft.open(NULL, 1, 0, sha256(''))",
        "SELECT pg_bft.tick('guess', 0)",
        "SELECT pg_bft.feed('guess', '')",
        "SELECT pg_bft.seal('guess')",
        "SELECT pg_bft.finish_seal('guess')",
        "SELECT pg_bft.sealed_changes('guess')",
        "SELECT pg_bft.mark('guess', 9, 9, '')",
        "SET backtrace_functions = '3'",
        "SELECT pg_bft.set('backtrace_functions', '3')",
        "SELECT pg_bft.set_state('3')",
        "SET session_preload_libraries = '{}'",
        "SET session_replication_role = replica",
        "DELETE FROM pg_bft.own_changes",
        "SELECT pg_bft.apply()",
        "SELECT pg_bft.real_setval('q', 5)",
        "CREATE TRIGGER x AFTER INSERT ON t EXECUTE FUNCTION pg_bft.capture_truncate()",
        "CREATE TABLE proof (s pg_bft.drawable)",
    ] {
        assert_eq!(replica.app.refusal(Mode::Speculate, sql).await, "42501", "{sql}");
    }
    let writer = replica.server.connect(&replica.database, "writer").await;
    let forged = "INSERT INTO pg_bft.marks VALUES (9, 9)";
    assert_eq!(writer.refusal(Mode::Speculate, forged).await, "42501");
}

#[tokio::test]
async fn without_state_everything_fails_closed() {
    let replica = Replica::new("CREATE TABLE t (a int); CREATE SEQUENCE q").await;
    for sql in ["INSERT INTO t VALUES (1)", "TRUNCATE t", "DROP TABLE t", "SELECT nextval('q')"] {
        assert_eq!(code(replica.app.client.batch_execute(sql).await), "55000", "{sql}");
        let erased = format!("DO $$ BEGIN RESET ALL; END $$; {sql}");
        assert_eq!(replica.app.refusal(Mode::Speculate, &erased).await, "55000", "{sql}");
        assert_eq!(replica.app.refusal(Mode::Read, sql).await, "25006", "{sql}");
    }
    let erased_afterwards = "INSERT INTO t VALUES (1); RESET ALL";
    assert_eq!(replica.app.refusal(Mode::Speculate, erased_afterwards).await, "55000");
    assert_eq!(code(replica.admin.client.batch_execute("INSERT INTO t VALUES (1)").await), "55000");
    for sql in [
        "SELECT pg_notify('a', 'b')",
        "SELECT pg_advisory_xact_lock(1)",
        "SELECT pg_advisory_lock(1)",
    ] {
        assert_eq!(replica.app.refusal(Mode::Read, sql).await, "25006", "{sql}");
        replica.app.write(sql).await;
    }
}

#[tokio::test]
async fn capture_cannot_be_dropped_or_disabled() {
    let replica = Replica::new("CREATE TABLE t (a int)").await;
    let drop = "DROP TRIGGER pg_bft_inserts ON t";
    assert_eq!(replica.admin.refusal(Mode::Speculate, drop).await, "2BP01");
    for evasion in [
        "ALTER TABLE t DISABLE TRIGGER ALL",
        "ALTER TABLE t ENABLE TRIGGER ALL; SET session_replication_role = replica",
        "ALTER TRIGGER pg_bft_inserts ON t RENAME TO x",
    ] {
        let (write_set, _) =
            replica.admin.write(&format!("{evasion}; INSERT INTO t VALUES (1)")).await;
        assert!(write_set.ends_with("R\tpublic.t\t1\t(1)\n"), "{evasion}: {write_set}");
    }
    replica.app.write("EXPLAIN ANALYZE CREATE TABLE quiet AS SELECT 1").await;
    assert_eq!(replica.app.write("DELETE FROM quiet").await.0, "R\tpublic.quiet\t-1\t(1)\n");
}

#[tokio::test]
async fn a_write_from_an_index_function_is_captured() {
    let replica = Replica::new(
        "CREATE TABLE t (a int); INSERT INTO t VALUES (1); CREATE TABLE side (a int);
        CREATE FUNCTION w() RETURNS int LANGUAGE sql AS 'INSERT INTO public.side VALUES (1) RETURNING 1';
        CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.w(); END';
        CREATE INDEX ON t (f(a))",
    )
    .await;
    assert_eq!(replica.app.write("ANALYZE t").await.0, "R\tpublic.side\t1\t(1)\n");
    assert_eq!(code(replica.admin.client.batch_execute("ANALYZE t").await), "55000");
}

const DEFERRING: &str = "
    CREATE TABLE t (depth int, who name DEFAULT current_user);
    CREATE FUNCTION again() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        SET CONSTRAINTS ALL DEFERRED;
        IF NEW.depth > 0 THEN INSERT INTO t VALUES (NEW.depth - 1); END IF;
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER again AFTER INSERT ON t INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION again()";

#[tokio::test]
async fn deferred_triggers_run_as_the_caller_and_never_at_commit() {
    let replica = Replica::new(DEFERRING).await;
    let (write_set, _) = replica.app.write("INSERT INTO t VALUES (1)").await;
    assert_eq!(write_set, "R\tpublic.t\t1\t(0,app)\nR\tpublic.t\t1\t(1,app)\n");
    assert_eq!(replica.app.refusal(Mode::Speculate, "INSERT INTO t VALUES (2)").await, "55000");
}

#[tokio::test]
async fn after_the_seal_nothing_writes_and_no_cursor_runs() {
    let replica = Replica::new(
        "CREATE TABLE t (a int);
        CREATE FUNCTION boom() RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE ''ran''; END'",
    )
    .await;
    let app = &replica.app;
    app.write("DECLARE c CURSOR WITH HOLD FOR SELECT boom()").await;
    app.open(Mode::Speculate).await;
    app.seal().await.unwrap();
    assert_eq!(code(app.client.batch_execute("INSERT INTO t VALUES (1)").await), "55000");
    app.run("ROLLBACK").await;
}

#[tokio::test]
async fn carrying_a_table_runs_no_users_code_as_a_superuser() {
    let replica = Replica::new(
        "CREATE FUNCTION probe() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_user <> 'app' THEN RAISE 'ran as %', current_user; END IF; RETURN 1; END $$;
        CREATE TABLE t (a int CHECK (a > probe())); CREATE INDEX i ON t ((a + probe()));
        CREATE STATISTICS s ON (a - probe()) FROM t; CREATE TABLE p (a int) PARTITION BY LIST (a)",
    )
    .await;
    // Renaming the index makes the backend forget the expression that it has already evaluated.
    let attach = "INSERT INTO t VALUES (2); ALTER TABLE p ATTACH PARTITION t DEFAULT;
        ALTER INDEX i RENAME TO j; SET constraint_exclusion = on";
    let (write_set, _) = replica.app.write(attach).await;
    assert!(write_set.contains("R\tpublic.t\t1\t(2)\nT\tpublic.t\t"));
}

#[tokio::test]
async fn only_sealed_transactions_are_marked_and_tidy_keeps_the_highest_mark() {
    let replica = Replica::new("CREATE TABLE t (a int)").await;
    let (app, admin) = (&replica.app, &replica.admin);
    app.open(Mode::Speculate).await;
    assert_eq!(code(app.mark(9, 0, "").await), "55000");
    app.run("ROLLBACK").await;

    for (position, index) in [(5, 1), (5, 2), (4, 7)] {
        admin.mark(position, index, "").await.unwrap();
    }
    admin.run("SELECT pg_bft.tidy()").await;
    admin.run(VACUUM).await;
    assert_eq!(admin.rows("SELECT * FROM pg_bft.applied()").await, "5|2");
    let left = "SELECT (SELECT count(*) FROM pg_bft.marks), (SELECT count(*) FROM pg_bft.changes)";
    assert_eq!(admin.rows(left).await, "1|0");
}

#[tokio::test]
async fn ddl_that_ran_with_other_rights_leaves_no_trail() {
    let replica = Replica::new(
        "CREATE FUNCTION definer() RETURNS void SECURITY DEFINER LANGUAGE plpgsql
         AS $$BEGIN CREATE TABLE public.a (); DROP TABLE public.a; END$$",
    )
    .await;
    let (lines, _) = replica
        .admin
        .write("SELECT public.definer(); DO $$BEGIN CREATE TABLE public.b (); END$$")
        .await;
    let trail: Vec<_> = lines.lines().filter(|line| line.starts_with('O')).collect();
    assert!(matches!(trail[..], [line] if line.ends_with("CREATE TABLE public.b ()")), "{trail:?}");
}
