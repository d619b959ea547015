//! Checks the syntax of PL/pgSQL: that its blocks pair up, and that the SQL in it is valid.

use std::ops::Range;

use super::code::Code;
use super::grammar::Grammar;
use super::segment::{Form, Segment, plpgsql_segments};
use crate::lexer::Class;

/// The first token that does not fit. It is past the last if something is missing.
pub fn misfit(code: &Code, grammar: &mut Grammar) -> Option<usize> {
    // The semicolons of such a body do not end PL/pgSQL's statement.
    if code.all().any(|at| code.has_phrase(at, &["begin", "atomic"])) {
        return None;
    }
    // What must follow the END of each open block.
    let mut open = Vec::new();
    for segment in plpgsql_segments(code) {
        let Range { start, end } = segment.tokens;
        match code.word(start) {
            "begin" => open.push(""),
            "if" => open.push("if"),
            "case" => open.push("case"),
            "loop" | "while" | "for" | "foreach" => open.push("loop"),
            "end" => {
                let closes =
                    Some(code.word(start + 1)).filter(|w| matches!(*w, "if" | "case" | "loop"));
                let label = start + 1 + usize::from(closes.is_some());
                if open.pop() != Some(closes.unwrap_or_default()) {
                    return Some(start);
                } else if end > label + 1 {
                    return Some(label + usize::from(code.is_identifier(label)));
                }
            }
            _ => {}
        }
        if let Some(at) = in_segment(code, &segment, grammar) {
            return Some(at);
        }
    }
    (!open.is_empty()).then_some(code.all().end)
}

fn in_segment(code: &Code, segment: &Segment, grammar: &mut Grammar) -> Option<usize> {
    let Range { start, end } = segment.tokens;
    let is_query = |at| matches!(code.word(at), "select" | "with" | "insert" | "update" | "delete");
    let (prefix, from) = match (segment.form, code.word(start)) {
        (Form::Sql, _) => {
            let variables = into_clause(code, start..end);
            return grammar.misfit(
                code,
                "",
                (start..end).filter(|at| !variables.contains(at)),
                end,
            );
        }
        (Form::Procedural, "return") if is_query(start + 2) => ("", start + 2),
        (Form::Procedural, "for") => {
            ("", Some(code.find(start..end, "in")? + 1).filter(|&at| is_query(at))?)
        }
        (Form::Procedural, _) | (_, "case" | "when") => return None,
        // Neither word is reserved, so it can name a variable.
        (_, "return" | "perform") if code.level(start..end).any(|at| code.is(at, b':')) => {
            return None;
        }
        (_, "return") => ("select", code.skip(start + 1, &["next"])),
        (_, "if" | "elsif" | "elseif" | "while" | "perform") => ("select", start + 1),
        _ => {
            let mut level = code.level(start..end).take_while(|&at| code.word(at) != "cursor");
            let value = level.find(|&at| code.is(at, b'='))? + 1;
            if value == end {
                return Some(end);
            }
            ("select", value)
        }
    };
    grammar.misfit(code, prefix, from..end, end)
}

/// `INTO [STRICT] variable, ...`, which PL/pgSQL takes out of a statement wherever it stands.
fn into_clause(code: &Code, tokens: Range<usize>) -> Range<usize> {
    let names_table =
        |at| matches!(code.word(at - 1), "insert" | "merge") || code.word(tokens.start) == "import";
    let Some(into) = tokens.clone().find(|&at| code.word(at) == "into" && !names_table(at)) else {
        return 0..0;
    };
    let mut last = code.last_part(code.skip(into + 1, &["strict"]));
    while code.is(last + 1, b',')
        && (code.is_name(last + 2) || code.class(last + 2) == Class::OtherValue)
    {
        last = code.last_part(last + 2);
    }
    into..last + 1
}
