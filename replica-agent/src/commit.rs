//! Makes certified transactions take effect here, by the cheapest way that is open.
//!
//! That is to commit it where it is held open; or else to apply its row images; or, for a schema
//! change, to run its statements again and then make its rows the certified ones.

use std::time::Duration;

use anyhow::bail;
use pgbft_protocol::{Blob, Context, Isolation, Record, Transaction};

use crate::{
    agent::Agent,
    backend::{self, Broken, Mode, Purpose},
    priority::Priority,
    replay::{Inputs, replay},
    store::{Blobs, Mark},
    write_set,
};

/// For errors that may last. One that comes from timing or resources is waited out.
const ATTEMPTS_MAX: u32 = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Whether two transactions of a batch, neither of them held, can be applied as one. That is what
/// lets a replica that lags go faster than those that replay.
pub fn apply_together(a: &Transaction, b: &Transaction) -> bool {
    let small =
        |t: &Transaction| matches!(t.write_set.lines, Blob::Inline(_)) && !t.write_set.schema;
    small(a) && small(b) && a.database() == b.database()
}

/// Commits one transaction, or several that [`apply_together`]. An error means that this replica
/// can no longer follow the others.
pub async fn commit(
    agent: &Agent,
    transactions: &[&Transaction],
    mut held: Option<backend::Transaction>,
    mark: Mark,
    priority: &Priority,
) -> anyhow::Result<()> {
    let [transaction, ..] = transactions else { return Ok(()) };
    let record = &transaction.record.value;
    let draws: Vec<u8> =
        transactions.iter().flat_map(|transaction| transaction.all_draws()).collect();
    let mut attempts = 0;
    loop {
        let open = match held.take() {
            Some(open) => Ok(open),
            None if transaction.write_set.schema => run_again(agent, transaction, priority).await,
            None => apply_images(agent, record, transactions, priority).await,
        };
        let error = match open {
            Err(error) => error,
            Ok(open) => {
                let pid = open.backend.pid();
                priority.enlist_alone(pid);
                let committed = open.commit(mark.position, mark.index, &draws).await;
                priority.dismiss(pid);
                let Err(error) = committed else { return Ok(()) };
                // The COMMIT may have gone through, and must not be made twice.
                agent.database.terminate(pid).await?;
                if agent.database.last_mark_in(transaction.database()).await? >= mark {
                    return Ok(());
                }
                error
            }
        };
        if let Broken::Refused(report) = &error
            && report.is_transient()
        {
            // Idle connections may be what fills a role's or a database's limit.
            agent.database.pool.outdate();
            tracing::warn!(transaction = %record.ticket.id, %error, "cannot commit yet");
            tokio::time::sleep(RETRY_PAUSE).await;
            continue;
        }
        attempts += 1;
        tracing::warn!(transaction = %record.ticket.id, %error, attempts, "cannot commit");
        if attempts == ATTEMPTS_MAX {
            bail!(
                "this replica's data no longer follows the cluster's: it cannot apply position {} ({error})",
                mark.position
            );
        }
        tokio::time::sleep(RETRY_PAUSE * (attempts - 1)).await;
    }
}

async fn apply_images(
    agent: &Agent,
    record: &Record,
    transactions: &[&Transaction],
    priority: &Priority,
) -> Result<backend::Transaction, Broken> {
    let mut write_sets = Vec::new();
    for transaction in transactions {
        tracing::debug!(transaction = %transaction.record.value.ticket.id, "applying row images");
        write_sets.push(agent.blobs.get(&transaction.write_set.lines)?);
    }
    let backend =
        agent.database.pool.admin(&record.context.login.database, Purpose::Replay).await?;
    priority.enlist_alone(backend.pid());
    let context = Context {
        settings: Vec::new(),
        isolation: Isolation::ReadCommitted,
        ..record.context.clone()
    };
    let mut open =
        backend::Transaction::begin(&agent.database, backend, &context, Mode::Apply, None, false);
    open.apply(write_set::merge(write_sets)?).await?;
    Ok(open)
}

async fn run_again(
    agent: &Agent,
    transaction: &Transaction,
    priority: &Priority,
) -> Result<backend::Transaction, Broken> {
    let record = &transaction.record.value;
    tracing::debug!(transaction = %record.ticket.id, "running a schema change again");
    let backend = agent.database.pool.take(&record.context.login, Purpose::Replay).await?;
    priority.enlist_alone(backend.pid());
    let context = &record.context;
    let mut open =
        backend::Transaction::begin(&agent.database, backend, context, Mode::Replay, None, false);
    let inputs = Inputs {
        blob: &|blob| agent.blobs.get(blob),
        draws: &transaction.draws,
        check_snapshot: false,
        decided: true,
    };
    let replayed = replay(&mut open, record, inputs).await?;
    if let Some(error) = replayed.surprise {
        return Err(Broken::Refused(error));
    }
    // Physical row order can decide which row gets which random or sequence value.
    let certified = &transaction.write_set.lines;
    if Blobs::name(replayed.write_set.unwrap_or_default()).await? != *certified
        && !open.converge(agent.blobs.get(certified)?).await?
    {
        return Err(Broken::Other("a schema change has a different result here"));
    }
    Ok(open)
}
