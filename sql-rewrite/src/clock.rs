//! Turns the clock's keywords and literals into expressions over `pg_catalog.now()`, which replicas
//! replace. A keyword becomes a `CAST`, which the grammar takes in exactly the same places.

use crate::cursor::Cursor;
use crate::edits::Edits;
use crate::lexer::{Class, Token};
use crate::literal;
use crate::nesting::{Clause, Nesting, Opener};
use crate::vocabulary::{Folded, ends_item};

const NOW: &str = "pg_catalog.now()";

/// Longer strings are not decoded to see whether they name the clock.
const LITERAL_BYTES_MAX: usize = 64;

#[derive(Clone, Copy)]
pub struct Keyword {
    name: &'static str,
    type_name: &'static str,
}

impl Keyword {
    pub fn named(word: &[u8]) -> Option<Self> {
        let (name, type_name) = match word {
            b"current_timestamp" => ("current_timestamp", "timestamptz"),
            b"current_date" => ("current_date", "date"),
            b"current_time" => ("current_time", "timetz"),
            b"localtimestamp" => ("localtimestamp", "timestamp"),
            b"localtime" => ("localtime", "time"),
            _ => return None,
        };
        Some(Self { name, type_name })
    }

    /// `c` is just past the keyword. `nesting` is given if the keyword may name a column.
    pub fn rewrite(
        self,
        token: Token,
        mut c: Cursor,
        nesting: Option<&Nesting>,
        edits: &mut Edits,
    ) {
        let Self { name, type_name } = self;
        let text = if c.eat_symbol(b'(') {
            let digits = str::from_utf8(c.advance().text).ok();
            match digits.and_then(|digits| digits.parse::<i32>().ok()) {
                Some(precision) if type_name != "date" && c.eat_symbol(b')') => {
                    format!("CAST({NOW} AS pg_catalog.{type_name}({precision}))")
                }
                // PostgreSQL reports the syntax error.
                _ => return,
            }
        } else {
            format!("CAST({NOW} AS pg_catalog.{type_name})")
        };
        edits.replace(token.start..c.consumed, text.as_bytes());
        if let Some(at) = nesting.and_then(|nesting| missing_alias(c, nesting)) {
            edits.replace(at..at, format!(" AS \"{name}\"").as_bytes());
        }
    }
}

/// Where an alias must go if the expression before `c` names its column. PostgreSQL passes a name
/// out through parentheses, casts, `COLLATE` and the `ELSE` of a `CASE`.
fn missing_alias(mut c: Cursor, nesting: &Nesting) -> Option<usize> {
    for frame in nesting.frames() {
        loop {
            if c.eat_class(Class::Cast) {
                skip_type(&mut c)?;
            } else if c.eat("collate") {
                c.qualified_name()?;
            } else {
                break;
            }
        }
        let closed = match (frame.clause, frame.opener) {
            (Clause::Targets, _) => return ends_item(c.token).then_some(c.consumed),
            (Clause::From, _) => {
                c.eat_phrase(&["with", "ordinality"]);
                let joins = ["join", "cross", "inner", "left", "right", "full", "natural", "using"];
                return (ends_item(c.token) || c.token.is_any(&joins)).then_some(c.consumed);
            }
            (_, Opener::Group) => c.eat_symbol(b')'),
            (_, Opener::Cast) => c.eat("as") && skip_type(&mut c).is_some() && c.eat_symbol(b')'),
            (_, Opener::Case) => c.eat("end"),
            _ => false,
        };
        if !closed || !frame.passes_name {
            break;
        }
    }
    None
}

/// Consumes a type, and returns its first word after any schema.
fn skip_type<'a>(c: &mut Cursor<'a>) -> Option<Token<'a>> {
    let name = c.qualified_name()?;
    if name.is_any(&["double", "national", "character", "char", "nchar", "bit"]) {
        while c.eat_any(&["precision", "character", "char", "varying"]) {}
    } else if name.is("interval") {
        while c.eat_any(&["year", "month", "day", "hour", "minute", "second", "to"]) {}
    }
    skip_modifiers(c)?;
    Some(name)
}

