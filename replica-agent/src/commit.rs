//! Makes certified transactions take effect here, by the cheapest way that is open.
//!
//! That is to commit it where it is held open; or else to apply its row images; or, for a schema
//! change, to run its statements again and then make its rows the certified ones. A session's
//! temporary objects are in no image, so its transactions run again too while this replica has them.
//! So does a lone transaction whose images the server refuses.

use std::{io, time::Duration};

use pgbft_frames::{Report, Spool};
use pgbft_protocol::{Blob, Context, Isolation, Record, Transaction};

use crate::{
    agent::Agent,
    backend::{self, Backend, Broken, Mode, Purpose},
    healing::Adrift,
    ordered,
    priority::Priority,
    replay::{Inputs, replay, replay_what_works},
    stall::Obstacle,
    store::Mark,
    write_set,
};

/// For errors that may last. One that comes from timing or resources is waited out.
const ATTEMPTS_MAX: u32 = 8;
/// Each has a new connection, and so a new chance of what chance gave the others.
const SCHEMA_ATTEMPTS_MAX: u32 = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Whether waiting can end this error. A size limit is transient only in that it says nothing
/// about data.
pub fn may_pass(error: &Report) -> bool {
    error.is_transient() && error.code() != b"54000"
}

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
    let owner = record.context.session().map(|session| (record.ticket.proxy, session.id));
    let (mut attempts, mut in_session) = (0, owner.is_some());
    if record.ordered().is_some() {
        held = None;
    }
    let obstacle = agent.stall.obstacle();
    loop {
        let attempt = async {
            if let Some(statement) = record.ordered() {
                let run = ordered::run(agent, record, statement, mark, priority, &obstacle);
                return Box::pin(run).await.map(|()| None);
            }
            if let Some(open) = held.take() {
                in_session = false;
                return Ok(Some(open));
            }
            if std::mem::take(&mut in_session) {
                return Box::pin(run_again(agent, transaction, priority)).await.map(Some);
            }
            owner.into_iter().for_each(|owner| agent.database.pool.sessions.release(owner));
            match transaction.write_set.schema {
                true => {
                    let follows = attempts % 2 == 1;
                    Box::pin(without_session(agent, transaction, priority, follows)).await.map(Some)
                }
                false => {
                    match Box::pin(apply_images(agent, record, transactions, priority)).await {
                        Err(Broken::Refused(error))
                            if !may_pass(&error) && transactions.len() == 1 =>
                        {
                            let again = Box::pin(run_again(agent, transaction, priority)).await;
                            again.map(Some).or(Err(Broken::Refused(error)))
                        }
                        applied => applied.map(Some),
                    }
                }
            }
        };
        let error = match attempt.await {
            Err(error) => error,
            Ok(None) => return Ok(()),
            Ok(Some(open)) => {
                let pid = open.backend.pid();
                priority.enlist_alone(pid);
                let committed = open.commit(record, mark.position, mark.index, &draws).await;
                priority.dismiss(pid);
                let Err(error) = committed else { return Ok(()) };
                // The COMMIT may have gone through, and must not be made twice.
                let database = transaction.database();
                if Box::pin(last_mark_after(agent, pid, database, &obstacle)).await? >= mark {
                    return Ok(());
                }
                error
            }
        };
        if let Broken::Io(error) = &error
            && error.kind() == io::ErrorKind::StorageFull
        {
            anyhow::bail!("cannot write in {}: {error}", agent.directory.display());
        }
        obstacle.note(format_args!("it cannot apply position {}: {error}", mark.position));
        if let Broken::Refused(report) = &error
            && may_pass(report)
        {
            // Idle connections may be what fills the server.
            agent.database.pool.outdate();
            tracing::warn!(transaction = %record.ticket.id, %error, "cannot commit yet");
            tokio::time::sleep(RETRY_PAUSE).await;
            continue;
        }
        attempts += 1;
        tracing::warn!(transaction = %record.ticket.id, %error, attempts, "cannot commit");
        if attempts == ATTEMPTS_MAX / 2 {
            // One that other replicas had already dropped may depend on what this changes.
            agent.database.pool.sessions.release_all();
        }
        if attempts == if transaction.write_set.schema { SCHEMA_ATTEMPTS_MAX } else { ATTEMPTS_MAX }
        {
            return Err(
                Adrift(format!("it cannot apply position {}: {error}", mark.position)).into()
            );
        }
        tokio::time::sleep(RETRY_PAUSE * if attempts < ATTEMPTS_MAX { attempts - 1 } else { 1 })
            .await;
    }
}

