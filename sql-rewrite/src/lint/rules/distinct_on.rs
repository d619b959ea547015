//! `DISTINCT ON` without an order inside each group.

use std::ops::Range;

use super::limit::only_number_matters;
use crate::lint::expression::{is_constant, is_same, sort_key};
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::Clause;
use crate::lint::statement::Statement;

pub static UNORDERED: Rule = Rule {
    name: "unordered-distinct-on",
    severity: Severity::Warning,
    summary: "`DISTINCT ON` keeps the first row of each group, and nothing says which is first",
    reason: "An `ORDER BY` of the same expressions orders only the groups.",
    help: "Order by the DISTINCT ON expressions, and then by a unique key.",
    bad: "SELECT DISTINCT ON (account) account, amount FROM events;",
    good: Some(
        "SELECT DISTINCT ON (account) account, amount FROM events ORDER BY account, id DESC;",
    ),
};

const KEYS_MAX: usize = 64;

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    for (index, query) in statement.each_query() {
        let Some(list) = query.clause(Clause::DistinctOn) else { continue };
        let targets = statement.targets(index);
        let keys = code.list(list.clone()).take(KEYS_MAX);
        let keys: Vec<_> = keys.map(|key| statement.resolve(key, &targets)).collect();
        let is_key =
            |item: Range<usize>| keys.iter().any(|key| is_same(code, key.clone(), item.clone()));
        let mut order =
            code.list(query.clause(Clause::OrderBy).unwrap_or_default()).take(KEYS_MAX + 1);
        let is_unique =
            |key: &Range<usize>| match (statement.sources(index), code.column(key.clone())) {
                ([only], Some(at)) => statement.relation(only, 0).is_unique(code.name(at)),
                _ => false,
            };
        let is_quiet = order.any(|item| !is_key(statement.resolve(sort_key(code, item), &targets)))
            || targets
                .iter()
                .map(|target| target.expression.clone())
                .all(|item| is_constant(code, item.clone()) || is_key(item))
            || keys.iter().any(is_unique)
            || statement.has_ordered_input(index, 0)
            || only_number_matters(statement, index);
        if !is_quiet {
            let message = "DISTINCT ON keeps an arbitrary row of each group";
            hits.push(statement.hit(&UNORDERED, list.start - 3..list.end + 1, message));
        }
    }
}
