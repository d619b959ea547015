//! Aggregates whose result shows the order of their input.

use super::window::Window;
use crate::lint::code::Code;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::{Clause, Usage};
use crate::lint::statement::{Call, Statement};
use crate::vocabulary::{self, Function};

pub static UNORDERED: Rule = Rule {
    name: "unordered-aggregate",
    severity: Severity::Warning,
    summary: "`array_agg`, `string_agg`, `json_agg`, one of their kin or `ARRAY(SELECT ...)` has no order",
    reason: "The result shows the order in which each replica read the rows. The rule is quiet with \
        `DISTINCT`, over an ordered subquery or `unnest`, and inside `ANY` or `cardinality`.",
    help: "Put an ORDER BY inside the parentheses.",
    bad: "SELECT string_agg(owner, ', ') FROM accounts;",
    good: Some("SELECT string_agg(owner, ', ' ORDER BY owner) FROM accounts;"),
};

pub static FLOAT_SUM: Rule = Rule {
    name: "float-sum",
    severity: Severity::Warning,
    summary: "`sum`, `avg` or a statistical aggregate adds up `real` or `double precision` values",
    reason: "Rounding makes the last digits depend on the order of the rows. The type comes from a \
        cast, or from a definition in any of the files.",
    help: "Cast the values to numeric, or put an ORDER BY inside the parentheses.",
    bad: "SELECT sum(score) FROM accounts;",
    good: Some("SELECT sum(score::numeric) FROM accounts;"),
};

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    for call in &statement.calls {
        let Some((query, clause)) = statement.queries.owner(call.at) else { continue };
        let (name, tokens) = (call.name, statement.call_tokens(call));
        let collects = vocabulary::function(name.as_bytes()) == Some(Function::Collects);
        if !(collects || vocabulary::adds_up(name.as_bytes())) {
            continue;
        }
        let (arguments, window) = (code.inside(call.open()), Window::of(statement, query, call));
        let is_sorted = code.word(arguments.start) == "distinct"
            || code.find(arguments.clone(), "order").is_some()
            || window.as_ref().is_some_and(|window| window.is_ordered || collects);
        let is_unread = statement.query(query).usage == Usage::Exists && clause == Clause::Targets;
        let (rule, message) = match collects {
            _ if is_sorted || is_unread => continue,
            true if is_used_as_set(code, tokens.start)
                || has_unique_keys(statement, query, call) =>
            {
                continue;
            }
            true => (&UNORDERED, format!("`{name}` without ORDER BY shows the order of its rows")),
            false if statement.is_float(query, arguments, 0) => {
                (&FLOAT_SUM, format!("`{name}` of floating-point values depends on row order"))
            }
            false => continue,
        };
        if !statement.has_ordered_input(query, 0) {
            hits.push(statement.hit(rule, tokens, message));
        }
    }
    for (index, query) in statement.each_query() {
        if let (Usage::Array, Some(open)) = (query.usage, query.open)
            && !is_used_as_set(code, open - 1)
            && !statement.has_settled_order(index, 0)
        {
            let message = "ARRAY of a query without ORDER BY shows the order of its rows";
            hits.push(statement.hit(&UNORDERED, open - 1..code.after(open), message));
        }
    }
}

/// Whether the array that starts at `at` is only searched or measured.
fn is_used_as_set(code: &Code, at: usize) -> bool {
    let is_containment = |at| matches!(code.source(at..at + 2), "@>" | "<@" | "&&");
    let is_argument = code.is(at - 1, b'(')
        && matches!(code.name(at - 2), "any" | "all" | "some" | "cardinality" | "array_length");
    is_argument || is_containment(at - 2) || is_containment(code.after(code.last_part(at) + 1))
}

/// A `jsonb` object sorts its keys, so order decides only between equal ones.
fn has_unique_keys(statement: &Statement, query: usize, call: &Call) -> bool {
    let code = statement.code;
    let key = code.list(code.inside(call.open())).next().and_then(|key| code.column(key));
    match (call.name, statement.sources(query), key) {
        ("jsonb_object_agg", [only], Some(key)) => {
            statement.relation(only, 0).is_unique(code.name(key))
        }
        _ => false,
    }
}
