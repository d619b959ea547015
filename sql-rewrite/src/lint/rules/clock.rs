//! Readings of the clock that the proxy cannot see, and so cannot replace.

use crate::lexer::Class;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::{Clause, Verb};
use crate::lint::relation::Type;
use crate::lint::segment::Place;
use crate::lint::statement::Statement;

pub static UNREPLACED: Rule = Rule {
    name: "unreplaced-clock",
    severity: Severity::Error,
    summary: "Each replica would store the time of its own clock",
    reason: "The proxy replaces the clock where the text shows it, and asks about a bare `'now'` in \
        a client's own query. It cannot in a default or a routine, or for `CURRENT_TIMESTAMP` inside \
        the string of an `EXECUTE`.",
    help: "Write now() instead.",
    bad: "CREATE TABLE logins (at timestamptz DEFAULT 'now');",
    good: Some("CREATE TABLE logins (at timestamptz DEFAULT now());"),
};

/// How far back a default's column type, or a value's row, is looked for.
const REACH: usize = 256;

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    let is_asked_about = statement.place == Place::Client
        && matches!(statement.verb(), "insert" | "update" | "merge" | "with");
    for at in statement.tokens.clone() {
        let is_now = !is_asked_about
            && code.is_string(at)
            && code.source(at..at + 1).eq_ignore_ascii_case("'now'")
            && code.class(at + 1) != Class::Cast;
        let is_keyword = statement.place == Place::Dynamic
            && matches!(
                code.word(at),
                "current_timestamp" | "current_time" | "localtimestamp" | "localtime"
            );
        if (is_now && stored_type(statement, at) == Some(Type::Moment))
            || (is_keyword && is_stored(statement, at))
        {
            let message = format!("`{}` here is each server's own clock", code.source(at..at + 1));
            hits.push(statement.hit(&UNREPLACED, at..at + 1, message));
        }
    }
}

fn is_stored(statement: &Statement, at: usize) -> bool {
    match statement.queries.owner(at) {
        Some((query, Clause::Set | Clause::Targets)) => {
            statement.scopes(query).any(|query| statement.query(query).writes())
        }
        Some(_) => false,
        None => statement.code.word(at - 1) == "default",
    }
}

/// The type of the column that the literal at `at` is the whole value of.
fn stored_type(statement: &Statement, at: usize) -> Option<Type> {
    let code = statement.code;
    let earlier = std::iter::successors(Some(at - 1), |&at| Some(code.partner(at).min(at) - 1));
    let mut earlier = earlier.take_while(|&at| at >= statement.tokens.start).take(REACH);
    let Some((query, clause)) = statement.queries.owner(at) else {
        (code.word(at - 1) == "default").then_some(())?;
        let mut definition = earlier.take_while(|&at| !code.is(at, b',') && !code.is(at, b'('));
        return definition.find_map(|at| Type::named(code, at).filter(|_| code.is_name(at - 1)));
    };
    if clause == Clause::Set && code.is(at - 1, b'=') {
        return Some(statement.column(query, at - 2, 0)?.kind);
    }
    let insert =
        statement.query(query).parent.filter(|_| statement.query(query).verb == Verb::Values)?;
    let written = statement.query(insert).clause(Clause::Written)?;
    let row = earlier.find(|&at| code.is(at, b'('))?;
    let is_row =
        code.word(row - 1) == "values" || (code.is(row - 1, b',') && code.is(row - 2, b')'));
    let index = code
        .list(code.inside(row))
        .take(REACH)
        .position(|item| item == (at..at + 1))
        .filter(|_| is_row)?;
    let table = statement.relation(statement.sources(insert).first()?, 0);
    let column = match code.level(written).find(|&at| code.is(at, b'(')) {
        Some(list) => table.column(code.names_in(list).nth(index)?),
        None => table.columns.get(index).filter(|_| table.complete),
    };
    Some(column?.kind)
}