fn skip_modifiers(c: &mut Cursor) -> Option<()> {
    if c.eat_symbol(b'(') {
        while c.eat_class(Class::Number) || c.eat_symbol(b',') {}
        c.eat_symbol(b')').then_some(())?;
    }
    if !c.eat_phrase(&["with", "time", "zone"]) {
        c.eat_phrase(&["without", "time", "zone"]);
    }
    Some(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    /// A date or a timestamp.
    Day,
    TimeOfDay,
}

impl Target {
    fn named(type_name: &[u8]) -> Option<Self> {
        match type_name {
            b"date" | b"timestamp" | b"timestamptz" => Some(Self::Day),
            b"time" | b"timetz" => Some(Self::TimeOfDay),
            _ => None,
        }
    }
}

/// Rewrites `'now'::date`, `CAST('now' AS date)` and `('now'::text)::date`. `c` is just past the
/// string, and `opener` is the parenthesis just before it.
pub fn rewrite_cast_literal(
    string: Token,
    mut c: Cursor,
    opener: Option<Opener>,
    edits: &mut Edits,
) {
    let mut end = string.end();
    if c.token.class == Class::Cast && c.second().is("text") {
        c.advance();
        end = c.advance().end();
    }
    if opener == Some(Opener::Group) {
        c.eat_symbol(b')');
    }
    let is_cast = c.eat_class(Class::Cast) || (opener == Some(Opener::Cast) && c.eat("as"));
    let built_in = |c: Cursor| c.token.is("pg_catalog") || !c.second().is_symbol(b'.');
    if is_cast
        && built_in(c)
        && let Some(name) = skip_type(&mut c)
        && !c.token.is_symbol(b'[')
        && !c.token.is("array")
        && let Some(target) = Target::named(Folded::new(name).as_bytes())
        && let Some(value) = expression(string, target)
    {
        edits.replace(string.start..end, value.as_bytes());
    }
}

/// Rewrites `date 'now'` and `date('now')`. The type starts at `start`, and `c` is just past `name`.
pub fn rewrite_typed_literal(name: &[u8], start: usize, mut c: Cursor, edits: &mut Edits) {
    let Some(target) = Target::named(name) else { return };
    let mut call = c;
    if call.eat_symbol(b'(') && call.token.is_string() {
        if call.second().is_symbol(b')')
            && let Some(value) = expression(call.token, target)
        {
            edits.replace(call.token.span(), value.as_bytes());
        }
    } else if skip_modifiers(&mut c).is_some()
        && let Some(value) = expression(c.token, target)
    {
        edits.replace(start..start, format!("CAST({value} AS ").as_bytes());
        edits.replace(c.token.span(), b")");
    }
}

/// What a literal stands for, as an expression with no name of its own, so that the cast around it
/// still names the column.
fn expression(string: Token, target: Target) -> Option<String> {
    if !string.is_string() || string.text.len() > LITERAL_BYTES_MAX {
        return None;
    }
    let value = String::from_utf8(literal::value(string)?).ok()?.to_ascii_lowercase();
    let (word, time) = value.trim_ascii().split_once(' ').unwrap_or((value.trim_ascii(), ""));
    let days = match word {
        "now" if time.is_empty() => return Some(format!("(CASE WHEN true THEN {NOW} END)")),
        _ if target == Target::TimeOfDay => return None,
        "today" => "+ 0",
        "tomorrow" => "+ 1",
        "yesterday" => "- 1",
        _ => return None,
    };
    let day = format!("CAST({NOW} AS pg_catalog.date) {days}");
    let time = time.trim_ascii();
    if time.is_empty() {
        return Some(format!("({day})"));
    }
    let is_time = time.contains(':') && time.bytes().all(|b| matches!(b, b'0'..=b':' | b'.'));
    is_time.then(|| format!("({day} + pg_catalog.time '{time}')"))
}
