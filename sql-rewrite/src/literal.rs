//! The values of strings and names.

use crate::is_continuation;
use crate::lexer::{Class, Quoting, Token, continuation};

/// PostgreSQL's `NAMEDATALEN`, less the terminator.
pub const NAME_BYTES_MAX: usize = 63;

/// A name as PostgreSQL stores it: folded or unquoted, and truncated.
pub fn name(token: Token, utf8: bool) -> Option<Vec<u8>> {
    let mut name = match token.class {
        Class::Word => token.text.to_ascii_lowercase(),
        Class::QuotedName(_) => value(token).filter(|name| !name.is_empty())?,
        _ => return None,
    };
    let mut length = NAME_BYTES_MAX;
    while utf8 && length > 0 && name.get(length).is_some_and(|&byte| is_continuation(byte)) {
        length -= 1;
    }
    name.truncate(length);
    Some(name)
}

/// The value of a string or quoted name; `None` for other tokens and for invalid escapes.
pub fn value(token: Token) -> Option<Vec<u8>> {
    let mut value = Vec::new();
    decode(token, |bytes, _| value.extend_from_slice(bytes))?;
    Some(value)
}

/// Calls `emit` with each piece of the value and the offset in the token that it came from, and
/// last with no bytes and the offset of the closing quote. Unicode escapes come out as UTF-8.
pub fn decode(token: Token, mut emit: impl FnMut(&[u8], usize)) -> Option<()> {
    let (quote, quoting) = match token.class {
        Class::String(quoting) => (b'\'', quoting),
        Class::QuotedName(quoting) => (b'"', quoting),
        _ => return None,
    };
    let text = token.text;
    if quoting == Quoting::Dollar {
        let tag = text.iter().skip(1).position(|&byte| byte == b'$')? + 2;
        let close = text.len().checked_sub(tag)?;
        emit(text.get(tag..close)?, tag);
        emit(b"", close);
        return Some(());
    }
    let mut at = text.iter().position(|&byte| byte == quote)? + 1;
    loop {
        let rest = text.get(at..)?;
        let (piece, length) = match (rest, quoting) {
            ([a, b, ..], _) if *a == quote && *b == quote => (Piece::Byte(quote), 2),
            ([a, ..], _) if *a == quote => {
                let Some(next) = continuation(text, at + 1) else {
                    emit(b"", at);
                    return Some(());
                };
                at = next;
                continue;
            }
            ([b'\\', ..], Quoting::Backslash) => backslash_escape(rest)?,
            ([a, b, ..], Quoting::Unicode(e)) if *a == e && *b == e => (Piece::Byte(e), 2),
            ([a, ..], Quoting::Unicode(e)) if *a == e => character(rest, unicode_unit)?,
            _ => {
                let special = |&byte: &u8| {
                    byte == quote || byte == b'\\' || quoting == Quoting::Unicode(byte)
                };
                let length = rest.iter().skip(1).position(special)? + 1;
                emit(rest.get(..length)?, at);
                at += length;
                continue;
            }
        };
        match piece {
            Piece::Byte(byte) => emit(&[byte], at),
            Piece::Char(c) => emit(c.encode_utf8(&mut [0; 4]).as_bytes(), at),
        }
        at += length;
    }
}

enum Piece {
    Byte(u8),
    Char(char),
}

fn backslash_escape(text: &[u8]) -> Option<(Piece, usize)> {
    let numeric = |from: usize, radix, digits_max| {
        let digits = text.iter().skip(from).take(digits_max);
        let count = digits.take_while(|&&byte| char::from(byte).is_digit(radix)).count();
        // An octal escape past 255 wraps, as in PostgreSQL.
        Some((Piece::Byte(number(text, from, count, radix)? as u8), from + count))
    };
    let byte = match text.get(1..)? {
        [b'0'..=b'7', ..] => return numeric(1, 8, 3),
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => return numeric(2, 16, 2),
        [b'u' | b'U', ..] => return character(text, backslash_unit),
        [b'b', ..] => 0x08,
        [b'f', ..] => 0x0C,
        [b'n', ..] => b'\n',
        [b'r', ..] => b'\r',
        [b't', ..] => b'\t',
        other => *other.first()?,
    };
    Some((Piece::Byte(byte), 2))
}

fn number(text: &[u8], from: usize, digits: usize, radix: u32) -> Option<u32> {
    let mut digits = text.get(from..from + digits)?.iter();
    digits.try_fold(0, |sum, &digit| Some(sum * radix + char::from(digit).to_digit(radix)?))
}

fn backslash_unit(text: &[u8]) -> Option<(u32, usize)> {
    match text.get(1)? {
        b'u' => Some((number(text, 2, 4, 16)?, 6)),
        b'U' => Some((number(text, 2, 8, 16)?, 10)),
        _ => None,
    }
}

fn unicode_unit(text: &[u8]) -> Option<(u32, usize)> {
    match text.get(1)? {
        b'+' => Some((number(text, 2, 6, 16)?, 8)),
        _ => Some((number(text, 1, 4, 16)?, 5)),
    }
}

/// One escaped character, which may be written as a surrogate pair.
fn character(text: &[u8], unit: fn(&[u8]) -> Option<(u32, usize)>) -> Option<(Piece, usize)> {
    let (first, length) = unit(text)?;
    if let Some(c) = char::from_u32(first) {
        return Some((Piece::Char(c), length));
    }
    let rest = text.get(length..).filter(|rest| rest.first() == text.first())?;
    let (second, more) = unit(rest)?;
    let pair = [u16::try_from(first).ok()?, u16::try_from(second).ok()?];
    Some((Piece::Char(char::decode_utf16(pair).next()?.ok()?), length + more))
}
