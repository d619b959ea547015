//! Replays a batch's transactions one after another, on one connection.
//!
//! That costs about half as much as a connection and a commit for each. Each sees the writes of
//! those before it, so a match vouches only for them all together. If anything does not match, the
//! batch is replayed in parallel, or as a [chain](crate::chain), which can say what failed.

use std::time::Duration;

use parking_lot::Mutex;
use pgbft_frames::Spool;
use pgbft_protocol::{Batch, Blob, Expect, Isolation, Login, Proxy, Step, Transaction};

use crate::{
    agent::{Agent, Held},
    backend::{self, Broken, Discard, Mode, Purpose},
    priority::Priority,
    verifier::check_admissible,
    write_set,
};

/// Longer work is better done in parallel.
const TIME_MAX: Duration = Duration::from_secs(1);
const STEPS_MAX: usize = 64;
const WRITE_SET_LINES_MAX: usize = 200;
/// After each failure in a row, twice as many batches are not tried, up to this.
const RESPITE_BATCHES_MAX: u32 = 64;

#[derive(Default)]
pub struct Turns(Mutex<State>);

#[derive(Default)]
struct State {
    respite: u32,
    respite_left: u32,
}

/// Returns whether all of `batch` matched. It is then held, as its last transaction.
pub async fn replay(agent: &Agent, batch: &Batch, priority: &Priority) -> bool {
    let [first, _, ..] = &batch.transactions[..] else { return false };
    let login = &first.record.value.context.login;
    if !batch.transactions.iter().all(|transaction| suits(transaction, login))
        || !is_allowed(agent, login)
    {
        return false;
    }
    {
        let mut state = agent.turns.0.lock();
        if let Some(left) = state.respite_left.checked_sub(1) {
            state.respite_left = left;
            return false;
        }
    }
    let mut pid = None;
    let replayed = tokio::time::timeout(TIME_MAX, run(agent, batch, priority, &mut pid)).await;
    let matched = matches!(replayed, Ok(Ok(())));
    if !matched {
        tracing::debug!(?replayed, "the batch does not replay in turn");
        pid.map(|pid| priority.dismiss(pid));
    }
    let mut state = agent.turns.0.lock();
    state.respite = if matched { 0 } else { (state.respite * 2).clamp(1, RESPITE_BATCHES_MAX) };
    state.respite_left = state.respite.saturating_sub(1);
    matched
}

/// PostgreSQL would fold equal notifications of different transactions into one. And blind writes
/// are looked for only in a transaction that has a connection to itself.
pub fn is_allowed(agent: &Agent, login: &Login) -> bool {
    let cluster = agent.cluster();
    let watched = |proxy: &Proxy| cluster.limit(proxy.public_key, &login.role).no_blind_writes;
    !agent.listeners.has_any(&login.database) && !cluster.proxies.iter().any(watched)
}

/// It may not truncate or change the schema, since the batch's write sets must add up in any order.
pub fn may_share(transaction: &Transaction, login: &Login) -> bool {
    let record = &transaction.record.value;
    record.context.login == *login
        && (record.context.isolation == Isolation::ReadCommitted || record.context.is_complete())
        && record.commits()
        && !write_set::may_rewrite(&transaction.write_set.lines)
}

/// None of its statements may be one that reaches an earlier transaction's savepoints.
fn suits(transaction: &Transaction, login: &Login) -> bool {
    let record = &transaction.record.value;
    let plain = |(step, expect): &(Step, Expect)| match (step, expect) {
        (_, Expect::Skip | Expect::Error(_)) => false,
        (Step::Run(statement), _) => matches!(
            pgbft_sql::first_word(&statement.sql).as_deref(),
            Some("select" | "insert" | "update" | "delete" | "merge" | "with" | "set")
        ),
        _ => true,
    };
    let short = |lines: &[u8]| lines.split(|byte| *byte == b'\n').count() <= WRITE_SET_LINES_MAX;
    may_share(transaction, login)
        && record.steps.len() <= STEPS_MAX
        && record.steps.iter().all(plain)
        && matches!(&transaction.write_set.lines, Blob::Inline(lines) if short(lines))
}

