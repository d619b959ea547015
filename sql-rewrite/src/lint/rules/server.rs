//! Values that belong to one server. The proxy serves a plain read of them from the coordinator,
//! and cannot verify any other use.

use std::ops::Range;

use super::system_column;
use crate::lexer::Class;
use crate::lint::code::Code;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::query::{Clause, Usage, Verb};
use crate::lint::segment::Place;
use crate::lint::source::Origin;
use crate::lint::statement::Statement;
use crate::vocabulary::{self, Function, Variation};

pub static VALUE: Rule = Rule {
    name: "server-value",
    severity: Severity::Error,
    summary: "A value that differs between servers is stored, or mixed with your data",
    reason: "Replicas then disagree, and the transaction is refused. This covers process and \
        transaction ids, addresses, paths, WAL positions and OIDs. In a default, a view or a \
        function, it is the statement that uses the value that is refused.",
    help: "Read the value in a statement of its own, and pass it as a parameter.",
    bad: "INSERT INTO events (body) VALUES ('process ' || pg_backend_pid());",
    good: Some("SELECT pg_backend_pid();\nINSERT INTO events (body) VALUES ('process ' || 4711);"),
};

pub static STATISTICS: Rule = Rule {
    name: "server-statistics",
    severity: Severity::Error,
    summary: "A size or a statistic of one server is stored, or mixed with your data",
    reason: "Each replica vacuums, plans and counts for itself. This covers `pg_relation_size` and \
        its kin, `pg_stat_*`, `pg_locks`, and estimates such as `reltuples`.",
    help: "Read the figure in a statement of its own, and pass it as a parameter.",
    bad: "INSERT INTO events (amount) VALUES (pg_total_relation_size('accounts'));",
    good: Some(
        "SELECT pg_total_relation_size('accounts');\nINSERT INTO events (amount) VALUES (8192);",
    ),
};

pub static DEPENDENT: Rule = Rule {
    name: "server-dependent",
    severity: Severity::Warning,
    summary: "The statement works only while the replicas happen to be alike",
    reason: "It stores `version()` or a server's setting, or asks whether a statistics view has a \
        row. Those agree until one replica is upgraded, tuned or busy.",
    help: "Read the value in a statement of its own, and pass it as a parameter.",
    bad: "INSERT INTO events (body) VALUES (version());",
    good: Some("SELECT version();\nINSERT INTO events (body) VALUES ('PostgreSQL 15');"),
};

pub static UNVERIFIED_READ: Rule = Rule {
    name: "unverified-read",
    severity: Severity::Note,
    summary: "The statement reads facts about one server, and none of your tables",
    reason: "Where replicas differ on it, the proxy serves the coordinator's answer.",
    help: "Nothing needs to change, unless you rely on this answer being verified.",
    bad: "SELECT pid, state FROM pg_stat_activity;",
    good: None,
};

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let mut facts = Vec::new();
    calls(statement, &mut facts);
    views(statement, &mut facts);
    system_column::check(statement, &mut facts);
    catalog_columns(statement, &mut facts);
    if facts.is_empty() {
        return;
    }
    if !is_served(statement) {
        return hits.append(&mut facts);
    }
    let message = "this belongs to one server, so the answer may be the coordinator's alone";
    hits.extend(facts.into_iter().map(|fact| Hit::new(&UNVERIFIED_READ, fact.span, message)));
}

/// Whether it is a client's read that touches no table or function of a user's.
fn is_served(statement: &Statement) -> bool {
    let reads = matches!(
        statement.verb(),
        "" | "select" | "values" | "table" | "with" | "copy" | "prepare" | "declare" | "explain"
    );
    let stores = statement.each_query().any(|(_, query)| query.writes() || query.has(Clause::Into));
    let reads_table = statement.each_query().any(|(query, _)| {
        let mut sources = statement.sources(query).iter();
        sources.any(|source| source.origin == Origin::Table && !statement.is_catalog(source))
    });
    let calls_out = statement.calls.iter().any(|call| {
        let is_own = call.built_in || statement.code.qualifier(call.at) == "information_schema";
        let writes = vocabulary::function(call.name.as_bytes()) == Some(Function::Writes);
        !is_own
            || statement.schema.has_function(call.name)
            || (writes && !call.name.contains("advisory"))
    });
    statement.place == Place::Client
        && reads
        && !stores
        && (statement.verb() == "explain" || !(reads_table || calls_out))
}

/// Whether the value at `at` goes into a row or a definition, and does not merely steer code.
fn is_kept(statement: &Statement, at: usize) -> bool {
    match statement.queries.owner(at) {
        None => matches!(statement.verb(), "create" | "alter" | "call"),
        Some((query, _)) => {
            statement.place == Place::Client
                || statement.scopes(query).any(|query| statement.query(query).writes())
        }
    }
}

