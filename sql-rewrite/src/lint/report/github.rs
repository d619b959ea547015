//! A finding as a workflow command, which GitHub Actions shows on a pull request.

use crate::lint::{Finding, Severity};

pub fn command(file: &str, finding: &Finding) -> String {
    let Finding { rule, message, help, start, end, .. } = finding;
    let level = if rule.severity == Severity::Note { "notice" } else { rule.severity.name() };
    let file = escape(file).replace(':', "%3A").replace(',', "%2C");
    // GitHub takes columns only within one line.
    let extent = match start.line == end.line {
        true => format!("col={},endColumn={}", start.column, end.column),
        false => format!("endLine={}", end.line),
    };
    let text = escape(&format!("{message}\n{help}"));
    format!("::{level} file={file},line={},{extent},title={}::{text}", start.line, rule.name)
}

fn escape(text: &str) -> String {
    text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A")
}
