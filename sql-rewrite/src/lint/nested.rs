//! Code inside a string: the body of a routine or a DO block, or what PL/pgSQL's EXECUTE runs.

use std::ops::Range;

use super::code::Code;
use super::segment::{Form, Language, Place, Segment};
use crate::lexer::Class;
use crate::literal;

pub struct Nested {
    pub text: String,
    pub language: Language,
    pub place: Place,
    /// The string's token.
    pub string: usize,
    /// Where each piece of `text` starts, and where it came from.
    origins: Vec<(usize, usize)>,
}

impl Nested {
    pub fn of(code: &Code, segment: &Segment) -> Option<Self> {
        let (string, language, place) = match segment.form {
            Form::Sql => body(code, segment.tokens.clone())?,
            Form::Procedural => (dynamic(code, segment)?, Language::Sql, Place::Dynamic),
            Form::Expression => return None,
        };
        let (token, mut bytes, mut origins) = (code.token(string), Vec::new(), Vec::new());
        literal::decode(token, |piece, at| {
            origins.push((bytes.len(), token.start + at));
            bytes.extend_from_slice(piece);
        })?;
        Some(Self { text: String::from_utf8(bytes).ok()?, language, place, string, origins })
    }

    /// Where a span of [`Self::text`] is in the code around the string.
    pub fn locate(&self, span: Range<usize>) -> Range<usize> {
        let locate = |offset: usize| {
            let after = self.origins.partition_point(|&(start, _)| start <= offset);
            let piece = self.origins.get(after.saturating_sub(1));
            piece.map_or(0, |&(start, origin)| origin + (offset - start))
        };
        locate(span.start)..locate(span.end)
    }
}

fn body(code: &Code, tokens: Range<usize>) -> Option<(usize, Language, Place)> {
    let is_block = code.word(tokens.start) == "do";
    let object = code.word(code.skip(tokens.start + 1, &["or", "replace"]));
    let is_routine =
        code.word(tokens.start) == "create" && matches!(object, "function" | "procedure");
    if !is_block && !is_routine {
        return None;
    }
    let (mut string, mut language) = (None, is_block.then_some(Language::Plpgsql));
    for at in code.level(tokens) {
        if code.word(at - 1) == "language" && !matches!(code.word(at), "language" | "as") {
            language = match code.short_string(at).as_deref().unwrap_or(code.name(at)) {
                "sql" => Some(Language::Sql),
                "plpgsql" => Some(Language::Plpgsql),
                _ => None,
            };
        } else if code.is_string(at) && (is_block || code.word(at - 1) == "as") {
            string = Some(at);
        }
    }
    Some((string?, language?, Place::Routine))
}

/// The string of `EXECUTE '...'` or `EXECUTE format('...', ...)`, if that is the whole command.
fn dynamic(code: &Code, segment: &Segment) -> Option<usize> {
    let command = code.find(segment.tokens.clone(), "execute")? + 1;
    let formats = code.name(command) == "format" && code.is(command + 1, b'(');
    let (string, end) =
        if formats { (command + 2, code.after(command + 1)) } else { (command, command + 1) };
    let goes_on = |at| matches!(code.class(at), Class::Symbol(b'|') | Class::Cast);
    (code.is_string(string) && !goes_on(string + 1) && !goes_on(end)).then_some(string)
}
