//! Cuts code into the parts that rules look at one by one: statements and PL/pgSQL's expressions.

use std::ops::Range;

use super::code::Code;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Language {
    Sql,
    Plpgsql,
}

/// Who runs the code.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// A client sends it, so the proxy sees it.
    Client,
    /// It is in a function, a procedure or a DO block.
    Routine,
    /// It is the string of an EXECUTE in PL/pgSQL.
    Dynamic,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Sql,
    /// PL/pgSQL runs it as if SELECT came before it.
    Expression,
    /// Another statement of PL/pgSQL, which can hold queries.
    Procedural,
}

pub struct Segment {
    pub tokens: Range<usize>,
    pub form: Form,
    pub place: Place,
}

pub fn segments(code: &Code, language: Language, place: Place) -> Vec<Segment> {
    let mut segments = match language {
        Language::Sql => sql(code, place),
        Language::Plpgsql => plpgsql_segments(code),
    };
    segments.retain(|segment| !segment.tokens.is_empty());
    segments
}

fn sql(code: &Code, mut place: Place) -> Vec<Segment> {
    let (mut segments, mut start) = (Vec::new(), code.all().start);
    for at in code.level(code.all()) {
        let opens_body =
            code.has_phrase(at - 1, &["begin", "atomic"]) && code.word(start) == "create";
        if opens_body || code.is(at, b';') {
            segments.push(Segment { tokens: start..at, form: Form::Sql, place });
            start = at + 1;
        }
        if opens_body && place == Place::Client {
            place = Place::Routine;
        }
    }
    segments.push(Segment { tokens: start..code.all().end, form: Form::Sql, place });
    segments
}

/// A keyword that only opens or divides a block is an empty segment at that keyword.
pub fn plpgsql_segments(code: &Code) -> Vec<Segment> {
    let (mut segments, mut at, end) = (Vec::new(), code.all().start, code.all().end);
    let mut declares = false;
    while at < end {
        let until = |word: &str| {
            let ends =
                |&to: &usize| code.is(to, b';') || (code.word(to) == word && !word.is_empty());
            code.level(at + 1..end).find(ends).unwrap_or(end)
        };
        let assigns = b":=.[".iter().any(|&symbol| code.is(at + 1, symbol));
        let (tokens, form) = match code.word(at) {
            _ if code.is(at, b';') => (at..at, Form::Procedural),
            // `<<label>>` and `#option value`.
            _ if code.is(at, b'<') && code.is(at + 4, b'>') => (at + 4..at + 4, Form::Procedural),
            _ if code.is(at, b'#') => (at + 2..at + 2, Form::Procedural),
            word @ ("declare" | "begin") => {
                declares = word == "declare";
                (at..at, Form::Procedural)
            }
            _ if declares || assigns => (at..until(""), Form::Expression),
            "else" | "loop" | "exception" => (at..at, Form::Procedural),
            "if" | "elsif" | "elseif" | "when" => (at..until("then"), Form::Expression),
            "case" if code.word(at + 1) == "when" => (at..at, Form::Procedural),
            "case" => (at..until("then"), Form::Expression),
            "while" => (at..until("loop"), Form::Expression),
            "for" | "foreach" => (at..until("loop"), Form::Procedural),
            "return" if code.word(at + 1) != "query" => (at..until(""), Form::Expression),
            "perform" => (at..until(""), Form::Expression),
            "return" | "raise" | "assert" | "execute" | "open" | "fetch" | "move" | "close"
            | "get" | "exit" | "continue" | "end" | "null" | "commit" | "rollback" => {
                (at..until(""), Form::Procedural)
            }
            _ => (at..until(""), Form::Sql),
        };
        at = tokens.end + 1;
        segments.push(Segment { tokens, form, place: Place::Routine });
    }
    segments
}
