//! Chance that the record's seed does not settle.

use std::ops::Range;

use super::limit::only_number_matters;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::Clause;
use crate::lint::segment::Place;
use crate::lint::statement::Statement;
use crate::vocabulary::{self, Input};

pub static UNSEEDED: Rule = Rule {
    name: "unseeded-random",
    severity: Severity::Error,
    summary: "An extension's function draws on the server's own source of chance",
    reason: "pgbft seeds uuid-ossp, `gen_random_bytes` and `gen_salt`, but not pgcrypto's PGP \
        encryption.",
    help: "Encrypt the value in the client, or with encrypt_iv() and gen_random_bytes().",
    bad: "CREATE EXTENSION IF NOT EXISTS pgcrypto;\n\
        INSERT INTO events (body) VALUES (pgp_sym_encrypt('paid', 'key'));",
    good: Some(
        "CREATE EXTENSION IF NOT EXISTS pgcrypto;\n\
        INSERT INTO events (body)\n\
        SELECT iv || encrypt_iv('paid', 'key', iv, 'aes') FROM gen_random_bytes(16) iv;",
    ),
};

pub static TABLESAMPLE: Rule = Rule {
    name: "tablesample",
    severity: Severity::Warning,
    summary: "`TABLESAMPLE` picks rows by where they are stored",
    reason: "That differs between replicas, even with `REPEATABLE`.",
    help: "Filter on a hash of the key.",
    bad: "SELECT id FROM events TABLESAMPLE BERNOULLI (10);",
    good: Some("SELECT id FROM events WHERE hashint4(id) % 10 = 0;"),
};

pub static RANDOM_ORDER: Rule = Rule {
    name: "random-order",
    severity: Severity::Warning,
    summary: "Rows are sorted by a random value",
    reason: "Replicas draw the same values, but hand them to rows in the order in which they read them.",
    help: "Draw one value, and sort by its hash with the key.",
    bad: "SELECT id FROM accounts ORDER BY random() LIMIT 1;",
    good: Some("SELECT id FROM accounts ORDER BY md5(id || (SELECT random()::text)) LIMIT 1;"),
};

pub static SKIP_LOCKED: Rule = Rule {
    name: "skip-locked",
    severity: Severity::Warning,
    summary: "`SKIP LOCKED` is inside a function, a procedure or a DO block",
    reason: "The proxy cannot see it there. Followers do not hold the coordinator's other locks, so \
        a transaction that skipped a row can fail with 40001.",
    help: "Send the SKIP LOCKED query from the client.",
    bad: "CREATE FUNCTION next_event() RETURNS int LANGUAGE sql\n\
        AS 'SELECT id FROM events ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED';",
    good: Some("SELECT id FROM events ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED;"),
};

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    for call in &statement.calls {
        let (tokens, owner) = (statement.call_tokens(call), statement.queries.owner(call.at));
        match (vocabulary::input(call.name.as_bytes()), owner) {
            (Some(Input::Unseeded), _) if !code.name(tokens.start - 2).contains("_decrypt") => {
                let message = format!("`{}()` gives each server a different value", call.name);
                hits.push(statement.hit(&UNSEEDED, tokens, message));
            }
            (Some(Input::Seed), Some((query, Clause::OrderBy)))
                if !statement.has_ordered_input(query, 0)
                    && !only_number_matters(statement, query) =>
            {
                let message = "which row gets which random value depends on row order";
                hits.push(statement.hit(&RANDOM_ORDER, tokens, message));
            }
            _ => {}
        }
    }
    for at in statement.tokens.clone().filter(|&at| code.word(at) == "tablesample") {
        let arguments = code.last_part(at + 1) + 1;
        let samples = code.is_name(at + 1)
            && code.is(arguments, b'(')
            && matches!(statement.queries.owner(at), Some((_, Clause::From)));
        if samples && !matches!(code.source(code.inside(arguments)), "0" | "100") {
            let message = "TABLESAMPLE picks different rows on each server";
            hits.push(statement.hit(&TABLESAMPLE, at..code.after(arguments), message));
        }
    }
    for (index, _) in statement.each_query().filter(|_| statement.place != Place::Client) {
        if let Some(tokens) = skips_locked(statement, index) {
            let message = "inside a routine, SKIP LOCKED can skip different rows on each server";
            hits.push(statement.hit(&SKIP_LOCKED, tokens, message));
        }
    }
}

pub fn skips_locked(statement: &Statement, query: usize) -> Option<Range<usize>> {
    let code = statement.code;
    let mut locking = code.level(statement.query(query).clause(Clause::Locking)?);
    locking.find(|&at| code.has_phrase(at, &["skip", "locked"])).map(|at| at..at + 2)
}
