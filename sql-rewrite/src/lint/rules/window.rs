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

/// How many named windows are looked through, and how many may build on each other.
const NAMES_MAX: usize = 64;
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
                let mut named = code.list(named).take(NAMES_MAX);
                let Some(item) = named.find(|item| code.name(item.start) == code.name(at)) else {
                    break;
                };
                at = item.start + 2;
            }
            let definition = code.inside(at);
            window.is_ordered |= code.find(definition.clone(), "order").is_some();
            window.counts_rows |= code.level(definition.clone()).any(|at| {
                let is_whole = code
                    .has_phrase(at + 1, &["between", "unbounded", "preceding", "and", "unbounded"]);
                code.word(at) == "rows" && code.word(at - 1) != "by" && !is_whole
            });
            at = definition.start;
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
