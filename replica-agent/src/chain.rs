//! Replays serializable transactions, each on the state that those before it leave.
//!
//! Every statement is compared there, reads included, so the order of the log is a serial order
//! whatever the coordinator did. One that does not match is undone, and harms none of the rest.

use pgbft_protocol::{Batch, Transaction, Verdict};

use crate::{
    agent::{Agent, Held},
    backend::{self, Broken, Mode, Purpose},
    priority::Priority,
    replay::{Inputs, replay},
    turns,
    verifier::{check_admissible, compare, replay_time_max},
};

/// What matches is held, as the last of them. If the batch cannot be replayed so, each of its
/// transactions is to be tried alone.
pub async fn verdicts(agent: &Agent, batch: &Batch, priority: &Priority) -> Vec<Verdict> {
    let (mut pid, time_max) = (None, replay_time_max(batch.transactions.iter().map(AsRef::as_ref)));
    match tokio::time::timeout(time_max, run(agent, batch, priority, &mut pid)).await {
        Ok(Ok(verdicts)) => verdicts,
        failed => {
            tracing::debug!(?failed, "the batch does not replay as a chain");
            pid.map(|pid| priority.dismiss(pid));
            vec![Verdict::Collided; batch.transactions.len()]
        }
    }
}

async fn run(
    agent: &Agent,
    batch: &Batch,
    priority: &Priority,
    pid: &mut Option<u32>,
) -> Result<Vec<Verdict>, Broken> {
    let Some(first) = batch.transactions.first() else { return Ok(Vec::new()) };
    let login = &first.record.value.context.login;
    let shares = |next: &Transaction| next.is_serializable() && turns::may_share(next, login);
    if !batch.transactions.iter().all(|next| shares(next)) || !turns::is_allowed(agent, login) {
        return Err(Broken::Other("its transactions cannot share a connection"));
    }
    let deferred = agent.facts.of(agent, first.database()).await?.initially_deferred()?;
    // Releasing it also ends the client's savepoints, which a later turn must not reach.
    let guard = format!("turn_{:016x}", rand::random::<u64>());
    let (mut verdicts, mut chain) = (Vec::new(), None::<(backend::Transaction, usize)>);
    for (index, transaction) in batch.transactions.iter().enumerate() {
        let record = &transaction.record.value;
        check_admissible(agent, record)?;
        let (mut open, mut last) = match chain.take() {
            Some((open, last)) => (open, Some(last)),
            None => {
                let backend = agent.database.pool.take(&record.context, Purpose::Replay).await?;
                priority.enlist(*pid.insert(backend.pid()));
                let (database, context) = (&agent.database, &record.context);
                (backend::Transaction::begin(database, backend, context, Mode::Replay, None), None)
            }
        };
        open.backend.queue_own(format!("SAVEPOINT {guard}").as_bytes(), None);
        if last.is_some() {
            open.queue_next_turn(&record.context, deferred);
        }
        let inputs = Inputs {
            blob: &|blob| agent.blobs.get(blob),
            draws: &transaction.draws,
            check_snapshot: false,
            decided: false,
        };
        let replayed = replay(&mut open, record, inputs).await?;
        if open.leaves_temporary {
            return Err(Broken::Other("a transaction leaves temporary objects"));
        }
        match compare(agent, transaction, replayed).await? {
            Verdict::Matched => {
                open.backend.query(&format!("RELEASE {guard}")).await?;
                verdicts.push(Verdict::MatchedInTurn);
                last = Some(index);
            }
            verdict => {
                open.backend.query(&format!("ROLLBACK TO {guard}; RELEASE {guard}")).await?;
                verdicts.push(verdict);
            }
        }
        tracing::debug!(transaction = %record.ticket.id, verdict = ?verdicts[index], "replayed in a chain");
        match last {
            Some(last) => chain = Some((open, last)),
            None => drop(priority.dismiss(open.backend.pid())),
        }
    }
    if let Some((transaction, last)) = chain {
        let entry = &batch.header.entries[last];
        let held = Held { ticket: entry.ticket, transaction, chained: true };
        agent.held.lock().insert(entry.transaction, held);
    }
    Ok(verdicts)
}
