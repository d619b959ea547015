//! What is refused only when it runs: by the SQL on each replica, or for what came before it.

use super::proxy::{SERVER_FILE, UNSUPPORTED};
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::psql::{Cut, command_name};
use crate::lint::segment::{Form, Place};
use crate::lint::statement::Statement;
use crate::{Kind, Modes, vocabulary};

pub static TRANSACTION_CONTROL: Rule = Rule {
    name: "transaction-control",
    severity: Severity::Error,
    summary: "A procedure or a DO block commits or rolls back",
    reason: "pgbft runs every statement inside a transaction block, so that fails with 2D000.",
    help: "Do one batch of the work in each call, and commit in the client.",
    bad: "DO $$ BEGIN\n  UPDATE accounts SET balance = 0;\n  COMMIT;\nEND $$;",
    good: Some("DO $$ BEGIN\n  UPDATE accounts SET balance = 0;\nEND $$;"),
};

pub static LATE_READ_ONLY: Rule = Rule {
    name: "late-read-only",
    severity: Severity::Error,
    summary: "A transaction turns read-only after it has written",
    reason: "pgbft has its own rows to write when it commits.",
    help: "Commit first, or leave READ ONLY out.",
    bad: "BEGIN;\nUPDATE accounts SET balance = 0;\nSET TRANSACTION READ ONLY;",
    good: Some("BEGIN;\nUPDATE accounts SET balance = 0;\nCOMMIT;\nBEGIN READ ONLY;"),
};

pub static EVENT_TRIGGER: Rule = Rule {
    name: "event-trigger",
    severity: Severity::Error,
    summary: "The statement defines an event trigger",
    reason: "It could run inside the ones with which pgbft follows changes to the schema.",
    help: "Do its work in the migrations themselves.",
    bad: "CREATE FUNCTION share() RETURNS event_trigger LANGUAGE plpgsql\n\
        AS $$ BEGIN GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC; END $$;\n\
        CREATE EVENT TRIGGER share ON ddl_command_end WHEN TAG IN ('CREATE TABLE')\n\
        EXECUTE FUNCTION share();",
    good: Some("ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO PUBLIC;"),
};

pub static LARGE_OBJECT: Rule = Rule {
    name: "large-object",
    severity: Severity::Error,
    summary: "The statement makes or uses a large object",
    reason: "Changes to them fire no trigger, so pgbft cannot record them, and none can be made.",
    help: "Store the data in a bytea column.",
    bad: "SELECT lo_from_bytea(0, '\\x89504e47');",
    good: Some("CREATE TABLE images (data bytea);\nINSERT INTO images VALUES ('\\x89504e47');"),
};

const LARGE_OBJECTS: &str = "large objects are not supported by pgbft";

pub fn check(statement: &Statement, hits: &mut Vec<Hit>) {
    let (code, tokens, verb) = (statement.code, statement.tokens.clone(), statement.verb());
    for call in &statement.calls {
        if call.built_in && vocabulary::uses_large_object(call.name.as_bytes()) {
            hits.push(statement.hit(&LARGE_OBJECT, statement.call_tokens(call), LARGE_OBJECTS));
        }
    }
    let (start, next) = (tokens.start, code.word(tokens.start + 1));
    match verb {
        _ if statement.form == Form::Expression => {}
        "commit" | "rollback" if statement.place != Place::Client && next != "prepared" => {
            let message = format!("{} inside a routine fails on pgbft", verb.to_ascii_uppercase());
            hits.push(statement.hit(&TRANSACTION_CONTROL, tokens, message));
        }
        "create" | "alter" if code.has_phrase(start + 1, &["event", "trigger"]) => {
            let message = "event triggers are not supported by pgbft";
            hits.push(statement.hit(&EVENT_TRIGGER, start..start + 3, message));
        }
        "grant" => file_roles(statement, start, hits),
        "create" if matches!(next, "role" | "user" | "group") => {
            if let Some(at) = code.find(tokens, "in") {
                file_roles(statement, at + 1, hits);
            }
        }
        "alter" if next == "group" && code.word(start + 3) == "add" => {
            file_roles(statement, start + 1, hits);
        }
        "explain" if statement.evaluates() => {
            if let Some(at) =
                code.find(tokens, "create").filter(|at| code.word(at + 1) == "unlogged")
            {
                let message = "an unlogged table made by EXPLAIN is not supported by pgbft";
                hits.push(
                    statement
                        .hit(&UNSUPPORTED, at..at + 2, message)
                        .help("Create it without EXPLAIN."),
                );
            }
        }
        _ => {}
    }
}

/// Looks at the list of roles after the token at `before`.
fn file_roles(statement: &Statement, before: usize, hits: &mut Vec<Hit>) {
    let code = statement.code;
    let roles = (before + 1..statement.tokens.end).step_by(2);
    for at in roles.take_while(|&at| at == before + 1 || code.is(at - 1, b',')) {
        if vocabulary::is_file_role(code.name(at).as_bytes()) {
            let message = "access to the files and programs of a server cannot be granted on pgbft";
            hits.push(statement.hit(&SERVER_FILE, at..at + 1, message));
        }
    }
}

/// psql's own commands for large objects.
pub fn in_commands(text: &str, cut: &Cut) -> impl Iterator<Item = Hit> {
    let uses = |name| matches!(name, "lo_import" | "lo_export" | "lo_unlink");
    let commands = cut.commands.iter().filter(move |&span| uses(command_name(&text[span.clone()])));
    commands.map(|span| Hit::new(&LARGE_OBJECT, span.clone(), LARGE_OBJECTS))
}

/// How far a file's transaction block has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Transaction {
    #[default]
    Outside,
    Open,
    Written,
}

impl Transaction {
    pub fn check(&mut self, statement: &Statement, kind: &Kind, hits: &mut Vec<Hit>) {
        *self = match (*self, kind) {
            (Self::Written, Kind::SetTransaction(Modes { read_only: Some(true), .. })) => {
                let message = "a transaction cannot turn read-only after it has written";
                hits.push(statement.hit(&LATE_READ_ONLY, statement.tokens.clone(), message));
                Self::Written
            }
            (Self::Outside, Kind::Begin { .. }) => Self::Open,
            (_, Kind::Commit { chain: true } | Kind::Rollback { chain: true }) => Self::Open,
            (_, Kind::Commit { .. } | Kind::Rollback { .. }) => Self::Outside,
            (Self::Open, Kind::Write | Kind::CopyIn) => Self::Written,
            (same, _) => same,
        };
    }
}
