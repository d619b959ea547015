//! What the proxy itself tells clients. Where PostgreSQL has an error for the case, it is that one.

use std::collections::BTreeSet;

use pgbft_frames::{Malformed, Report};
use pgbft_protocol::{Failure, TEMPORARY_TABLES, TRANSACTION_AGE_MICROS_MAX};

use crate::client::MESSAGE_BYTES_MAX;

/// Puts a client's own bytes, in whatever encoding, into a message.
fn naming(code: &str, before: &str, name: &[u8], after: &str) -> Report {
    Report::error(code, [before.as_bytes(), b" \"", name, b"\" ", after.as_bytes()].concat())
}

pub fn warning(code: &str, message: &str) -> Report {
    Report::error(code, message).severity("WARNING")
}

pub fn protocol(message: impl ToString) -> Report {
    Report::error("08P01", message.to_string())
}

pub fn malformed(error: Malformed) -> Report {
    match error {
        // PostgreSQL would take it.
        Malformed::TooLong(bytes) if (MESSAGE_BYTES_MAX..1 << 30).contains(&bytes) => {
            let mebibytes = MESSAGE_BYTES_MAX >> 20;
            Report::error("54000", format!("a message is longer than {mebibytes} MiB"))
                .hint("Split the statement up, or send its rows with COPY FROM STDIN.")
        }
        Malformed::TooLong(_) => {
            protocol(Malformed::Length).detail(format!("The proxy says: {error}."))
        }
        _ => protocol(error),
    }
}

pub fn unsupported(what: &str, hint: &str) -> Report {
    Report::error("0A000", format!("pgbft does not support {what}")).hint(hint)
}

pub fn spool(error: &std::io::Error) -> Report {
    Report::error("53100", format!("the proxy cannot use its spool directory: {error}"))
}

pub fn too_many(what: &str) -> Report {
    Report::error("54000", format!("this session has too many {what}"))
}

/// `kind` is "role" or "database".
pub fn too_many_connections(kind: &str, name: &str) -> Report {
    Report::error("53300", format!("too many connections for {kind} \"{name}\""))
}

pub fn too_old() -> Report {
    let hours = TRANSACTION_AGE_MICROS_MAX / 3_600_000_000;
    Report::error("54000", format!("the transaction began more than {hours} hours ago"))
        .detail("Replicas refuse a clock that is so old. Nothing was committed.")
        .hint("Split it.")
}

pub fn cancelled() -> Report {
    Report::error("57014", "canceling statement due to user request")
}

pub fn timed_out() -> Report {
    Report::error("57014", "canceling statement due to statement timeout")
}

pub fn stalled() -> Report {
    Report::error("57014", "canceling statement because no coordinator answered it in time")
        .detail("More coordinators left it unanswered than can be faulty. Nothing was committed.")
        .hint("Look for a lock that it waits for, or set a statement_timeout that is long enough for it.")
}

/// `what` is in the plural.
pub fn overloaded(what: &str, count_max: usize) -> Report {
    Report::error("53300", format!("too many {what}"))
        .detail(format!("This proxy allows {count_max} at once, and none has made room in time."))
        .hint("Try again, with fewer at once or shorter ones.")
}

pub fn shutting_down() -> Report {
    Report::error("57P03", "the database system is shutting down")
}

pub fn drained() -> Report {
    Report::error("57P01", "terminating connection due to administrator command")
}

pub fn stalled_message() -> Report {
    protocol("terminating connection because the rest of a message did not arrive")
}

pub fn aborted() -> Report {
    Report::error(
        "25P02",
        "current transaction is aborted, commands ignored until end of transaction block",
    )
}

pub fn needs_block(command: &str) -> Report {
    Report::error("25P01", format!("{command} can only be used in transaction blocks"))
}

pub fn refuses_block(command: &str) -> Report {
    Report::error("25001", format!("{command} cannot run inside a transaction block"))
}

pub fn no_savepoint(name: &[u8]) -> Report {
    naming("3B001", "savepoint", name, "does not exist")
}

pub fn no_statement(name: &[u8]) -> Report {
    match name {
        [] => Report::error("26000", "unnamed prepared statement does not exist"),
        _ => naming("26000", "prepared statement", name, "does not exist"),
    }
}

pub fn statement_exists(name: &[u8]) -> Report {
    naming("42P05", "prepared statement", name, "already exists")
}

/// `word` is "portal" or "cursor".
pub fn no_portal(word: &str, name: &[u8]) -> Report {
    naming("34000", word, name, "does not exist")
}

pub fn portal_exists(name: &[u8]) -> Report {
    naming("42P03", "cursor", name, "already exists")
}

pub fn portal_done(name: &[u8]) -> Report {
    naming("55000", "portal", name, "cannot be run")
}

pub fn result_type_changed() -> Report {
    // Drivers look for this routine's name, and then prepare the statement again.
    Report::error("0A000", "cached plan must not change result type")
        .with(b'R', "RevalidateCachedQuery")
}

pub const TOO_FEW_UP: &str = "More replicas are down than the cluster tolerates.";

