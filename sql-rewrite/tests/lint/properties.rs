use pgbft_sql::lint::{Format, Report, Severity};
use pgbft_sql::{Dialect, Kind, analyze};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{TABLES, check};

const FRAGMENTS: &str = "select |select * from t |with w as |from |order by |limit |distinct on \
    |union |case |when |then |end |(|(|)|)|[|]|,|;|.|::|*|=| and |'|\"|$$|$1|E'\\|/*|--|\n| |1|é|t |u \
    |id |f |w |as |sum(|array_agg(|array|exists|over |window |ctid |'now'|pg_backend_pid()|do $$begin \
    |create table n |create view v as |create function f() |begin atomic |alter table t |add |drop \
    |rename |unique |update t set a = |insert into t |values |returning |join |on |using |group by \
    |fetch first |table |execute |default |copy t from stdin;\n|\n\\.\n|\\g |\\|:x|-- pgbft-ignore\n\
    |load |alter system |pg_read_file(|dblink(|copy t to |explain |grant |pg_class |oid ";

fn sql() -> impl Strategy<Value = String> {
    let fragments: Vec<&str> = FRAGMENTS.split('|').collect();
    prop::collection::vec(prop::sample::select(fragments), 0..20).prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn findings_come_in_order_and_point_at_their_text(sql in sql()) {
        let findings = check(TABLES, sql.as_bytes(), |_| true);
        prop_assert!(findings.is_sorted_by_key(|finding| finding.start));
        let mut report = Report::new(Format::Human { color: false }, std::io::sink());
        for finding in findings {
            let lines = sql.split_inclusive('\n').skip(finding.start.line - 1);
            let rest: String = lines.flat_map(str::chars).skip(finding.start.column - 1).collect();
            prop_assert!(rest.starts_with(&finding.excerpt.text[finding.excerpt.span.clone()]));
            report.add("q.sql", &finding).unwrap();
        }
    }

    #[test]
    fn whatever_the_proxy_refuses_is_an_error(sql in sql()) {
        let sql = sql.replace([';', '\\', ':'], " ").replace("pgbft-ignore", "").replace("atomic", "");
        if let Kind::Refused(_) = analyze(sql.as_bytes(), Dialect::default()).kind {
            let wanted = |rule: &pgbft_sql::lint::Rule| rule.severity == Severity::Error && rule.name != "syntax-error";
            prop_assert!(!check("", sql.as_bytes(), wanted).is_empty());
        }
    }
}