fn fact(
    statement: &Statement,
    variation: Variation,
    tokens: Range<usize>,
    name: &str,
) -> Option<Hit> {
    let (rule, message) = match variation {
        Variation::Identity => (&VALUE, format!("`{name}` differs between servers")),
        Variation::Statistic => (&STATISTICS, format!("`{name}` describes one server")),
        Variation::Configuration if is_kept(statement, tokens.start) => {
            (&DEPENDENT, format!("`{name}` can come to differ between servers"))
        }
        Variation::Configuration | Variation::Lookup => return None,
    };
    Some(statement.hit(rule, tokens, message))
}

fn calls(statement: &Statement, facts: &mut Vec<Hit>) {
    let code = statement.code;
    for call in statement.calls.iter().filter(|call| call.built_in) {
        let (tokens, name) = (statement.call_tokens(call), call.name.as_bytes());
        let is_discarded =
            statement.verb() == "perform" && tokens.len() + 1 == statement.tokens.len();
        if is_discarded || system_column::matches_transactions(code, tokens.clone()) {
            continue;
        }
        if let Some(variation) = vocabulary::function_variation(name) {
            let is_namesake = call.name == "version" && !code.inside(call.open()).is_empty();
            let name = format!("{}()", call.name);
            facts.extend(fact(statement, variation, tokens, &name).filter(|_| !is_namesake));
        } else if vocabulary::function(name) == Some(Function::Setting)
            && let Some(setting) = code.short_string(call.open() + 1)
            && let Some(variation) = vocabulary::setting_variation(setting.as_bytes())
        {
            facts.extend(fact(statement, variation, tokens, &setting));
        }
    }
}

fn views(statement: &Statement, facts: &mut Vec<Hit>) {
    let code = statement.code;
    for (index, query) in statement.each_query() {
        for source in statement.sources(index).iter().filter(|source| statement.is_catalog(source))
        {
            let (name, tokens) = (code.name(source.at), code.qualified(source.at));
            let Some(variation) = vocabulary::view_variation(name.as_bytes()) else { continue };
            let is_name =
                |range| code.column(range).is_some_and(|at| code.name(at).ends_with("name"));
            let targets = statement.targets(index);
            let shows_no_figure = matches!(query.usage, Usage::Exists | Usage::Discarded)
                || (!targets.is_empty()
                    && targets.into_iter().all(|target| is_name(target.expression)));
            if variation == Variation::Statistic && shows_no_figure {
                let message = format!("the rows of `{name}` can differ between servers");
                facts.push(statement.hit(&DEPENDENT, tokens, message));
            } else {
                facts.extend(fact(statement, variation, tokens, name));
            }
        }
    }
}

/// OIDs and estimates that are returned or stored as they are. As a way to look things up, an OID
/// is harmless.
fn catalog_columns(statement: &Statement, facts: &mut Vec<Hit>) {
    let code = statement.code;
    for (index, query) in statement.each_query() {
        if query.writes() || !system_column::is_result(statement, index) {
            continue;
        }
        let (sources, list) =
            (statement.sources(index), query.clause(Clause::Targets).unwrap_or_default());
        let rows = code.list(list.clone()).map(|row| code.inside(row.start));
        let rows = rows.filter(|_| query.verb == Verb::Values).chain([list]);
        for item in
            rows.flat_map(|row| code.list(row)).filter(|item| is_oid_of_table(code, item.start))
        {
            let tokens = item.start..item.start + 5;
            facts.push(statement.hit(&VALUE, tokens, "an OID differs between servers"));
        }
        if !sources.iter().any(|source| statement.is_catalog(source)) {
            continue;
        }
        for target in statement.targets(index) {
            let Some(at) = code.column(target.expression.clone()) else { continue };
            let is_catalogs = match statement.source_of(index, at, 0) {
                Some(source) => statement.is_catalog(&sources[source]),
                None => {
                    code.name(at) == "oid"
                        || sources.iter().all(|source| statement.is_catalog(source))
                }
            };
            let name = code.name(at);
            if is_catalogs && name != "xmin" && vocabulary::is_server_column(name.as_bytes()) {
                let is_estimate = matches!(name, "reltuples" | "relpages" | "relallvisible");
                let variation =
                    if is_estimate { Variation::Statistic } else { Variation::Identity };
                facts.extend(fact(statement, variation, target.expression, name));
            }
        }
    }
}

/// `'name'::regclass::oid`, or the same with an integer.
fn is_oid_of_table(code: &Code, at: usize) -> bool {
    code.class(at + 1) == Class::Cast
        && !code.source(at..at + 1).starts_with("'pg_")
        && code.name(at + 2) == "regclass"
        && code.class(at + 3) == Class::Cast
        && matches!(code.name(at + 4), "oid" | "int" | "integer" | "int4" | "int8" | "bigint")
        && !matches!(code.class(at + 5), Class::Symbol(b'=' | b'<' | b'>' | b'!'))
}
