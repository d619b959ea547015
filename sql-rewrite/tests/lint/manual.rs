use std::{env, fs};

use pgbft_sql::lint::{Severity, rules};

use crate::{check, is_no_note};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/lint.md");
const RULES_START: &str = "<!-- The rest is generated: see sql-rewrite/tests/lint/manual.rs. -->\n";

/// Set `PGBFT_UPDATE_DOCS=1` to write them there.
#[test]
fn the_manual_ends_with_every_rules_explanation() {
    let manual = fs::read_to_string(PATH).unwrap();
    let mut expected = format!("{}{RULES_START}", manual.split_once(RULES_START).unwrap().0);
    expected += "\n| Rule | Severity | Finds |\n|---|---|---|\n";
    for rule in rules() {
        let (name, severity) = (rule.name, rule.severity.name());
        expected += &format!("| [`{name}`](#{name}) | {severity} | {} |\n", rule.summary);
    }
    rules().for_each(|rule| expected += &format!("\n{}", rule.explanation()));
    if env::var_os("PGBFT_UPDATE_DOCS").is_some() {
        return fs::write(PATH, expected).unwrap();
    }
    assert!(manual == expected, "docs/lint.md is stale; run this test with PGBFT_UPDATE_DOCS=1");
}

#[test]
fn each_bad_example_has_its_finding_and_each_good_one_has_none() {
    let manual = fs::read_to_string(PATH).unwrap();
    let tables = manual.split_once("## Rules").unwrap().1.split("```").nth(1).unwrap();
    let tables = tables.strip_prefix("sql").unwrap();
    for rule in rules() {
        let bad = rule.bad.replacen("/* 10,000 more */", &"(".repeat(10_000), 1);
        let bad = bad.replace("/* 10,000 more */", &")".repeat(10_000));
        let bad = bad.split("/* 32 MiB more */").collect::<Vec<_>>().join(&" ".repeat(32 << 20));
        let is_note = rule.severity == Severity::Note;
        let found = check(tables, bad.as_bytes(), |other| is_note || is_no_note(other));
        assert!(
            !found.is_empty() && found.iter().all(|f| f.rule.name == rule.name),
            "{}: {found:?}",
            rule.name
        );
        assert_eq!(rule.good.is_none(), is_note);
        let found = check(tables, rule.good.unwrap_or_default().as_bytes(), is_no_note);
        assert!(found.is_empty(), "{}: {found:?}", rule.name);
    }
}
