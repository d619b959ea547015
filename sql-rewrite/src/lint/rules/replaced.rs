//! What would differ between replicas, but that pgbft makes the same.

use crate::clock::Keyword;
use crate::lexer::Class;
use crate::lint::code::Code;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::segment::Place;
use crate::lint::statement::Statement;
use crate::vocabulary::{self, Input};

pub static CLOCK: Rule = Rule {
    name: "clock",
    severity: Severity::Note,
    summary: "The statement reads the clock",
    reason: "Every replica uses the proxy's. It does not advance within a statement.",
    help: "Nothing needs to change.",
    bad: "INSERT INTO events (at) VALUES (now()), (CURRENT_TIMESTAMP), ('today'::date);",
    good: None,
};

pub static RANDOM: Rule = Rule {
    name: "random-value",
    severity: Severity::Note,
    summary: "The statement draws a random value",
    reason: "Every replica draws from the same seed, which the proxy picks for each transaction.",
    help: "Nothing needs to change.",
    bad: "INSERT INTO events (amount, body) VALUES (random(), gen_random_uuid());",
    good: None,
};

pub static SEQUENCE: Rule = Rule {
    name: "sequence",
    severity: Severity::Note,
    summary: "The statement uses a sequence",
    reason: "The coordinator draws its values, and the other replicas check them.",
    help: "Nothing needs to change.",
    bad: "CREATE TABLE tickets (id serial);\nINSERT INTO tickets VALUES (DEFAULT), (nextval('tickets_id_seq'));",
    good: None,
};

pub static RULES: [&Rule; 3] = [&CLOCK, &RANDOM, &SEQUENCE];

const READS_CLOCK: &str = "pgbft gives every replica the proxy's clock";
const DRAWS: &str = "pgbft gives every replica the same random value";
const COUNTS: &str = "pgbft gives every replica the coordinator's sequence values";

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let code = statement.code;
    for call in &statement.calls {
        let (rule, message) = match vocabulary::input(call.name.as_bytes()) {
            Some(Input::Clock) if call.built_in => (&CLOCK, READS_CLOCK),
            Some(Input::Sequence) if call.built_in => (&SEQUENCE, COUNTS),
            // Extensions put theirs in any schema.
            Some(Input::Seed) if call.built_in || call.name != "random" => (&RANDOM, DRAWS),
            _ => continue,
        };
        hits.push(statement.hit(rule, statement.call_tokens(call), message));
    }
    let defines = matches!(statement.verb(), "create" | "alter");
    for at in statement.tokens.clone() {
        let (word, previous) = (code.word(at), code.word(at - 1));
        let is_keyword = Keyword::named(word.as_bytes()).is_some() && previous != "as";
        if statement.place != Place::Dynamic && (is_keyword || is_clock_literal(code, at)) {
            hits.push(statement.hit(&CLOCK, at..at + 1, READS_CLOCK));
        }
        let is_serial = matches!(
            word,
            "serial" | "bigserial" | "smallserial" | "serial2" | "serial4" | "serial8"
        ) && code.is_identifier(at - 1)
            && !matches!(
                previous,
                "add" | "drop" | "alter" | "rename" | "exists" | "index" | "view"
            );
        let is_identity = word == "identity" && previous == "as";
        if defines && (is_serial || is_identity) && statement.queries.owner(at).is_none() {
            hits.push(statement.hit(&SEQUENCE, at..at + 1, COUNTS));
        }
    }
}

/// `'now'::timestamp`, `CAST('now' AS date)`, `date 'today'` and the like.
fn is_clock_literal(code: &Code, at: usize) -> bool {
    let is_type = |at| {
        matches!(code.name(at), "date" | "time" | "timetz" | "timestamp" | "timestamptz" | "zone")
    };
    let is_cast = code.class(at + 1) == Class::Cast || code.word(at + 1) == "as";
    code.is_string(at)
        && (is_type(at - 1) || (is_cast && is_type(code.last_part(at + 2))))
        && matches!(
            code.short_string(at).as_deref(),
            Some("now" | "today" | "tomorrow" | "yesterday")
        )
        && !code.has_phrase(at - 3, &["at", "time", "zone"])
}