/// The last mark in `database`, once the server process `pid` can add none.
async fn last_mark_after(
    agent: &Agent,
    pid: u32,
    database: &str,
    obstacle: &Obstacle<'_>,
) -> Result<Mark, Broken> {
    loop {
        let look = async {
            agent.database.terminate(pid).await?;
            agent.database.last_mark_in(database).await
        };
        match look.await {
            Err(Broken::Refused(error)) if may_pass(&error) => {
                obstacle.note(format_args!("it cannot tell whether a commit was made: {error}"));
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            mark => return mark,
        }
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
        backend::Transaction::begin(&agent.database, backend, &context, Mode::Apply, None);
    open.apply(write_set::merge(write_sets)?).await?;
    Ok(open)
}

/// Runs a transaction again, on its session's connection if it has one. That fails unless it gives
/// the certified write set and all the replies that the client saw, the checksum of its temporary
/// tables among them.
async fn run_again(
    agent: &Agent,
    transaction: &Transaction,
    priority: &Priority,
) -> Result<backend::Transaction, Broken> {
    let (record, pool) = (&transaction.record.value, &agent.database.pool);
    tracing::debug!(transaction = %record.ticket.id, "running it again");
    let backend = pool.take_for(record.ticket.proxy, &record.context, Purpose::Replay).await?;
    let mut open = begin(agent, backend, record, priority);
    let blob = |blob: &Blob| agent.blobs.get(blob);
    let replayed = replay(&mut open, record, decided(&blob, transaction)).await?;
    match replayed.write_set {
        Some(lines)
            if replayed.replies_match
                && write_set::matches(agent, lines.clone(), &transaction.write_set).await? =>
        {
            Ok(open)
        }
        _ => Err(Broken::Other("it has a different result here")),
    }
}

/// Runs a schema change again without any temporary object, and leaves none. If it `follows`,
/// its routines run the DDL that they ran on the replicas that certified it.
pub async fn without_session(
    agent: &Agent,
    transaction: &Transaction,
    priority: &Priority,
    follows: bool,
) -> Result<backend::Transaction, Broken> {
    let record = &transaction.record.value;
    tracing::debug!(transaction = %record.ticket.id, "running a schema change again");
    let backend = agent.database.pool.take(&record.context, Purpose::Replay).await?;
    let mut open = begin(agent, backend, record, priority);
    let blob = |blob: &Blob| agent.blobs.get(blob);
    let inputs = decided(&blob, transaction);
    let certified = &transaction.write_set.lines;
    let lines = if follows || record.context.session().is_some_and(|session| session.temporary > 0)
    {
        let trail = follows.then(|| agent.blobs.get(certified)).transpose()?;
        replay_what_works(&mut open, record, inputs, trail).await?
    } else {
        let replayed = replay(&mut open, record, inputs).await?;
        replayed.surprise.map_or(Ok(replayed.write_set), |error| Err(Broken::Refused(error)))?
    };
    // Physical row order can decide which row gets which random or sequence value.
    if !write_set::matches(agent, lines.unwrap_or_default(), &transaction.write_set).await?
        && !open.converge(agent.blobs.get(certified)?).await?
    {
        return Err(Broken::Other("a schema change has a different result here"));
    }
    // What they do ON COMMIT can fail.
    if std::mem::take(&mut open.leaves_temporary) {
        open.backend.query("DISCARD TEMP").await?;
    }
    Ok(open)
}

fn begin(
    agent: &Agent,
    backend: Backend,
    record: &Record,
    priority: &Priority,
) -> backend::Transaction {
    priority.enlist_alone(backend.pid());
    backend::Transaction::begin(&agent.database, backend, &record.context, Mode::Replay, None)
}

fn decided<'a>(
    blob: &'a (dyn Fn(&Blob) -> io::Result<Spool> + Sync),
    transaction: &'a Transaction,
) -> Inputs<'a> {
    Inputs { blob, draws: &transaction.draws, check_snapshot: false, decided: true }
}
