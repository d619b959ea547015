//! Rules, and what they find.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr_iter, memrchr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// pgbft deals with it by itself.
    Note,
    /// The result depends on row order or on chance.
    Warning,
    /// pgbft refuses it.
    Error,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Note => "note",
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

#[derive(Debug)]
pub struct Rule {
    /// Stable: people write it in ignore comments and in CI.
    pub name: &'static str,
    pub severity: Severity,
    pub summary: &'static str,
    /// Why it matters, and where the rule is quiet. Markdown.
    pub reason: &'static str,
    /// The usual way out.
    pub help: &'static str,
    /// SQL that has this finding, given the tables of the manual.
    pub bad: &'static str,
    /// SQL that does the same job without it. A note needs none.
    pub good: Option<&'static str>,
}

impl Rule {
    /// The rule's section of the manual, as Markdown.
    pub fn explanation(&self) -> String {
        let Self { name, summary, reason, help, bad, .. } = self;
        let examples = match self.good {
            Some(good) => format!("-- Bad\n{bad}\n-- Good\n{good}"),
            None => bad.to_string(),
        };
        let (summary, severity) = (format!("{summary}."), self.severity.name());
        let text = wrap(&format!("**{severity}**: {summary} {reason} {help}"));
        format!("### {name}\n\n{text}\n\n```sql\n{examples}\n```\n")
    }
}

fn wrap(text: &str) -> String {
    const COLUMNS: usize = 100;
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + 1 + word.len() <= COLUMNS => line.extend([" ", word]),
            _ => lines.push(word.into()),
        }
    }
    lines.join("\n")
}

/// Both count from 1. A column is a character, whatever the file's encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    pub(super) const START: Self = Self { line: 1, column: 1 };

    pub(super) fn after(self, text: &str) -> Self {
        match memrchr(b'\n', text.as_bytes()) {
            None => Self { column: self.column + text.chars().count(), ..self },
            Some(last) => Self {
                line: self.line + memchr_iter(b'\n', text.as_bytes()).count(),
                column: text[last..].chars().count(),
            },
        }
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub rule: &'static Rule,
    pub message: Cow<'static, str>,
    pub help: &'static str,
    pub start: Position,
    /// Just past the last character.
    pub end: Position,
    pub excerpt: Excerpt,
}

/// The lines of a finding, cut short where they are very long.
#[derive(Clone, Debug)]
pub struct Excerpt {
    pub text: String,
    /// The finding's bytes in `text`.
    pub span: Range<usize>,
    pub starts_line: bool,
}

/// A finding whose place is still a range of bytes in the text that was checked.
pub struct Hit {
    pub rule: &'static Rule,
    pub span: Range<usize>,
    pub message: Cow<'static, str>,
    pub help: &'static str,
}

impl Hit {
    pub fn new(
        rule: &'static Rule,
        span: Range<usize>,
        message: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self { rule, span, message: message.into(), help: rule.help }
    }

    pub fn help(self, help: &'static str) -> Self {
        Self { help, ..self }
    }
}
