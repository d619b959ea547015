//! Checks SQL against PostgreSQL's grammar, with Squawk's parser.
//!
//! That parser is most of the linter's cost, so it gets an outline of the SQL: no comments, and the
//! shortest name or literal in place of each. An outline that has passed is not parsed again.
//!
//! The parser recurses, and asserts things about its input. So it gets a bounded number of tokens,
//! on a stack that is big enough for the deepest of them, and a panic in it is caught.

use std::cell::Cell;
use std::collections::HashSet;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use squawk_parser::{EntryPoint, LexedStr, StrStep, SyntaxKind};

use super::code::Code;
use super::oversights;
use crate::lexer::Class;

/// Longer code is not parsed.
const TOKENS_MAX: usize = 50_000;
/// Only the part that is used takes memory.
pub const STACK_BYTES: usize = 256 << 20;
const REMEMBERED_BYTES_MAX: usize = 2 << 20;

/// How statements start that PostgreSQL accepts and the parser does not.
const GAPS: &[&str] = &[
    "alter statistics if ",
    "prepare transaction as ",
    "prepare transaction (",
    "set role to default",
    "set local role to default",
];

thread_local! {
    static PARSING: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
pub struct Grammar {
    outline: String,
    /// Where each token ends in the outline, and which it is.
    ends: Vec<(usize, usize)>,
    valid: HashSet<String>,
    valid_bytes: usize,
}

impl Grammar {
    /// The first of `tokens` that does not fit the grammar after `prefix`, or `end` if something
    /// is missing.
    pub fn misfit(
        &mut self,
        code: &Code,
        prefix: &str,
        tokens: impl Iterator<Item = usize>,
        end: usize,
    ) -> Option<usize> {
        self.outline.clear();
        self.outline.push_str(prefix);
        self.ends.clear();
        for at in tokens.take(TOKENS_MAX + 1) {
            let is_symbol = |at| matches!(code.class(at), Class::Symbol(_) | Class::Cast);
            let touches = code.span(at - 1..at).end == code.span(at..at + 1).start;
            if !self.outline.is_empty() && !(touches && (is_symbol(at - 1) || is_symbol(at))) {
                self.outline.push(' ');
            }
            self.outline.push_str(outline(code, at));
            self.ends.push((self.outline.len(), at));
        }
        if self.outline.is_empty()
            || self.ends.len() > TOKENS_MAX
            || self.valid.contains(&self.outline)
        {
            return None;
        }
        let is_gap = || GAPS.iter().any(|gap| self.outline.starts_with(gap));
        let misfit = match quietly(|| parse(&self.outline))?.filter(|_| !is_gap()) {
            Some(offset) => {
                Some(self.ends.iter().find(|token| token.0 > offset).map_or(end, |token| token.1))
            }
            None => oversights::first(code, self.ends.iter().map(|token| token.1), end),
        };
        if misfit.is_none() {
            self.remember();
        }
        misfit
    }

    fn remember(&mut self) {
        if self.valid_bytes > REMEMBERED_BYTES_MAX {
            self.valid.clear();
            self.valid_bytes = 0;
        }
        self.valid_bytes += self.outline.len();
        self.valid.insert(self.outline.clone());
    }
}

/// Short text that the grammar treats like the token at `at`.
fn outline<'a>(code: &'a Code, at: usize) -> &'a str {
    let text = code.source(at..at + 1);
    match code.class(at) {
        Class::Word if may_be_keyword(code.name(at)) => code.name(at),
        Class::Word | Class::QuotedName(_) if text != "\"\"" => "x",
        Class::String(_) => "''",
        Class::Number if text.bytes().all(|byte| byte.is_ascii_digit()) => "1",
        Class::Number if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') => "1.1",
        _ => text,
    }
}

fn may_be_keyword(word: &str) -> bool {
    match word.bytes().position(|byte| !byte.is_ascii_lowercase()) {
        None => word.len() > 1,
        Some(at) => {
            matches!(&word[..at], "current" | "session" | "system" | "json" | "merge" | "graph")
        }
    }
}

/// The offset of the first error.
fn parse(text: &str) -> Option<usize> {
    let lexed = LexedStr::new(text);
    let mut first = lexed.errors().map(|(range, _)| range.start as usize).min();
    let mut note = |at: usize| first = Some(first.map_or(at, |first| first.min(at)));
    let (mut depth, mut offset, mut in_statement, mut runs_on) = (0usize, 0, false, false);
    let output = EntryPoint::SourceFile.parse(&lexed.to_input());
    lexed.intersperse_trivia(&output, &mut |step| match step {
        StrStep::Enter { .. } => {
            // The parser lets one statement follow another without a semicolon.
            runs_on |= depth == 1 && in_statement;
            depth += 1;
        }
        StrStep::Exit => depth = depth.saturating_sub(1),
        StrStep::Token { kind, text } => {
            if kind != SyntaxKind::WHITESPACE {
                in_statement = kind != SyntaxKind::SEMICOLON;
                if std::mem::take(&mut runs_on) && in_statement {
                    note(offset);
                }
            }
            offset += text.len();
        }
        StrStep::Error { pos, .. } => note(pos),
    });
    first
}

/// `None` if `work` panics, which then prints nothing.
fn quietly<T>(work: impl FnOnce() -> T) -> Option<T> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !PARSING.get() {
                usual(panic);
            }
        }));
    });
    PARSING.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    PARSING.set(false);
    result.ok()
}
