//! What the proxy turns down from the text alone. [`crate::analyze`] decides, here as there.

use std::borrow::Cow;

use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::segment::{Form, Place};
use crate::lint::statement::Statement;
use crate::vocabulary::{self, Function};
use crate::{Kind, Refusal, analyze, refusal};

pub static SERVER_FILE: Rule = Rule {
    name: "server-file",
    severity: Severity::Error,
    summary: "The statement uses a file or a program on the server",
    reason: "Each replica has its own. This covers `COPY` with a path or `PROGRAM`, `pg_read_file` \
        and its kin, and membership of the roles that allow them. Inside a routine the proxy lets \
        it pass, and it fails as soon as the replicas' files differ.",
    help: "Read or write the file in the client, with COPY FROM STDIN or psql's \\copy.",
    bad: "COPY accounts TO '/var/backups/accounts.csv';",
    good: Some("COPY accounts TO STDOUT;"),
};

pub static FOREIGN_DATA: Rule = Rule {
    name: "foreign-data",
    severity: Severity::Error,
    summary: "The statement reaches another database",
    reason: "Replicas cannot verify what it answers. This covers foreign servers and tables, \
        `dblink` and subscriptions.",
    help: "Load the data into a table, through a client.",
    bad: "CREATE FOREIGN TABLE rates (currency text, rate numeric) SERVER bank;",
    good: Some("CREATE TABLE rates (currency text, rate numeric);"),
};

pub static ADMINISTRATION: Rule = Rule {
    name: "server-administration",
    severity: Severity::Error,
    summary: "The statement administers one server",
    reason: "This covers `ALTER SYSTEM`, tablespaces, `LOAD`, and `REINDEX` or `CLUSTER` of more \
        than one table.",
    help: "Configure each replica's server directly, or use a form that stays inside the database.",
    bad: "ALTER SYSTEM SET work_mem = '64MB';",
    good: Some("ALTER ROLE postgres SET work_mem = '64MB';"),
};

pub static PREPARED_TRANSACTION: Rule = Rule {
    name: "prepared-transaction",
    severity: Severity::Error,
    summary: "The statement is part of a two-phase commit",
    reason: "Only pgbft's log decides transactions.",
    help: "End the transaction with COMMIT or ROLLBACK.",
    bad: "BEGIN;\nUPDATE accounts SET balance = 0;\nPREPARE TRANSACTION 'reset';",
    good: Some("BEGIN;\nUPDATE accounts SET balance = 0;\nCOMMIT;"),
};

pub static UNSUPPORTED: Rule = Rule {
    name: "unsupported",
    severity: Severity::Error,
    summary: "pgbft refuses the statement for a reason that has no rule of its own",
    reason: "The finding has the message and the hint that a client would get.",
    help: "Follow that hint.",
    bad: "BEGIN ISOLATION LEVEL REPEATABLE READ;\nSET TRANSACTION SNAPSHOT '00000003-0000001B-1';",
    good: Some("BEGIN ISOLATION LEVEL REPEATABLE READ;\nSELECT count(*) FROM accounts;\nCOMMIT;"),
};

fn rule_of(refusal: Refusal) -> &'static Rule {
    match refusal {
        refusal::COPY_ON_SERVER | refusal::SERVER_FILE => &SERVER_FILE,
        refusal::FOREIGN_DATA | refusal::SUBSCRIPTION => &FOREIGN_DATA,
        refusal::ALTER_SYSTEM
        | refusal::TABLESPACE
        | refusal::LOAD
        | refusal::REINDEX_MANY
        | refusal::CLUSTER_MANY => &ADMINISTRATION,
        refusal::TWO_PHASE_COMMIT => &PREPARED_TRANSACTION,
        _ => &UNSUPPORTED,
    }
}

/// What the proxy takes the statement for. `None` for code in a routine that only a call in it
/// could have refused.
pub fn kind(statement: &Statement) -> Option<Kind> {
    let (code, tokens) = (statement.code, statement.tokens.clone());
    let is_query = matches!(statement.verb(), "select" | "insert" | "update" | "delete" | "with");
    if statement.form != Form::Sql || (is_query && statement.place != Place::Client) {
        return None;
    }
    let mut sql = Cow::Borrowed(code.source(tokens.clone()));
    // Hashing a password is slow by design, and one in plain ASCII is never refused.
    if matches!(code.word(tokens.start + 1), "role" | "user" | "group")
        && let Some(at) = code.find(tokens.clone(), "password").filter(|&at| code.is_string(at + 1))
        && code
            .source(at + 1..at + 2)
            .bytes()
            .all(|byte| matches!(byte, b' '..=b'~') && byte != b'\\')
    {
        let (before, after) = (code.source(tokens.start..at + 1), code.source(at + 2..tokens.end));
        sql = format!("{before} '' {after}").into();
    }
    Some(analyze(sql.as_bytes(), code.dialect).kind)
}

pub fn check(statement: &Statement, kind: Option<&Kind>, hits: &mut Vec<Hit>) {
    let refused = match kind {
        // In a routine, each replica loads the library for itself.
        Some(Kind::Refused(refusal::LOAD)) if statement.place != Place::Client => return,
        Some(Kind::Refused(refusal)) => Some(*refusal),
        Some(_) => return,
        None => None,
    };
    let (code, before) = (statement.code, hits.len());
    let hit = |refusal: Refusal, tokens| {
        statement.hit(rule_of(refusal), tokens, refusal.message).help(refusal.hint)
    };
    for call in &statement.calls {
        let refusal = match vocabulary::function(call.name.as_bytes()) {
            Some(Function::ServerFile) if call.built_in => refusal::SERVER_FILE,
            Some(Function::ReachesOut) => refusal::FOREIGN_DATA,
            _ => continue,
        };
        hits.push(hit(refusal, statement.call_tokens(call)));
    }
    let mut tokens = statement.tokens.clone();
    match refused {
        Some(refusal::SERVER_FILE | refusal::FOREIGN_DATA) if hits.len() > before => {}
        Some(refusal @ refusal::COPY_ON_SERVER) => {
            if let Some(path) = code.level(tokens.clone()).find(|&at| code.is_string(at)) {
                tokens = path - usize::from(code.word(path - 1) == "program")..path + 1;
            }
            hits.push(hit(refusal, tokens));
        }
        Some(refusal) => hits.push(hit(refusal, tokens)),
        None => {}
    }
}
