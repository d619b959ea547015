//! The linter, through its public interface.
#![cfg(test)]

mod bad_input;
mod errors;
mod manual;
mod order;
mod output;
mod properties;
mod scripts;

use pgbft_sql::lint::{Finding, Linter, Rule, Severity};

const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, a int, b text, f float8, at timestamptz);
    CREATE TABLE u (id int PRIMARY KEY, t_id int, a int, code text UNIQUE);";

fn check(schema: &str, input: &[u8], wanted: impl Fn(&Rule) -> bool) -> Vec<Finding> {
    let (mut linter, mut findings) = (Linter::new(wanted), Vec::new());
    linter.learn(schema.as_bytes()).unwrap();
    let emit = |finding| {
        findings.push(finding);
        Ok(())
    };
    linter.check(input, emit).unwrap();
    findings
}

fn is_no_note(rule: &Rule) -> bool {
    rule.severity != Severity::Note
}

/// Each error and warning as `line:column rule`.
fn places(input: impl AsRef<[u8]>) -> Vec<String> {
    let place = |f: Finding| format!("{}:{} {}", f.start.line, f.start.column, f.rule.name);
    check("", input.as_ref(), is_no_note).into_iter().map(place).collect()
}

/// In each case, the findings must be exactly what `«` and `»` enclose, and all of this rule.
/// Notes count only for a rule that is one.
#[track_caller]
fn marks(rule: &str, cases: &[&str]) {
    let with_notes = pgbft_sql::lint::rule(rule).unwrap().severity == Severity::Note;
    let mut wrong = String::new();
    for case in cases {
        let sql = case.replace(['«', '»'], "");
        let findings = check(TABLES, sql.as_bytes(), |rule| with_notes || is_no_note(rule));
        let mut lines: Vec<Vec<String>> = sql
            .split('\n')
            .map(|line| line.chars().chain(['\n']).map(Into::into).collect())
            .collect();
        for Finding { rule: found, start, end, .. } in &findings {
            let other = if found.name == rule { String::new() } else { format!("{}:", found.name) };
            lines[start.line - 1][start.column - 1].insert_str(0, &format!("«{other}"));
            lines[end.line - 1][end.column - 2].push('»');
        }
        let marked = lines.concat().concat();
        if marked.strip_suffix('\n') != Some(case) {
            wrong += &format!("\nexpected {case}\n     got {marked}");
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}
