//! What the agent asks about a read.

use crate::session::{Replica, code};

#[tokio::test]
async fn user_reads_rises_only_for_users_tables_and_functions() {
    let replica = Replica::new(
        "CREATE TABLE t (a serial PRIMARY KEY); INSERT INTO t VALUES (1); CREATE TABLE empty ();
        CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'",
    )
    .await;
    let app = &replica.app;
    app.run("BEGIN").await;
    for (sql, rises) in [
        ("SELECT now(), pg_get_indexdef(indexrelid) FROM pg_index", false),
        ("TABLE empty", true),
        ("SELECT * FROM t WHERE ctid = '(0,1)'", true),
        ("TABLE t_a_seq", true),
        ("SELECT f()", true),
    ] {
        let before = app.rows("SELECT pg_bft.user_reads()").await;
        app.run(sql).await;
        assert_eq!(app.rows("SELECT pg_bft.user_reads()").await != before, rises, "{sql}");
    }
}

#[tokio::test]
async fn a_snapshot_fails_on_a_table_truncated_or_created_since() {
    let replica = Replica::new("CREATE TABLE kept (a int); CREATE TABLE emptied (a int)").await;
    let reader = &replica.admin;
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await;
    replica.app.write("TRUNCATE emptied; CREATE TABLE made (); CREATE INDEX ON kept (a)").await;
    reader.run("TABLE kept; SELECT pg_bft.check_snapshot(); SAVEPOINT s").await;
    for table in ["emptied", "made"] {
        let read = format!("TABLE {table}; SELECT pg_bft.check_snapshot()");
        assert_eq!(code(reader.client.batch_execute(&read).await), "40001", "{table}");
        reader.run("ROLLBACK TO s").await;
    }
}
