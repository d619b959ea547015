//! Rewrites the code inside the string of a `DO` block, function or procedure.

use crate::cursor::Cursor;
use crate::lexer::{Class, Quoting, Token};
use crate::scan::{Findings, scan_nested};
use crate::{literal, refusal, settings};

/// Bodies within bodies are read this deep, which bounds both recursion and passes over the text.
const DEPTH_MAX: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Routine {
    /// `DO`, which runs now.
    Block,
    Stored,
}

/// `rest` is the statement after `DO`, `FUNCTION` or `PROCEDURE`.
pub fn rewrite(routine: Routine, rest: Cursor, depth: usize, found: &mut Findings) {
    if depth >= DEPTH_MAX {
        return;
    }
    let Some(string) = sql_body(routine, rest) else { return };
    let Some(code) = literal::value(string) else { return };
    let mut inner = scan_nested(Cursor::new(&code, rest.dialect), depth + 1, found.passwords);
    found.passwords = inner.passwords;
    // Other refusals are about code that may never run, and are left to the replicas.
    if let Some(refusal::PASSWORD_ENCODING | refusal::PASSWORD_COUNT) = inner.refusal {
        found.refusal = inner.refusal;
    }
    if routine == Routine::Block {
        found.ticks |= inner.ticks;
        found.order_sensitive |= inner.order_sensitive || inner.limits > 0;
    }
    if inner.edits.is_empty() {
        return;
    }
    let bounds = inner.edits.in_order().flat_map(|(range, _)| [range.start, range.end]).collect();
    let bounds = offsets_in_statement(string, bounds);
    for ((_, text), &[start, end]) in inner.edits.in_order().zip(bounds.as_chunks().0) {
        found.edits.replace(start..end, &quote(text, string));
    }
}

/// The body, if it is written in SQL or PL/pgSQL.
fn sql_body(routine: Routine, mut c: Cursor) -> Option<Token> {
    let (mut body, mut is_sql) = (None, routine == Routine::Block);
    let mut after_as = false;
    while !c.at_terminator() {
        if c.token.is("language") && !c.second().is_any(&["language", "as"]) {
            c.advance();
            let language = settings::option_value(c.token);
            is_sql = matches!(language.as_deref(), Some(b"sql" | b"plpgsql"));
        } else if c.token.is_string() && (after_as || routine == Routine::Block) {
            body = Some(c.token);
        }
        after_as = c.token.is("as");
        c.advance();
        if is_sql && body.is_some() && routine == Routine::Stored {
            break;
        }
    }
    body.filter(|_| is_sql)
}

/// Maps ascending offsets in a string's value to offsets in the text around the string.
fn offsets_in_statement(string: Token, offsets: Vec<usize>) -> Vec<usize> {
    let mut mapped = Vec::with_capacity(offsets.len());
    let mut offsets = offsets.into_iter().peekable();
    let mut decoded = 0;
    literal::decode(string, |piece, at| {
        while let Some(offset) = offsets.next_if(|&o| o < decoded + piece.len() || piece.is_empty())
        {
            mapped.push(string.start + at + offset.saturating_sub(decoded));
        }
        decoded += piece.len();
    });
    mapped
}

/// Escapes `text` for use inside `string`.
fn quote(text: &[u8], string: Token) -> Vec<u8> {
    let escape = match string.class {
        Class::String(Quoting::Dollar) => return text.to_vec(),
        Class::String(Quoting::Backslash) => b'\\',
        Class::String(Quoting::Unicode(escape)) => escape,
        _ => b'\'',
    };
    let copies = |byte| if byte == b'\'' || byte == escape { 2 } else { 1 };
    text.iter().flat_map(|&byte| std::iter::repeat_n(byte, copies(byte))).collect()
}
