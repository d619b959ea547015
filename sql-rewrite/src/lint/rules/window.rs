//! Window functions that count or pick rows in a window without an order.

use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::{Clause, Usage, window_of};
use crate::lint::statement::{Call, Statement};
use crate::vocabulary::{self, Function};

pub static UNORDERED: Rule = Rule {
    name: "unordered-window",
    severity: Severity::Warning,
    summary: "A window function depends on the order of a window that has no `ORDER BY`",
    reason: "This covers `row_number`, `ntile`, `lag`, `lead`, `first_value` and its kin, aggregates \
        that collect their input, and any aggregate over a `ROWS` frame. `count(*) OVER ()` and \
        `rank() OVER ()` do not depend on it.",
    help: "Give the window an ORDER BY that ends in a unique key.",
    bad: "SELECT id, row_number() OVER (PARTITION BY account) FROM events;",
    good: Some("SELECT id, row_number() OVER (PARTITION BY account ORDER BY id) FROM events;"),
};

/// Many calls can share a window, so only this many tokens of it, and of the list that names it,
/// are read for each.
const TOKENS_MAX: usize = 256;
/// How many named windows may build on each other.
const BASES_MAX: usize = 8;

#[derive(Default)]
pub struct Window {
    pub is_ordered: bool,
    /// Its frame is some of the partition's rows, by their number.
    counts_rows: bool,
    /// Just past it, in the call.
    end: usize,
}

impl Window {
    pub fn of(statement: &Statement, query: usize, call: &Call) -> Option<Self> {
        let code = statement.code;
        let mut at = window_of(code, call.open())?;
        let mut window = Self { end: code.after(at), ..Self::default() };
        for _ in 0..BASES_MAX {
            if !code.is(at, b'(') {
                let named = statement.query(query).clause(Clause::Window).unwrap_or_default();
                let is_it =
                    |&name: &usize| code.name(name) == code.name(at) && code.is(name + 2, b'(');
                let Some(name) = code.level(named).take(TOKENS_MAX).find(is_it) else { break };
                at = name + 2;
            }
            let definition = || code.level(code.inside(at)).take(TOKENS_MAX);
            window.is_ordered |= definition().any(|at| code.word(at) == "order");
            window.counts_rows |= definition().any(|at| {
                let is_whole = code
                    .has_phrase(at + 1, &["between", "unbounded", "preceding", "and", "unbounded"]);
                code.word(at) == "rows" && code.word(at - 1) != "by" && !is_whole
            });
            at += 1;
            if !code.is_identifier(at) {
                break;
            }
        }
        Some(window)
    }
}

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    for call in &statement.calls {
        let Some((query, _)) = statement.queries.owner(call.at) else { continue };
        let Some(window) = Window::of(statement, query, call) else { continue };
        let is_sensitive = match call.name {
            "row_number" | "ntile" | "lag" | "lead" | "first_value" | "last_value"
            | "nth_value" => true,
            "rank" | "dense_rank" | "percent_rank" | "cume_dist" => false,
            name => {
                window.counts_rows
                    || vocabulary::function(name.as_bytes()) == Some(Function::Collects)
            }
        };
        if is_sensitive
            && !window.is_ordered
            && statement.query(query).usage != Usage::Exists
            && !statement.has_ordered_input(query, 0)
        {
            let message =
                format!("`{}` over a window without ORDER BY depends on row order", call.name);
            hits.push(statement.hit(
                &UNORDERED,
                statement.call_tokens(call).start..window.end,
                message,
            ));
        }
    }
}
