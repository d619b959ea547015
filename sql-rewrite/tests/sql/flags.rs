use pgbft_sql::Analysis;

use crate::analyze;

#[track_caller]
fn check(flag: fn(Analysis) -> bool, set: &[&str], clear: &[&str]) {
    for sql in set {
        assert!(flag(analyze(sql)), "not set for {sql}");
    }
    for sql in clear {
        assert!(!flag(analyze(sql)), "set for {sql}");
    }
}

#[test]
fn ordered_and_limited_describe_the_top_level() {
    check(
        |a| a.ordered,
        &[
            "((select a from t order by a)) limit 1",
            "with x(a) as (select 1) (select a from x order by a)",
            "select 1 union select 2 order by 1",
            "copy (select a from t order by a) to stdout",
        ],
        &[
            "select array_agg(a order by a), t.order from (select 1 order by 1) t",
            "(select 1 order by 1) union (select 2 order by 1)",
            "insert into t select 1 order by 1",
        ],
    );
    check(
        |a| a.limited,
        &["table t offset 1", "select distinct on (a) b from t", "(select 1 fetch first row only)"],
        &["select 1 as limit", "select (select 1 limit 1)", "select distinct a from t"],
    );
}

#[test]
fn order_sensitive_is_what_tie_breakers_cannot_fix() {
    check(
        |a| a.order_sensitive,
        &[
            "(select * from (select a from t limit 1) s) limit 1",
            "(select a from t limit 1) union select 1",
            "insert into u select a from t limit 1",
            "select row_number() over w from t window w as ()",
            "select pg_catalog.string_agg(a, ',') from t order by 1",
            "select array(select a from t)",
            "select * from t tablesample system (1)",
            "select t.ctid from t",
            "select a from t order by a fetch first row with ties",
        ],
        &[
            "select a from t limit 1 offset 2",
            "select exists (select from t limit 1)",
            "select json_agg(a order by a), array_agg(distinct a), array[1] from t",
            "select array(select a from t order by a)",
        ],
    );
}

#[test]
fn server_facts_are_asked_for_by_name() {
    check(
        |a| a.server_facts,
        &[
            "select c.oid from pg_catalog.pg_class c",
            "select pg_get_userbyid(d.datdba) from pg_database d",
            "select attname from pg_attribute where attrelid = '16384'",
            "select * from pg_type",
            "table pg_class",
            "select 't'::pg_catalog.regclass",
            "select cast('t' as regtype)",
            "select to_regclass('t')",
            "select pg_get_partkeydef('16384')",
            "select pg_catalog.version()",
            "select count(*) from pg_stat_activity",
            "select pg_relation_size('t')",
            "select current_setting('Port')",
            "show data_directory",
            "show all",
            "explain analyze select 1",
        ],
        &[
            "select 1",
            "select * from information_schema.tables",
            "select version, oid, relid, regclass, 'version()' from t",
            "select app.version()",
            "select count(*), 2 * 3 from pg_catalog.pg_tables",
            "select *, pg_catalog.lower(a) from t",
            "select current_setting('app.tenant')",
            "show search_path",
        ],
    );
}

#[test]
fn explain_and_ticks() {
    check(
        |a| a.explain,
        &["explain select 1", "explain (analyze false, costs) select 1"],
        &["explain analyze select 1", "explain (costs, analyze) select 1", "select 1"],
    );
    check(
        |a| a.ticks,
        &[
            "select random()",
            "select ext.uuid_generate_v4()",
            "do 'begin perform timeofday(); end'",
        ],
        &["select now(), random, 'random()' from t"],
    );
}
