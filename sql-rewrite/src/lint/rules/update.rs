//! `UPDATE ... FROM` in which a row can match more than once.

use std::collections::BTreeSet;

use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::joins::Sources;
use crate::lint::query::{Clause, Verb};
use crate::lint::source::Origin;
use crate::lint::statement::Statement;

pub static AMBIGUOUS: Rule = Rule {
    name: "ambiguous-update",
    severity: Severity::Warning,
    summary: "`UPDATE ... FROM` takes a value from a join that may match a row twice",
    reason: "PostgreSQL then uses whichever match it meets first. The rule is quiet if the join is on \
        a key that the files define, or on the `GROUP BY` of a subquery, or if no value comes from it.",
    help: "Join on a unique key, or reduce the matches to one with GROUP BY.",
    bad: "UPDATE accounts a SET balance = e.amount FROM events e WHERE e.account = a.id;",
    good: Some(
        "UPDATE accounts a SET balance = e.amount\n\
        FROM (SELECT account, sum(amount) AS amount FROM events GROUP BY account) e\n\
        WHERE e.account = a.id;",
    ),
};

/// The table that is updated.
const TARGET: Sources = 1;

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    for (index, query) in statement.each_query().filter(|(_, query)| query.verb == Verb::Update) {
        let Some(from) = query.clause(Clause::From) else { continue };
        let open = used_sources(statement, index) & !statement.determined(index, TARGET, 0);
        let Some(source) = statement.sources(index).get(open.trailing_zeros() as usize) else {
            continue;
        };
        let what = match code.name(source.alias) {
            "" => "this subquery".into(),
            name => format!("`{name}`"),
        };
        let message = format!("a row may match more than one row of {what}");
        let name_end = code.after(source.at + usize::from(source.origin == Origin::Function));
        let end = name_end.max(source.alias + 1);
        hits.push(statement.hit(&AMBIGUOUS, from.start - 1..end, message));
    }
}

/// The sources that the new values, or what is returned, may come from.
fn used_sources(statement: &Statement, index: usize) -> Sources {
    let (code, query) = (statement.code, statement.query(index));
    let assignments = || code.list(query.clause(Clause::Set).unwrap_or_default());
    let assigned: BTreeSet<&str> = assignments().map(|item| code.name(item.start)).collect();
    let mentions = |at: usize| {
        let is_assigned = |at| assigned.contains(code.name(at)) && !code.is(at + 1, b'.');
        statement.mentions(index, at..code.after(at), 0, is_assigned)
    };
    let values = assignments().flat_map(|item| code.level(code.after(item.start)..item.end));
    let returned = query.clause(Clause::Targets).unwrap_or_default();
    if code.list(returned.clone()).any(|item| code.is(item.start, b'*')) {
        return statement.all_sources(index);
    }
    // A bare name in RETURNING is nearly always the table's own.
    let returned = code.level(returned).filter(|&at| code.is(at + 1, b'.'));
    values.chain(returned).fold(0, |all, at| all | mentions(at))
}
