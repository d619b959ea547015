//! `LIMIT`, `OFFSET` and `FETCH FIRST` without an order.

use std::ops::Range;

use super::chance::skips_locked;
use crate::lexer::Class;
use crate::lint::code::Code;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::{Clause, Usage, Verb};
use crate::lint::segment::Place;
use crate::lint::statement::Statement;

pub static UNORDERED: Rule = Rule {
    name: "unordered-limit",
    severity: Severity::Warning,
    summary: "`LIMIT`, `OFFSET` or `FETCH FIRST` has no `ORDER BY`",
    reason: "At the top of a query the proxy picks an order, so the rows are merely arbitrary. \
        Anywhere else, replicas can pick different rows. The rule is quiet where only the number of \
        rows matters, where a key allows one row at most, and in a client's `SKIP LOCKED` query.",
    help: "Add an ORDER BY that ends in a unique key.",
    bad: "DELETE FROM events WHERE id IN (SELECT id FROM events LIMIT 100);",
    good: Some("DELETE FROM events WHERE id IN (SELECT id FROM events ORDER BY id LIMIT 100);"),
};

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    for (index, query) in statement.each_query() {
        let is = |clause, values: &[&str]| {
            query.clause(clause).is_some_and(|count| is_one_of(code, count, values))
        };
        let cuts = [Clause::Limit, Clause::Fetch, Clause::Offset].into_iter();
        let mut cuts = cuts.filter(|&clause| !is(clause, &["all", "null", "0"]));
        let Some(first) = cuts.find_map(|clause| query.clause(clause)) else { continue };
        let is_quiet = is(Clause::Limit, &["0"])
            || query.writes()
            || (statement.place == Place::Client && skips_locked(statement, index).is_some())
            || statement.has_settled_order(index, 0)
            || only_number_matters(statement, index);
        if !is_quiet {
            let keyword = code.word(first.start - 1).to_ascii_uppercase();
            let message = format!("{keyword} without ORDER BY picks arbitrary rows");
            hits.push(statement.hit(&UNORDERED, first.start - 1..first.end, message));
        }
    }
}

/// Whether `count` is one of `values`, perhaps with `ROWS` after it.
fn is_one_of(code: &Code, count: Range<usize>, values: &[&str]) -> bool {
    let unit = usize::from(matches!(code.word(count.start + 1), "row" | "rows"));
    let text = code.source(count.start..count.start + 1);
    count.len() == 1 + unit && values.iter().any(|value| text.eq_ignore_ascii_case(value))
}

/// Whether any rows of the query would do as well as any others.
pub fn only_number_matters(statement: &Statement, index: usize) -> bool {
    let query = statement.query(index);
    let passes_on = |parent: usize| {
        let outer = statement.query(parent);
        let filters =
            [Clause::Where, Clause::GroupBy, Clause::Having].map(|clause| outer.has(clause));
        match query.usage {
            Usage::Operand => !outer.subtracts && outer.usage == Usage::Exists,
            Usage::Source => {
                statement.sources(parent).len() == 1
                    && filters == [false; 3]
                    && is_blind(statement, parent)
            }
            _ => false,
        }
    };
    is_blind(statement, index) || query.parent.is_some_and(passes_on)
}

/// Whether the query's result says nothing about which rows it read.
fn is_blind(statement: &Statement, index: usize) -> bool {
    let (code, query) = (statement.code, statement.query(index));
    let is_own = |alias| statement.sources(index).iter().any(|own| code.name(own.alias) == alias);
    let is_count = |at| code.name(at) == "count" && code.is(at + 2, b'*');
    let shows_row = |at: usize| match code.class(at) {
        Class::Symbol(b'(' | b'[') => !is_count(at - 1),
        _ if query.usage == Usage::Discarded => false,
        Class::Symbol(b'*') => !code.is(at - 1, b'.'),
        _ if code.is(at + 1, b'.') => is_own(code.name(at)),
        _ if matches!(code.class(at - 1), Class::Cast | Class::Symbol(b'.')) => false,
        _ => code.is_identifier(at) && !is_count(at),
    };
    let is_plain =
        query.verb == Verb::Select && query.has(Clause::Targets) && !query.has(Clause::GroupBy);
    let shows_rows = || {
        statement
            .targets(index)
            .into_iter()
            .flat_map(|target| code.level(target.expression))
            .any(shows_row)
    };
    query.usage == Usage::Exists
        || (is_plain && *statement.memos[index].is_blind.get_or_init(|| !shows_rows()))
}
