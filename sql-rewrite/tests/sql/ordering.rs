//! The rewrites that make a query's choice of rows repeatable.

use pgbft_sql::{Dialect, analyze, with_agreed_sequence, with_inner_order};

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).split_whitespace().collect::<Vec<_>>().join(" ")
}

fn ordered(sql: &str) -> Option<String> {
    with_inner_order(sql.as_bytes(), Dialect::default(), &[]).map(|sql| text(sql.bytes()))
}

#[test]
fn limits_aggregates_and_stored_queries_get_an_order() {
    for (sql, expected) in [
        (
            "delete from t where id in (select id from s.t x join u using (id) where a limit 1)",
            "delete from t where id in (select id from s.t x join u using (id) where a \
             ORDER BY ROW(x.*, u.*)::pg_catalog.text limit 1)",
        ),
        (
            "insert into t select a from u order by b on conflict do nothing",
            "insert into t select a from u order by b, ROW(u.*)::pg_catalog.text on conflict do nothing",
        ),
        (
            "select string_agg(a, ',') from t",
            "select string_agg(a, ',' ORDER BY ROW(a, ',')::pg_catalog.text) from t",
        ),
    ] {
        assert_eq!(ordered(sql).as_deref(), Some(expected));
    }
}

#[test]
fn an_order_that_the_query_already_implies_is_kept() {
    for sql in [
        "insert into t select n from generate_series(1, 20) n",
        "insert into t select * from (select a from u order by b) s",
        "with s as (select a from u order by b) insert into t select * from s",
        "select array_agg(a) from (select a from t order by b) s",
        "select array_agg(a order by b), array_agg(a) over () from t",
        "select (select 1 union select a from t limit 1)",
        "create view v as select * from (select a from t limit 1) s",
        "select array_agg(has_side_effects(a)) from t",
    ] {
        assert_eq!(ordered(sql), None, "{sql}");
    }
}

#[test]
fn skip_locked_is_rewritten_only_where_it_runs_now() {
    let rewritten = |sql: &str| text(analyze(sql.as_bytes(), Dialect::default()).sql.bytes());
    let query = "select id from jobs j where a or b limit 1 for update skip locked";
    assert!(rewritten(query).contains("where ( a or b) AND pg_catalog.hashtextextended(ROW(j.*)"));
    let calling = rewritten("select process(id) from jobs order by id for update skip locked");
    assert_eq!((calling.matches("process").count(), calling.matches("jobs order").count()), (1, 1));
    for sql in [
        "select f(id) as x from jobs order by x for update skip locked".into(),
        format!("create view v as {query}"),
        format!("do $$ begin perform ({query}); end $$"),
        format!("{query} offset 1"),
        "select 'skip locked', skip locked from t".into(),
    ] {
        assert_eq!(rewritten(&sql), sql);
    }
}

#[test]
fn only_a_plain_read_of_a_sequences_state_is_replaced() {
    let replaced = |sql: &str| with_agreed_sequence(sql.as_bytes(), Dialect::default()).is_some();
    assert!(replaced("SELECT last_value, is_called FROM \"a b\".c;"));
    assert!(!replaced("SELECT last_value FROM t WHERE id = 1"));
}
