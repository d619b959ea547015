//! What the agent asks about a read.

use crate::session::{Replica, Session, code};

/// Runs `sql`, and says whether a coordinator's unverified answer to it could be served.
async fn door_opens(session: &Session, sql: &str) -> bool {
    let reads = async || -> Option<i64> {
        let row =
            session.client.query_one("SELECT pg_bft.user_reads($1)", &[&sql.as_bytes()]).await;
        row.unwrap().get(0)
    };
    let before = reads().await;
    session.run(sql).await;
    before.is_some() && before == reads().await
}

#[tokio::test]
async fn user_reads_rises_only_for_users_tables_and_functions() {
    let replica = Replica::new(
        "CREATE TABLE t (a serial PRIMARY KEY); INSERT INTO t VALUES (1); CREATE TABLE empty ();
        CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'",
    )
    .await;
    let app = &replica.app;
    app.run("BEGIN").await;
    assert!(door_opens(app, "SELECT now(), pg_get_indexdef(indexrelid) FROM pg_index").await);
    for sql in
        ["TABLE empty", "SELECT * FROM t WHERE ctid = '(0,1)'", "TABLE t_a_seq", "SELECT f()"]
    {
        assert!(!door_opens(app, sql).await, "{sql}");
    }
}

#[tokio::test]
async fn inlined_functions_and_views_close_the_door_but_catalog_queries_about_them_do_not() {
    let replica = Replica::new(
        r#"CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('a'); CREATE TABLE c ();
        CREATE FUNCTION inlined() RETURNS int LANGUAGE sql AS 'SELECT 100';
        CREATE FUNCTION "É""x"() RETURNS int RETURN 100;
        CREATE FUNCTION relname() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT 100';
        CREATE FUNCTION oid(c) RETURNS int RETURN 100;
        CREATE FUNCTION upper(int) RETURNS int RETURN 100;
        CREATE FUNCTION score(mood) RETURNS int RETURN 100;
        CREATE FUNCTION same(mood, mood) RETURNS bool RETURN true;
        CREATE CAST (mood AS int) WITH FUNCTION score;
        CREATE TYPE tally AS (n int); CREATE FUNCTION tally(int) RETURNS tally RETURN ROW($1)::tally;
        CREATE CAST (int AS tally) WITH FUNCTION tally AS IMPLICIT;
        CREATE OPERATOR ### (RIGHTARG = int, FUNCTION = upper);
        CREATE OPERATOR = (LEFTARG = mood, RIGHTARG = mood, FUNCTION = same);
        CREATE OPERATOR * (LEFTARG = mood, RIGHTARG = mood, FUNCTION = same);
        CREATE AGGREGATE total(int) (SFUNC = int4pl, STYPE = int);
        CREATE VIEW v AS SELECT 100; CREATE VIEW relkind AS SELECT 100"#,
    )
    .await;
    let built_in = "CREATE FUNCTION near(oid, mood) RETURNS bool LANGUAGE internal AS 'oideq';
        CREATE OPERATOR = (LEFTARG = oid, RIGHTARG = mood, FUNCTION = near)";
    replica.admin.tamper(built_in).await;
    let app = &replica.app;
    app.run("BEGIN; PREPARE p AS SELECT inlined(); DECLARE k CURSOR FOR TABLE v").await;
    for sql in [
        "SELECT (SELECT inlined()) WHERE version() <> ''",
        "SELECT public . INLINED /* ' */ () -- '",
        r#"SELECT E'\'', '\', $$'$$, "É""x"(), ''"#,
        r#"SELECT U&"\0069nlined"()"#,
        "SELECT /* /* */ ' */ inlined() -- '",
        "SELECT $a$'$a$, inlined() -- '",
        "SELECT * FROM relname()",
        "SELECT upper(1)",
        "SELECT (1).upper",
        "SELECT (NULL::c).oid",
        r#"SELECT m::int FROM json_to_record('{"m": "a"}') r(m mood)"#,
        "SELECT score('a')",
        "SELECT total(1)",
        "SELECT ### 1",
        "SELECT 'a'::mood::int",
        "SELECT mood 'a' IN ('a')",
        "SELECT replace('a'::citext, 'a', 'b')",
        "TABLE v",
        "TABLE v",
        "SELECT * FROM version(), public.relkind",
        "SELECT query_to_xml('TABLE v', true, true, '')",
        "EXECUTE p",
        "PREPARE typed(int, tally) AS SELECT $2, version()",
        "FETCH k",
    ] {
        assert!(!door_opens(app, sql).await, "{sql}");
    }
    for sql in [
        "SELECT c.oid, c.relname, c.relkind FROM pg_catalog.pg_class c
        WHERE c.relname OPERATOR(pg_catalog.~) '^(v)$' COLLATE pg_catalog.default
            AND c.relkind IN ('v', '') AND pg_catalog.pg_table_is_visible(c.oid)",
        "SELECT relname, pg_catalog.upper(relname), pg_get_viewdef('v'::regclass) FROM pg_class
        WHERE relkind = 'v' AND replace(relname, 'a', 'b') = 'v' -- inlined()",
        r"SELECT pg_get_functiondef('inlined()'::regprocedure), E'\' ### mood', $$ FROM v $$",
        "SELECT mood.oid FROM pg_type mood",
        "SELECT * FROM pg_stat_activity",
        "SELECT column_name FROM information_schema.columns WHERE table_name = 'v'",
    ] {
        assert!(door_opens(app, sql).await, "{sql}");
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
