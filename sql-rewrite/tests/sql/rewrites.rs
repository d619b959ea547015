use pgbft_sql::{Dialect, Kind, sortable, with_total_order};

use crate::analyze;

const TODAY: &str = "CAST(pg_catalog.now() AS pg_catalog.date)";

/// The rewrite, with the long forms shortened to `TODAY`, `NOW` and `NAMED`.
fn rewritten(sql: &str) -> String {
    String::from_utf8_lossy(analyze(sql).sql.bytes())
        .replace(TODAY, "TODAY")
        .replace("(CASE WHEN true THEN pg_catalog.now() END)", "NOW")
        .replace("AS \"current_date\"", "NAMED")
}

#[track_caller]
fn check(cases: &[(&str, &str)]) {
    for (sql, expected) in cases {
        assert_eq!(rewritten(sql), *expected);
    }
}

#[test]
fn clock_keywords_keep_their_column_names() {
    check(&[
        ("select current_date, current_date d", "select TODAY NAMED, TODAY d"),
        ("select 1 + current_date, f(current_date)", "select 1 + TODAY, f(TODAY)"),
        ("select (current_date)::varchar(9);", "select (TODAY)::varchar(9) NAMED;"),
        ("select cast(current_date as text)", "select cast(TODAY as text) NAMED"),
        (
            "select case when a then 1 else current_date end",
            "select case when a then 1 else TODAY end NAMED",
        ),
        ("select * from t, current_date", "select * from t, TODAY NAMED"),
        ("select * from rows from (current_date)", "select * from rows from (TODAY)"),
        ("select extract(day from current_date)", "select extract(day from TODAY)"),
        ("delete from t returning current_date", "delete from t returning TODAY NAMED"),
        (
            "insert into t values (LOCALTIME ( 2 ))",
            "insert into t values (CAST(pg_catalog.now() AS pg_catalog.time(2)))",
        ),
    ]);
}

#[test]
fn clock_literals_are_rewritten_where_they_are_cast() {
    check(&[
        ("select ' Now '::timestamp(0)", "select NOW::timestamp(0)"),
        ("select cast('tomorrow' as date)", "select cast((TODAY + 1) as date)"),
        ("select 1 where ('now'::text)::date > a", "select 1 where (NOW)::date > a"),
        ("select time with time zone 'now'", "select CAST(NOW AS time with time zone )"),
        ("select ('now'::text)::date, date('now')", "select (NOW)::date, date(NOW)"),
    ]);
}

#[test]
fn lookalikes_are_left_alone() {
    for sql in [
        "select 1 as current_date, t.current_date, \"current_date\", 2 current_date, a localtime",
        "select 'current_date', 'now', 'now'::text, 'now'::app.date, f('now')::date -- localtime",
        "select 'today'::time, 'now'::date[], current_date(1)",
        "create index on t (a) where a > 'today'::date",
        "create function f() returns int as 'current_date' language c",
        "do language plperl $$ localtime $$",
        "refresh materialized view concurrently v",
        "alter role a password ''",
        "alter role a password 'md50123456789abcdef0123456789abcdef'",
    ] {
        assert_eq!(rewritten(sql), sql);
    }
}

#[test]
fn bodies_are_rewritten_in_their_own_quoting() {
    check(&[
        ("do $$ begin x := current_date; end $$", "do $$ begin x := TODAY; end $$"),
        (
            "create function f() returns date as 'select ''é'', ''now''::date' language sql",
            "create function f() returns date as 'select ''é'', NOW::date' language sql",
        ),
        (
            r"do E'\tx := \'today 1:30\'::date'",
            r"do E'\tx := (TODAY + 0 + pg_catalog.time ''1:30'')::date'",
        ),
    ]);
}

#[test]
fn concurrently_is_dropped() {
    check(&[
        ("create unique index concurrently i on t (a)", "create unique index  i on t (a)"),
        ("drop index concurrently i", "drop index  i"),
        ("reindex table concurrently t", "reindex table  t"),
        ("reindex (concurrently on) index i", "reindex (CONCURRENTLY false) index i"),
        ("alter table t detach partition p concurrently", "alter table t detach partition p "),
    ]);
}

#[test]
fn a_password_becomes_a_verifier_once() {
    for sql in
        ["create user a password 'secret'", "do 'begin alter role a password ''secret''; end'"]
    {
        let once = rewritten(sql);
        assert!(once.contains("'SCRAM-SHA-256$4096:") && !once.contains("secret"), "{once}");
        assert_eq!(rewritten(&once), once);
    }
    let latin1 = Dialect { utf8: false, ..Dialect::default() };
    let kind = pgbft_sql::analyze(b"alter role a password '\xE9'", latin1).kind;
    assert!(matches!(kind, Kind::Refused(_)));
}

#[test]
fn positions_map_back_in_characters() {
    let sql = analyze("select 'é', current_date, bad").sql;
    let text = String::from_utf8_lossy(sql.bytes()).into_owned();
    let position = |of| text[..text.find(of).unwrap()].chars().count() + 1;
    assert_eq!(sql.original_position(position("'é'")), 8);
    assert_eq!(sql.original_position(position("now")), 13);
    assert_eq!(sql.original_position(position("bad")), 27);
}

#[test]
fn ties_are_broken_by_the_sortable_columns() {
    let total = |sql: &str| {
        let sql = with_total_order(sql.as_bytes(), Dialect::default(), &[true, false, true])?;
        Some(String::from_utf8_lossy(sql.bytes()).replace(TODAY, "TODAY"))
    };
    for (sql, expected) in [
        ("table t order by a desc -- c", "table t order by a desc, 1, 3 -- c"),
        ("table t order by (a)limit 1", "table t order by (a), 1, 3 limit 1"),
        ("table t for update limit 1;", "table t ORDER BY 1, 3 for update limit 1;"),
        ("(table t order by a) limit 1", "(table t order by a, 1, 3) limit 1"),
        ("(table t) union (table u) offset 1", "(table t) union (table u) ORDER BY 1, 3 offset 1"),
        ("copy (table t limit 1) to stdout", "copy (table t ORDER BY 1, 3 limit 1) to stdout"),
        (
            "select distinct on (a, b < current_date) * from t order by a",
            "select distinct on (a, b < TODAY) * from t order by a, a, b < TODAY, 1, 3",
        ),
    ] {
        assert_eq!(total(sql).as_deref(), Some(expected));
    }
    for sql in ["table t", "table t order by a fetch next row with ties", "explain table t limit 1"]
    {
        assert_eq!(total(sql), None, "{sql}");
    }
    assert!(with_total_order(b"table t limit 1", Dialect::default(), &[false]).is_none());
    let (text, json, user_type) = (25, 114, 16384);
    assert!(sortable(text) && !sortable(json) && !sortable(user_type));
}
