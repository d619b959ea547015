//! Questions about expressions, which are ranges of tokens.

use std::ops::Range;

use super::code::Code;
use super::query::Clause;
use super::relation::{Type, type_end};
use super::statement::Statement;
use crate::lexer::Class;

/// How far parentheses and calls are followed for a type.
const DEPTH_MAX: usize = 8;
/// Longer lists of a query's items are not compared with each other.
pub const ITEMS_MAX: usize = 1664;

/// An item of a select list.
pub struct Target {
    pub expression: Range<usize>,
    /// The token that names its column.
    pub name: usize,
}

impl Target {
    fn new(code: &Code, Range { start, end }: Range<usize>) -> Self {
        let (last, before) = (end - 1, end - 2);
        let ends_operand = code.is_identifier(before)
            || code.word(before) == "end"
            || matches!(
                code.class(before),
                Class::Symbol(b')' | b']') | Class::Number | Class::String(_)
            );
        let is_bare_label = code.is_identifier(last)
            && ends_operand
            && !matches!(code.word(last), "precision" | "varying" | "zone");
        match end - start {
            3.. if code.word(before) == "as" => Self { expression: start..before, name: last },
            2.. if is_bare_label => Self { expression: start..last, name: last },
            _ => Self { expression: start..end, name: code.last_part(start) },
        }
    }

    pub fn is_star(&self, code: &Code) -> bool {
        code.is(self.expression.end - 1, b'*')
    }
}

/// A literal or a parameter, perhaps with a sign or a cast.
pub fn is_constant(code: &Code, tokens: Range<usize>) -> bool {
    let at = tokens.start + usize::from(code.is(tokens.start, b'-'));
    let is_literal = matches!(code.class(at), Class::Number | Class::String(_) | Class::OtherValue)
        || matches!(code.word(at), "true" | "false" | "null");
    let is_cast = code.class(at + 1) == Class::Cast;
    is_literal
        && tokens.end == if is_cast { type_end(code, code.last_part(at + 2)) } else { at + 1 }
}

pub fn is_same(code: &Code, a: Range<usize>, b: Range<usize>) -> bool {
    if let (Some(a), Some(b)) = (code.column(a.clone()), code.column(b.clone())) {
        let (of_a, of_b) = (code.qualifier(a), code.qualifier(b));
        return code.name(a) == code.name(b)
            && (of_a == of_b || of_a.is_empty() || of_b.is_empty());
    }
    let text = |at| if code.is_name(at) { code.name(at) } else { code.source(at..at + 1) };
    a.len() == b.len() && a.zip(b).all(|(a, b)| text(a) == text(b))
}

/// An item of `ORDER BY` without its direction.
pub fn sort_key(code: &Code, item: Range<usize>) -> Range<usize> {
    let is_option = |&at: &usize| matches!(code.word(at), "asc" | "desc" | "nulls" | "using");
    item.start..code.level(item.start + 1..item.end).find(is_option).unwrap_or(item.end)
}

impl Statement<'_> {
    pub fn targets(&self, query: usize) -> Vec<Target> {
        let (code, query) = (self.code, self.query(query));
        let list = match (query.clause(Clause::Targets), query.clause(Clause::Into)) {
            // PL/pgSQL also takes `SELECT INTO variables targets`.
            (Some(targets), Some(into)) if targets.is_empty() => into,
            (targets, _) => targets.unwrap_or_default(),
        };
        code.list(list).take(ITEMS_MAX).map(|item| Target::new(code, item)).collect()
    }

    /// The expression that an item of `GROUP BY`, `ORDER BY` or `DISTINCT ON` stands for.
    pub fn resolve(&self, item: Range<usize>, targets: &[Target]) -> Range<usize> {
        let code = self.code;
        let target = match code.class(item.start) {
            _ if item.len() != 1 => None,
            Class::Number => code
                .source(item.clone())
                .parse()
                .ok()
                .and_then(|number: usize| targets.get(number.wrapping_sub(1))),
            _ => targets.iter().find(|target| {
                target.name >= target.expression.end
                    && code.name(target.name) == code.name(item.start)
            }),
        };
        target.map_or(item, |target| target.expression.clone())
    }

    /// Whether arithmetic on this expression is in floating point, as far as the schema shows.
    pub fn is_float(&self, query: usize, tokens: Range<usize>, depth: usize) -> bool {
        self.has_float(query, tokens, depth, DEPTH_MAX)
    }

    fn has_float(&self, query: usize, tokens: Range<usize>, depth: usize, levels: usize) -> bool {
        let (code, mut at, mut in_condition) = (self.code, tokens.start, false);
        let Some(levels) = levels.checked_sub(1) else { return false };
        let mut found = false;
        while at < tokens.end {
            match code.word(at) {
                "case" | "when" => in_condition = true,
                "then" | "else" => in_condition = false,
                _ => {}
            }
            if !in_condition && b"<>=".iter().any(|&symbol| code.is(at, symbol)) {
                return false;
            }
            let last = code.last_part(at);
            let open =
                Some(if code.is_identifier(at) || code.word(at) == "cast" { last + 1 } else { at })
                    .filter(|&open| code.is(open, b'('));
            let (mut end, mut cast) = (code.after(open.unwrap_or(last)), None);
            while code.class(end) == Class::Cast {
                cast = Some(end + 1);
                end = type_end(code, code.last_part(end + 1));
            }
            if code.word(at) == "cast" {
                cast = cast.or(code.find(code.inside(at + 1), "as").map(|word| word + 1));
            }
            found |= !in_condition
                && match (cast, open) {
                    (Some(name), _) => self.schema.type_at(code, name) == Type::Float,
                    (None, Some(open)) => match code.name(last) {
                        "random" | "float4" | "float8" => true,
                        name if open == at || keeps_type(name) => {
                            self.queries.inside(open).is_none()
                                && self.has_float(query, code.inside(open), depth, levels)
                        }
                        _ => false,
                    },
                    (None, None) => {
                        let column =
                            code.is_identifier(at).then(|| self.column(query, last, depth));
                        column.flatten().is_some_and(|column| column.kind == Type::Float)
                    }
                };
            at = end;
        }
        found
    }
}

/// Functions that return a float if they are given one.
#[rustfmt::skip]
fn keeps_type(name: &str) -> bool {
    matches!(
        name,
        "abs" | "coalesce" | "nullif" | "greatest" | "least" | "sqrt" | "power" | "pow" | "exp"
        | "ln" | "log" | "sin" | "cos" | "min" | "max" | "sum" | "avg"
    )
}
