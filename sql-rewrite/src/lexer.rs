//! Finds token boundaries where PostgreSQL's lexer finds them, without allocating.
//!
//! Operators come out one character at a time, which is all that the rest of the crate needs.

use std::ops::Range;

use memchr::{memchr, memchr2, memmem};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quoting {
    Plain,
    Backslash,
    /// `U&`, with its escape character. The token includes any `UESCAPE` clause.
    Unicode(u8),
    Dollar,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Word,
    QuotedName(Quoting),
    String(Quoting),
    Number,
    /// A bit string or a parameter.
    OtherValue,
    /// `::`
    Cast,
    Symbol(u8),
    /// A string, name or comment that runs to the end of the input.
    Unterminated,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub class: Class,
    pub start: usize,
    pub text: &'a [u8],
}

impl Token<'_> {
    pub const NONE: Token<'static> = Token { class: Class::End, start: 0, text: b"" };

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub fn span(&self) -> Range<usize> {
        self.start..self.end()
    }

    pub fn is(&self, keyword: &str) -> bool {
        self.class == Class::Word && self.text.eq_ignore_ascii_case(keyword.as_bytes())
    }

    pub fn is_any(&self, keywords: &[&str]) -> bool {
        self.class == Class::Word && keywords.iter().any(|keyword| self.is(keyword))
    }

    pub fn is_symbol(&self, symbol: u8) -> bool {
        self.class == Class::Symbol(symbol)
    }

    pub fn is_name(&self) -> bool {
        matches!(self.class, Class::Word | Class::QuotedName(_))
    }

    pub fn is_string(&self) -> bool {
        matches!(self.class, Class::String(_))
    }

    /// Whether a word after this token is a plain name, even if it is spelled like a keyword.
    pub fn precedes_label(&self) -> bool {
        self.is_symbol(b'.') || self.is("as")
    }
}

