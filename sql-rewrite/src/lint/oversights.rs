//! Common mistakes that the parser lets through.

use super::code::Code;
use crate::lexer::Class;

/// The first of `tokens` at which one shows, or `end`. The parser has accepted them.
pub fn first(code: &Code, mut tokens: impl Iterator<Item = usize>, end: usize) -> Option<usize> {
    let start = tokens.next()?;
    let ends = |at| at >= end || code.is(at, b';');
    let after_name = code.last_part(start + 2) + 1;
    match (code.word(start), code.word(start + 1)) {
        ("drop", _) if ends(start + 2) => return Some(start + 2),
        ("create" | "alter", "table") if ends(after_name) => return Some(after_name),
        // These have operators and JOIN for values.
        ("create" | "alter", "operator") => return None,
        _ => {}
    }
    // For each level of parentheses that is in FROM, how many joins still lack their condition.
    let mut joins: Vec<Option<usize>> = vec![None];
    for at in tokens.chain([end]) {
        let (word, previous) = (code.word(at), code.word(at - 1));
        let is_apart = |at: usize| code.span(at - 1..at).end < code.span(at..at + 1).start;
        let repeats_comparison = code.is(at, b'=')
            && matches!(code.class(at - 1), Class::Symbol(b'=' | b'<' | b'>'))
            && is_apart(at)
            && is_apart(at + 1);
        let lacks_list =
            (word == "from" && previous == "distinct" && code.word(at - 2) == "select")
                || (word == "where"
                    && previous == "set"
                    && code.word(start) == "update"
                    && code.word(at - 2) != "from");
        let ends_from = ends(at)
            || code.is(at, b')')
            || matches!(word, "where" | "group" | "order" | "limit" | "union");
        let open = joins.last_mut()?;
        if repeats_comparison || lacks_list || (ends_from && open.is_some_and(|count| count > 0)) {
            return Some(at);
        }
        let needs_none = || (at - 3..at).any(|at| matches!(code.word(at), "cross" | "natural"));
        let follows_table = || !code.is(at - 1, b',') && !matches!(previous, "from" | "as" | "on");
        match word {
            _ if code.is(at, b'(') => joins.push(None),
            _ if code.is(at, b')') => drop(joins.pop()),
            _ if ends_from => *open = None,
            "from" if previous != "distinct" => *open = open.or(Some(0)),
            "join" if follows_table() && !needs_none() => *open = open.map(|count| count + 1),
            "on" | "using" => *open = open.map(|count| count.saturating_sub(1)),
            _ => {}
        }
    }
    None
}
