//! The columns that tell where a row is stored, and which transaction wrote it.

use std::ops::Range;

use crate::lexer::Class;
use crate::lint::code::Code;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::{Clause, Usage};
use crate::lint::segment::{Form, Place};
use crate::lint::source::Origin;
use crate::lint::statement::Statement;
use crate::vocabulary;

pub static SYSTEM_COLUMN: Rule = Rule {
    name: "system-column",
    severity: Severity::Error,
    summary: "The value of `ctid`, `xmin`, `xmax`, `cmin`, `cmax` or `tableoid` is used",
    reason: "Each server has its own. The rule is quiet where the value never leaves the statement: \
        `ctid IN (SELECT ctid ...)`, `tableoid::regclass` and `RETURNING xmax = 0`.",
    help: "Use the primary key, and a version column of your own.",
    bad: "INSERT INTO events (account, body) SELECT id, xmin::text FROM accounts ORDER BY id;",
    good: Some("INSERT INTO events (account, body) SELECT id, version FROM accounts ORDER BY id;"),
};

pub static PHYSICAL_ORDER: Rule = Rule {
    name: "physical-order",
    severity: Severity::Warning,
    summary: "Rows are compared or sorted by `ctid`",
    reason: "Replicas store the same rows in different places.",
    help: "Compare or sort by a key.",
    bad: "DELETE FROM events a USING events b WHERE a.body = b.body AND a.ctid > b.ctid;",
    good: Some("DELETE FROM events a USING events b WHERE a.body = b.body AND a.id > b.id;"),
};

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    for at in statement
        .tokens
        .clone()
        .filter(|&at| vocabulary::is_system_column(code.name(at).as_bytes()))
    {
        let Some((query, clause)) = statement.queries.owner(at) else { continue };
        if !is_of_table(statement, query, clause, at) {
            continue;
        }
        let (name, tokens) = (code.name(at), code.qualified(at));
        let is_shown =
            clause == Clause::Set || (clause == Clause::Targets && is_result(statement, query));
        let rule = match name {
            "tableoid" if code.name(code.last_part(at + 2)) == "regclass" || !is_shown => continue,
            "xmax" if statement.query(query).writes() && is_compared_with_zero(code, at) => {
                continue;
            }
            "xmin" | "xmax" if matches_transactions(code, tokens.clone()) => continue,
            _ if matches!(code.word(at + 1), "is" | "isnull" | "notnull")
                && code.word(at + 2) != "distinct" =>
            {
                continue;
            }
            "ctid" => {
                let (before, after) = (tokens.start - 1, at + 1);
                let is_sign =
                    |at| matches!(code.class(at), Class::Symbol(b'<' | b'>' | b'=' | b'!'));
                let operator_end = (after..after + 2).find(|&at| !is_sign(at)).unwrap_or(after + 2);
                let operand = (operator_end..operator_end + 3).find(|&at| {
                    !code.is(at, b'(') && !matches!(code.word(at), "in" | "any" | "between")
                });
                let is_value = |at| matches!(code.class(at), Class::String(_) | Class::OtherValue);
                let has_value =
                    operand.is_some_and(is_value) || (is_sign(before) && is_value(before - 1));
                match code.source(after..operator_end) {
                    _ if has_value || is_shown => &SYSTEM_COLUMN,
                    "<" | ">" | "<=" | ">=" => &PHYSICAL_ORDER,
                    _ if code.word(before) == "by" && code.word(before - 1) == "order" => {
                        &PHYSICAL_ORDER
                    }
                    _ if matches!(code.name(before - 1), "min" | "max")
                        && code.is(before, b'(') =>
                    {
                        &PHYSICAL_ORDER
                    }
                    _ if code.class(after) == Class::Cast => &SYSTEM_COLUMN,
                    _ => continue,
                }
            }
            _ => &SYSTEM_COLUMN,
        };
        let message = match rule.severity {
            Severity::Error => format!("the system column `{name}` differs between servers"),
            _ => "this depends on where rows are stored".into(),
        };
        hits.push(statement.hit(rule, tokens, message));
    }
}

/// A view, a subquery, a label or a variable can have such a name too.
fn is_of_table(statement: &Statement, query: usize, clause: Clause, at: usize) -> bool {
    let (code, name) = (statement.code, statement.code.name(at));
    let before = code.qualified(at).start - 1;
    let is_label = code.word(before) == "as"
        || (clause == Clause::Targets
            && before > statement.query(query).start
            && (code.is_identifier(before) || code.is(before, b')'))
            && !matches!(code.word(before), "by" | "between"))
            && code.word(code.partner(before) - 1) != "on";
    let is_table = |query| {
        statement.sources(query).iter().any(|source| {
            (source.origin == Origin::Table || name == "ctid")
                && ["", code.name(source.alias)].contains(&code.qualifier(at))
        })
    };
    !is_label
        && !code.is(at + 1, b'(')
        && !code.is(at + 1, b'.')
        && !code.is(before, b'.')
        && !matches!(clause, Clause::Written | Clause::Into)
        && (name == "ctid" || statement.column(query, at, 0).is_none())
        && (matches!(code.qualifier(at), "new" | "old") || statement.scopes(query).any(is_table))
}

/// Whether the query's rows are stored or go to the client, and not just to a routine's variables.
pub fn is_result(statement: &Statement, query: usize) -> bool {
    let mut scopes = statement.scopes(query).map(|query| statement.query(query));
    let Some(whole) = scopes.find(|query| query.usage != Usage::Operand) else { return false };
    let is_returned = statement.place == Place::Client
        || (statement.form == Form::Sql
            && !whole.has(Clause::Into)
            && statement.place != Place::Dynamic)
        || statement.verb() == "return";
    whole.usage == Usage::Output && (is_returned || whole.parent.is_some())
}

fn is_compared_with_zero(code: &Code, at: usize) -> bool {
    let mut after = at + 1;
    while code.class(after) == Class::Cast {
        after += 2;
    }
    let is_zero = |at| matches!(code.source(at..at + 1), "0" | "'0'");
    matches!(code.class(after), Class::Symbol(b'=' | b'<' | b'>' | b'!'))
        && (is_zero(after + 1) || is_zero(after + 2))
}

/// Whether the transaction id in `tokens` is only tested for being equal to another.
pub fn matches_transactions(code: &Code, tokens: Range<usize>) -> bool {
    let is_id =
        |at| matches!(code.name(at), "xmin" | "xmax" | "pg_current_xact_id" | "txid_current");
    let after = tokens.end + if code.class(tokens.end) == Class::Cast { 2 } else { 0 };
    (code.is(after, b'=') && is_id(code.last_part(after + 1)))
        || (code.is(tokens.start - 1, b'=') && is_id(tokens.start - 2))
}