async fn run(
    agent: &Agent,
    batch: &Batch,
    priority: &Priority,
    pid: &mut Option<u32>,
) -> Result<(), Broken> {
    let (Some(first), Some(last)) = (batch.transactions.first(), batch.header.entries.last())
    else {
        return Err(Broken::Other("it is empty"));
    };
    let deferred = agent.facts.of(agent, first.database()).await?.initially_deferred()?;
    let context = &first.record.value.context;
    let backend = agent.database.pool.take(context, Purpose::Replay).await?;
    priority.enlist(*pid.insert(backend.pid()));
    let mut open =
        backend::Transaction::begin(&agent.database, backend, context, Mode::Replay, None);
    for (turn, transaction) in batch.transactions.iter().enumerate() {
        let record = &transaction.record.value;
        check_admissible(agent, record)?;
        if turn > 0 {
            open.queue_next_turn(&record.context, deferred);
        }
        for (index, (step, _)) in (0..).zip(&record.steps) {
            let draws = transaction.draws.iter().find(|draws| draws.step == index);
            open.queue_step(step, None, draws.map_or(&[], |draws| &draws.lines))?;
            open.end_step(false);
        }
    }
    for transaction in &batch.transactions {
        let mut lines = None;
        for (step, expect) in &transaction.record.value.steps {
            let result = open.read_step(step, &mut Discard).await?;
            if result.expect() != *expect {
                return Err(Broken::Other("a reply differs"));
            }
            lines = result.write_set;
        }
        let same = matches!((&lines, &transaction.write_set.lines),
            (Some(Spool::Memory(ours)), Blob::Inline(theirs)) if ours == theirs);
        if !same {
            return Err(Broken::Other("a write set differs"));
        }
        if open.leaves_temporary {
            return Err(Broken::Other("a transaction leaves temporary objects"));
        }
        tracing::debug!(transaction = %transaction.record.value.ticket.id, "replayed in turn");
    }
    let held = Held { ticket: last.ticket, transaction: open, chained: true };
    agent.held.lock().insert(last.transaction, held);
    Ok(())
}

#[cfg(test)]
mod tests {
    use pgbft_protocol::{
        Clock, Context, Digest, Epoch, Position, PublicKey, Record, Signed, Statement, Ticket,
        TransactionId, WriteSet,
    };

    use super::*;

    fn is_suitable(sql: &'static str, lines: &'static str) -> bool {
        let login = Login { database: "d".into(), role: "r".into(), options: Vec::new() };
        let (isolation, id) = (Isolation::ReadCommitted, TransactionId { instance: 1, serial: 1 });
        let steps = [Step::Run(Statement { sql: sql.into(), ..Default::default() }), Step::Seal];
        let value = Record {
            ticket: Ticket { proxy: PublicKey([0; 32]), id, epoch: Epoch(0), base: Position(0) },
            context: Context {
                login: login.clone(),
                settings: Vec::new(),
                isolation,
                clock: Clock(0),
                seed: [0; 32],
            },
            snapshot: None,
            blameless: false,
            steps: steps.map(|step| (step, Expect::Success(Digest::default()))).into(),
        };
        let write_set = WriteSet { lines: Blob::Inline(lines.into()), schema: false };
        let record = Signed { value, signature: [0; 64] };
        suits(&Transaction { record, write_set, draws: Vec::new(), busy_millis: 0 }, &login)
    }

    #[test]
    fn nothing_that_could_undo_an_earlier_turn_is_replayed_in_turn() {
        assert!(is_suitable("SELECT f()", "R\tt\t1\t(1)\n"));
        assert!(!is_suitable("SELECT f()", "T\tt\t1\t\n"));
        assert!(!is_suitable("SELECT f()", "D\tt\t1\tDROP TABLE\n"));
        assert!(!is_suitable("ROLLBACK TO s", ""));
    }
}