/// The first token at or after `from`.
pub fn token_at(sql: &[u8], from: usize, standard_conforming_strings: bool) -> Token<'_> {
    let start = skip_blank(sql, from);
    let rest = sql.get(start..).unwrap_or_default();
    let plain = if standard_conforming_strings { Quoting::Plain } else { Quoting::Backslash };
    let string = |open, quoting| (Class::String(quoting), string_end(rest, open, quoting));
    let (class, length) = match rest {
        [] => (Class::End, Some(0)),
        [b'\'', ..] => string(1, plain),
        [b'e' | b'E', b'\'', ..] => string(2, Quoting::Backslash),
        [b'n' | b'N', b'\'', ..] => string(2, plain),
        [b'b' | b'B' | b'x' | b'X', b'\'', ..] => (Class::OtherValue, bits_end(rest)),
        [b'u' | b'U', b'&', b'\'', ..] => {
            unicode(rest, string_end(rest, 3, Quoting::Plain), Class::String)
        }
        [b'u' | b'U', b'&', b'"', ..] => unicode(rest, name_end(rest, 3), Class::QuotedName),
        [b'"', ..] => (Class::QuotedName(Quoting::Plain), name_end(rest, 1)),
        [b'$', b'0'..=b'9', ..] => (Class::OtherValue, Some(run(rest, 1, |b| b.is_ascii_digit()))),
        [b'$', ..] => dollar(rest),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Class::Number, Some(number_end(rest))),
        [b':', b':', ..] => (Class::Cast, Some(2)),
        // Two dots are one token, so that the upper bound in `1..n` is no field name.
        [b'.', b'.', ..] => (Class::Symbol(b':'), Some(2)),
        [b'/', b'*', ..] => (Class::Unterminated, None),
        [first, ..] if starts_word(*first) => (Class::Word, Some(run(rest, 1, continues_word))),
        [first, ..] => (Class::Symbol(*first), Some(1)),
    };
    match length.and_then(|length| rest.get(..length)) {
        Some(text) => Token { class, start, text },
        None => Token { class: Class::Unterminated, start, text: rest },
    }
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn continues_word(byte: u8) -> bool {
    starts_word(byte) || byte.is_ascii_digit() || byte == b'$'
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn run(text: &[u8], mut at: usize, belongs: impl Fn(u8) -> bool) -> usize {
    while text.get(at).is_some_and(|&byte| belongs(byte)) {
        at += 1;
    }
    at
}

fn line_end(text: &[u8], at: usize) -> usize {
    run(text, at, |byte| byte != b'\n' && byte != b'\r')
}

/// Skips white space and comments, but stops before an unterminated comment.
fn skip_blank(text: &[u8], mut at: usize) -> usize {
    loop {
        at = match text.get(at..) {
            Some([byte, ..]) if is_space(*byte) => at + 1,
            Some([b'-', b'-', ..]) => line_end(text, at),
            Some([b'/', b'*', ..]) => match comment_end(text, at) {
                Some(end) => end,
                None => return at,
            },
            _ => return at,
        };
    }
}

fn comment_end(text: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0usize;
    loop {
        at += memchr2(b'/', b'*', text.get(at..)?)?;
        match text.get(at..at + 2)? {
            b"/*" => depth += 1,
            b"*/" if depth == 1 => return Some(at + 2),
            b"*/" => depth -= 1,
            _ => at -= 1,
        }
        at += 2;
    }
}

/// Where a string that closed just before `at` goes on: after a line break, with only white space
/// and `--` comments around it, and another quote.
pub fn continuation(text: &[u8], mut at: usize) -> Option<usize> {
    let mut line_broke = false;
    loop {
        match text.get(at..)? {
            [b'\'', ..] if line_broke => return Some(at + 1),
            [b'-', b'-', ..] => at = line_end(text, at),
            [byte, ..] if is_space(*byte) => {
                line_broke |= matches!(byte, b'\n' | b'\r');
                at += 1;
            }
            _ => return None,
        }
    }
}

fn string_end(text: &[u8], mut at: usize, quoting: Quoting) -> Option<usize> {
    let escape = if quoting == Quoting::Backslash { b'\\' } else { b'\'' };
    loop {
        at += memchr2(b'\'', escape, text.get(at..)?)?;
        at = match text.get(at..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => at + 2,
            _ => match continuation(text, at + 1) {
                Some(next) => next,
                None => return Some(at + 1),
            },
        };
    }
}

/// Unlike other strings, a bit string ends at a doubled quote.
fn bits_end(text: &[u8]) -> Option<usize> {
    let mut at = 2;
    loop {
        at += memchr(b'\'', text.get(at..)?)? + 1;
        match continuation(text, at) {
            Some(next) => at = next,
            None => return Some(at),
        }
    }
}

fn name_end(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr(b'"', text.get(at..)?)? + 1;
        if text.get(at) != Some(&b'"') {
            return Some(at);
        }
        at += 1;
    }
}

fn unicode(text: &[u8], end: Option<usize>, class: fn(Quoting) -> Class) -> (Class, Option<usize>) {
    match end.and_then(|end| escape_clause(text, end)) {
        Some((escape, end)) => (class(Quoting::Unicode(escape)), Some(end)),
        None => (class(Quoting::Unicode(b'\\')), end),
    }
}

fn escape_clause(text: &[u8], at: usize) -> Option<(u8, usize)> {
    let word = skip_blank(text, at);
    let word_end = run(text, word, continues_word);
    if !text.get(word..word_end)?.eq_ignore_ascii_case(b"uescape") {
        return None;
    }
    let at = skip_blank(text, word_end);
    match text.get(at..)? {
        [b'\'', escape, b'\'', ..] if *escape != b'\'' => Some((*escape, at + 3)),
        _ => None,
    }
}

fn dollar(text: &[u8]) -> (Class, Option<usize>) {
    let open = run(text, 1, |byte| byte != b'$' && continues_word(byte)) + 1;
    match text.split_at_checked(open) {
        Some((tag, body)) if tag.ends_with(b"$") => {
            (Class::String(Quoting::Dollar), memmem::find(body, tag).map(|at| at + 2 * open))
        }
        _ => (Class::Symbol(b'$'), Some(1)),
    }
}

fn number_end(text: &[u8]) -> usize {
    let digits = |at| run(text, at, |byte| byte.is_ascii_digit());
    let mut at = digits(0);
    if text.get(at) == Some(&b'.') && text.get(at + 1) != Some(&b'.') {
        at = digits(at + 1);
    }
    if let Some([b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..]) = text.get(at..) {
        at = digits(at + 2);
    }
    // Letters here are an exponent, or else junk that PostgreSQL reports with the number.
    run(text, at, |byte| byte != b'$' && continues_word(byte))
}