pub fn unavailable(reason: &str) -> Report {
    Report::error("57P03", "too few replicas can serve this statement")
        .detail(reason)
        .hint("Run \"pgbft status\" to see which replicas are down.")
}

/// It ends the connection, as the loss of a server would.
pub fn session_lost() -> Report {
    Report::error("57P01", "terminating connection because its advisory locks or temporary objects were lost")
        .severity("FATAL")
        .detail("Advisory locks last as long as their coordinator, and temporary objects as long as n-f replicas keep running.")
        .hint("Connect again.")
}

pub fn idle_in_transaction() -> Report {
    Report::error("25P03", "terminating connection due to idle-in-transaction timeout")
}

pub fn idle_session() -> Report {
    Report::error("57P05", "terminating connection due to idle-session timeout")
}

pub fn notifications_lost() -> Report {
    Report::error(
        "54000",
        "terminating connection because too many notifications are waiting for it",
    )
    .hint("Connect and LISTEN again, and look for what was missed.")
}

pub fn database_in_use(name: &[u8], template: bool, sessions: usize) -> Report {
    let what = if template { "source database" } else { "database" };
    naming("55006", what, name, "is being accessed by other users").detail(match sessions {
        1 => "There is 1 other session using the database.".into(),
        _ => format!("There are {sessions} other sessions using the database."),
    })
}

pub fn outcome_unknown() -> Report {
    Report::error("08007", "it is not known whether the transaction committed")
        .detail(
            "Too few replicas tell its outcome. It has committed on all correct ones, or on none.",
        )
        .hint("Check for its effect once the cluster is back.")
}

pub fn different_answers() -> Report {
    Report::error("0A000", "replicas gave different answers")
        .detail("The statement returns a value, or depends on an order of rows, that differs between servers.")
        .hint("Give ORDER BY to aggregates and to subqueries with LIMIT, and leave out facts about the server.")
}

/// `evidence` says what became of that.
pub fn disputed(table: Option<&str>, evidence: &str) -> Report {
    let subject = table.map(|table| format!(" on {}", ascii(table))).unwrap_or_default();
    Report::error(DISPUTED, format!("the two replicas disagree{subject}"))
        .detail(format!("One of them is wrong, or the statement depends on the server. Nothing was committed. {evidence}"))
        .hint("Discard what the transaction returned. \"pgbft audit\" tells which replica departs from the signed history.")
}

pub const DISPUTED: &str = "XXB01";

pub fn versions_differ(one: &BTreeSet<u32>, other: &BTreeSet<u32>) -> Report {
    let list = |all: &BTreeSet<u32>| Vec::from_iter(all.iter().map(u32::to_string)).join(" or ");
    let (older, newer) = (list(one.min(other)), list(one.max(other)));
    Report::error("0A000", format!("PostgreSQL {older} and {newer} give different results"))
        .detail("The replicas run both. Nothing was committed.")
        .hint("Use what all of their versions do alike, or finish the upgrade.")
}

pub fn no_receipt() -> Report {
    Report::error("55000", "this session has not committed a write yet")
        .hint("Ask for the receipt after COMMIT, on the same connection.")
}

pub fn snapshot_lost() -> Report {
    conflict("A row that it read with a proof has changed, and that state is no longer kept.")
}

fn conflict(detail: &str) -> Report {
    Report::error("40001", "could not serialize access due to concurrent update")
        .detail(format!("{detail} Nothing was committed."))
        .hint("The transaction might succeed if retried.")
}

/// Replicas name a table in UTF-8, which the client may not read.
fn ascii(table: &str) -> String {
    table.chars().map(|c| if c.is_ascii() { c } else { '?' }).collect()
}

pub fn rejected(failure: &Failure) -> Report {
    match failure {
        Failure::Nondeterministic { table: Some(table) } if table == TEMPORARY_TABLES => {
            unsupported(
                "a schema change that needs temporary objects of an earlier transaction",
                "Create the table first, and then fill it with INSERT ... SELECT.",
            )
        }
        Failure::Nondeterministic { table: Some(table) }
        | Failure::Unconfirmed { table: Some(table) } => {
            let code =
                if matches!(failure, Failure::Nondeterministic { .. }) { "0A000" } else { "40001" };
            Report::error(code, format!("replicas wrote different rows to {}", ascii(table)))
                .detail("The transaction stores a value that differs between servers. Nothing was committed.")
                .hint("Read the value first, and pass it as a parameter. If it depends on the order of rows, CLUSTER the table first.")
        }
        Failure::Nondeterministic { table: None } => different_answers(),
        Failure::Overtaken => {
            conflict("Another commit changed the result of one of its statements.")
        }
        Failure::Unconfirmed { table: None } => {
            conflict("Too few replicas could confirm its results.")
        }
        Failure::Lapsed => {
            conflict("Its coordinator was lost, and it could not go on with the same results.")
        }
        Failure::Outvoted => {
            Report::error("40B01", "could not confirm the results of the transaction")
                .detail("The coordinator was outvoted, so results of this transaction may be wrong. Nothing was committed.")
                .hint("Discard what it returned, and run it again. \"pgbft status\" names the replica.")
        }
    }
}
