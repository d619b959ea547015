//! Writes findings as they come, in one of four formats.

mod github;
mod human;
mod sarif;

use std::io::{self, Write};

use serde_json::Value;

use super::{Finding, Severity};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Annotated source.
    Human {
        color: bool,
    },
    Json,
    /// Workflow commands of GitHub Actions.
    Github,
    Sarif,
}

/// How many findings of each severity there have been.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub errors: usize,
    pub warnings: usize,
    pub notes: usize,
}

impl Tally {
    fn total(self) -> usize {
        self.errors + self.warnings + self.notes
    }
}

pub struct Report<W> {
    output: W,
    format: Format,
    tally: Tally,
}

impl<W: Write> Report<W> {
    pub fn new(format: Format, output: W) -> Self {
        Self { output, format, tally: Tally::default() }
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    pub fn add(&mut self, file: &str, finding: &Finding) -> io::Result<()> {
        let lead = if self.tally.total() == 0 { self.opening() } else { ",".into() };
        *match finding.rule.severity {
            Severity::Error => &mut self.tally.errors,
            Severity::Warning => &mut self.tally.warnings,
            Severity::Note => &mut self.tally.notes,
        } += 1;
        let output = &mut self.output;
        match self.format {
            Format::Human { color } => {
                writeln!(output, "{}\n", human::render(file, finding, color))
            }
            Format::Json => write!(output, "{lead}\n  {}", json(file, finding)),
            Format::Github => writeln!(output, "{}", github::command(file, finding)),
            Format::Sarif => write!(output, "{lead}\n{}", sarif::result(file, finding)),
        }
    }

    /// Ends the document. `complete` says whether every file could be read.
    pub fn finish(&mut self, complete: bool) -> io::Result<()> {
        let lead = if self.tally.total() == 0 { self.opening() } else { "\n".into() };
        match self.format {
            Format::Json => writeln!(self.output, "{lead}]")?,
            Format::Sarif => writeln!(self.output, "{lead}{}", sarif::closing(complete))?,
            Format::Human { .. } | Format::Github => {}
        }
        self.output.flush()
    }

    fn opening(&self) -> String {
        if self.format == Format::Sarif { sarif::opening() } else { "[".into() }
    }
}

fn json(file: &str, finding: &Finding) -> String {
    format!(
        r#"{{"file": {}, "line": {}, "column": {}, "rule": "{}", "severity": "{}", "message": {}, "help": {}}}"#,
        Value::from(file),
        finding.start.line,
        finding.start.column,
        finding.rule.name,
        finding.rule.severity.name(),
        Value::from(&*finding.message),
        Value::from(finding.help),
    )
}
