//! The follower's side of a batch: replay it on its parent, store it, and vote.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{
    Batch, Blob, Clock, Digest, Entry, Expect, Head, Header, Isolation, Record, ReplicaId, Reply,
    Roster, TEMPORARY_TABLES, Ticket, Transaction, Verdict, Vote,
};
use tokio::sync::Notify;
use tracing::Instrument;

use crate::{
    agent::{Agent, Held},
    backend::{self, Broken, Mode, Purpose},
    chain,
    commit::without_session,
    fetch, limits,
    priority::Priority,
    replay::{Inputs, Replayed, replay},
    responder::Responder,
    store::{Blobs, blocking},
    turns,
    write_set::{self, first_difference},
};

/// A follower that lags applies these without fetching them again.
const RECENT_BATCHES_MAX: usize = 16;
const RECENT_BYTES_MAX: usize = 64 << 20;
/// A replay may take this long, and a multiple of what the coordinator took, so that a statement
/// that is slow only on followers cannot stop all commits.
const REPLAY_TIME_BASE: Duration = Duration::from_secs(10);
const REPLAY_TIME_FACTOR: u32 = 20;
const REPLAY_TIME_MAX: Duration = Duration::from_secs(3600);
/// From `pg_bft.refuse_unfed`.
const UNFED: &[u8] = b"the replay drew more sequence values than the coordinator did";

pub struct Proposal {
    pub batch: Arc<Batch>,
    pub responder: Responder,
}

#[derive(Default)]
pub struct Proposals {
    /// The latest from each replica, since one may come before its epoch starts here.
    latest: Mutex<BTreeMap<ReplicaId, Proposal>>,
    recent: Mutex<VecDeque<(Digest, usize, Arc<Batch>)>>,
    pub arrived: Notify,
}

impl Proposals {
    /// The batch must be well formed.
    pub fn offer(&self, from: ReplicaId, proposal: Proposal) {
        self.remember(proposal.batch.clone());
        self.latest.lock().insert(from, proposal);
        self.arrived.notify_one();
    }

    pub fn remember(&self, batch: Arc<Batch>) {
        let mut recent = self.recent.lock();
        recent.push_back((batch.header.digest(), borsh::object_length(&batch).unwrap_or(0), batch));
        while recent.len() > RECENT_BATCHES_MAX
            || recent.iter().map(|(_, bytes, _)| bytes).sum::<usize>() > RECENT_BYTES_MAX
        {
            recent.pop_front();
        }
    }

    pub fn recall(&self, digest: Digest) -> Option<Arc<Batch>> {
        self.recent
            .lock()
            .iter()
            .find(|(other, ..)| *other == digest)
            .map(|(.., batch)| batch.clone())
    }

    pub fn find(&self, ticket: &Ticket) -> Option<Arc<Transaction>> {
        let recent = self.recent.lock();
        let mut all = recent.iter().flat_map(|(.., batch)| &batch.transactions);
        all.find(|transaction| transaction.record.value.ticket == *ticket).cloned()
    }

    /// Whether the coordinator's proposal on top of `head` has come.
    pub fn is_due(&self, roster: &Roster, head: Head) -> bool {
        let due = |header: &Header| header.epoch == roster.epoch && header.parent == head;
        self.latest
            .lock()
            .get(&roster.coordinator)
            .is_some_and(|proposal| due(&proposal.batch.header))
    }

    pub fn take(&self, roster: &Roster, head: Head) -> Option<Proposal> {
        self.is_due(roster, head).then(|| self.latest.lock().remove(&roster.coordinator)).flatten()
    }
}

/// No commit may run meanwhile. What matches stays open, in [`Agent::held`].
pub async fn verify(agent: &Agent, Proposal { batch, responder }: Proposal) -> Vec<Verdict> {
    let (priority, coordinator) = (Priority::default(), agent.roster().coordinator);
    let replays = async {
        if !batch
            .transactions
            .iter()
            .all(|transaction| transaction.record.is_authorised(&agent.cluster()))
        {
            agent.drop_message("a record that no proxy signed for that role");
            return vec![Verdict::Unable; batch.transactions.len()];
        }
        for blob in batch.transactions.iter().flat_map(|transaction| transaction.blobs()) {
            if !fetch::blob_from(agent, coordinator, blob, agent.cluster().transaction_bytes_max)
                .await
            {
                return vec![Verdict::Unable; batch.transactions.len()];
            }
        }
        if turns::replay(agent, &batch, &priority).await {
            return vec![Verdict::MatchedInTurn; batch.transactions.len()];
        }
        // On the parent, two of them could each miss the other's writes.
        if batch.transactions.len() > 1 && batch.transactions.iter().any(|t| t.is_serializable()) {
            return Box::pin(chain::verdicts(agent, &batch, &priority)).await;
        }
        let judge =
            |(entry, transaction): (_, _)| judge(agent, &batch, entry, transaction, &priority);
        join_all(
            batch.header.entries.iter().zip(batch.transactions.iter().map(Arc::as_ref)).map(judge),
        )
        .await
    };
    let replays = priority.escort(&agent.database, Box::pin(replays));
    let (stored, forged, mut verdicts) =
        tokio::join!(agent.batches.put(batch.clone(), true), forged_draws(agent, &batch), replays);
    let breaches = match agent.cluster().limits.is_empty() {
        true => Vec::new(),
        false => Box::pin(limits::breaches(agent, &batch)).await,
    };
    for index in forged.into_iter().chain(breaches).chain(lost(agent, &batch)) {
        // The rest of a chain may have seen its writes.
        for verdict in verdicts.iter_mut().filter(|verdict| **verdict == Verdict::MatchedInTurn) {
            *verdict = Verdict::Collided;
        }
        verdicts[index] = Verdict::Unable;
    }
    match stored {
        Ok(()) => {
            let vote = Vote {
                replica: agent.me,
                batch: batch.header.digest(),
                verdicts: verdicts.clone(),
            };
            responder.post(Reply::Vote(agent.key.sign(agent.cluster().id, vote)));
        }
        Err(error) => {
            agent.fail_to_store("a batch", &error);
            responder.unavailable(error);
        }
    }
    verdicts
}

/// The transactions that matched but have been ended since, by a timeout or by client SQL. Another
/// may then have taken their locks, so they were never shown to be free of conflict. A server
/// reports the end before it frees the locks.
fn lost(agent: &Agent, batch: &Batch) -> Vec<usize> {
    let mut held = agent.held.lock();
    let chained = held.values().any(|held| held.chained);
    let mut is_lost = |entry: &Entry| {
        let lost = held
            .get_mut(&entry.transaction)
            .is_some_and(|held| !held.transaction.backend.is_quiet());
        lost && held.remove(&entry.transaction).is_some()
    };
    let all = 0..batch.transactions.len();
    let lost: Vec<_> = all.clone().filter(|index| is_lost(&batch.header.entries[*index])).collect();
    if chained && !lost.is_empty() { all.collect() } else { lost }
}

/// The transactions whose sequence values a correct coordinator could not have drawn.
async fn forged_draws(agent: &Agent, batch: &Batch) -> Vec<usize> {
    let mut by_database = BTreeMap::<&str, Vec<usize>>::new();
    for (index, transaction) in batch.transactions.iter().enumerate() {
        if !transaction.draws.is_empty() {
            by_database.entry(transaction.database()).or_default().push(index);
        }
    }
    let mut forged = Vec::new();
    for (database, indexes) in by_database {
        let draws: Vec<u8> =
            indexes.iter().flat_map(|i| batch.transactions[*i].all_draws()).collect();
        let checked = agent.database.check_draws(database, &draws).await;
        if !matches!(checked, Ok(true)) {
            tracing::warn!(?checked, "the batch's sequence values do not check out");
            forged.extend(indexes);
        }
    }
    forged
}

async fn judge(
    agent: &Agent,
    batch: &Batch,
    entry: &Entry,
    transaction: &Transaction,
    priority: &Priority,
) -> Verdict {
    let span = tracing::debug_span!("replay", transaction = %entry.ticket.id);
    let mut pid = None;
    let checked = Box::pin(check(agent, batch, entry, transaction, priority, &mut pid))
        .instrument(span.clone());
    let checked = tokio::time::timeout(replay_time_max([transaction]), checked).await;
    let is_held = agent.held.lock().contains_key(&entry.transaction);
    let gave_way = pid.is_some_and(|pid| !is_held && priority.dismiss(pid));
    let verdict = match checked.unwrap_or(Err(Broken::Other("it took too long"))) {
        Ok(verdict) => verdict,
        Err(_) if gave_way => Verdict::Collided,
        Err(reason) => {
            tracing::info!(transaction = %entry.ticket.id, %reason, "cannot replay");
            Verdict::Unable
        }
    };
    tracing::debug!(parent: &span, ?verdict, "replayed");
    verdict
}

pub fn replay_time_max<'a>(transactions: impl IntoIterator<Item = &'a Transaction>) -> Duration {
    let busy = |transaction: &Transaction| Duration::from_millis(transaction.busy_millis.into());
    let busy: Duration = transactions.into_iter().map(busy).sum();
    REPLAY_TIME_MAX.min(REPLAY_TIME_BASE + busy * REPLAY_TIME_FACTOR)
}

pub fn check_admissible(agent: &Agent, record: &Record) -> Result<(), Broken> {
    if !record.clocks_are_plausible(Clock::of(std::time::SystemTime::now())) {
        return Err(Broken::Other("its clock is in the future, or too old"));
    }
    if record.context.is_mixed() != agent.cluster().mixed_versions {
        return Err(Broken::Other("it is for another revision of the cluster file"));
    }
    if !agent.history.lock().admits(&record.ticket) {
        return Err(Broken::Other("its ticket is used, or has lapsed"));
    }
    Ok(())
}

async fn check(
    agent: &Agent,
    batch: &Batch,
    entry: &Entry,
    transaction: &Transaction,
    priority: &Priority,
    pid: &mut Option<u32>,
) -> Result<Verdict, Broken> {
    let record = &transaction.record.value;
    check_admissible(agent, record)?;
    let (context, parent) = (&record.context, batch.header.parent.position);
    let isolation = match (context.isolation, record.snapshot) {
        // What commits nothing takes its place in the serial order at its snapshot.
        (Isolation::Serializable, Some(_)) if !record.commits() => Isolation::RepeatableRead,
        (isolation, _) => isolation,
    };
    let snapshot = match (isolation, record.snapshot) {
        (Isolation::RepeatableRead, Some(position)) if position == parent => None,
        // A replica that was away runs a schema change on the parent, so all others must too.
        (Isolation::RepeatableRead, Some(position)) if !transaction.write_set.schema => {
            let snapshot = agent.pins.get(&context.login.database, position);
            Some(snapshot.ok_or(Broken::Other("its snapshot is not kept here"))?)
        }
        (Isolation::RepeatableRead, _) => return Err(Broken::Other("its snapshot is too old")),
        (Isolation::ReadCommitted | Isolation::Serializable, _) => None,
    };

    // It must be possible to make a schema change again when the session is long gone.
    if transaction.write_set.schema && context.session().is_some_and(|s| s.temporary > 0) {
        match Box::pin(without_session(agent, transaction, priority, false)).await {
            Ok(mut open) => {
                priority.dismiss(open.backend.pid());
                open.backend.query("ROLLBACK").await?;
            }
            Err(Broken::Refused(error)) if error.is_transient() => {
                return Err(Broken::Refused(error));
            }
            Err(error) => {
                tracing::debug!(%error, "a schema change needs its temporary objects");
                let result = Digest::of("result", &agent.me);
                return Ok(Verdict::Differs { result, table: Some(TEMPORARY_TABLES.into()) });
            }
        }
    }
    let backend =
        agent.database.pool.take_for(record.ticket.proxy, context, Purpose::Replay).await?;
    priority.enlist(*pid.insert(backend.pid()));
    let name = snapshot.as_ref().map(|snapshot| snapshot.name.as_str());
    let mut open =
        backend::Transaction::begin(&agent.database, backend, context, Mode::Replay, name);
    open.impose(limits::of(agent, record));
    let check_snapshot = snapshot.as_ref().is_some_and(|s| agent.is_rewritten_since(s.position));
    let inputs = Inputs {
        blob: &|blob| agent.blobs.get(blob),
        draws: &transaction.draws,
        check_snapshot,
        decided: false,
    };
    let replayed = replay(&mut open, record, inputs).await?;
    let verdict = compare(agent, transaction, replayed).await?;
    if verdict == Verdict::Matched && record.commits() {
        let held = Held { ticket: entry.ticket, transaction: open, chained: false };
        agent.held.lock().insert(entry.transaction, held);
    }
    Ok(verdict)
}

pub async fn compare(
    agent: &Agent,
    transaction: &Transaction,
    replayed: Replayed,
) -> Result<Verdict, Broken> {
    // Another version may go on, and draw, where the coordinator's failed. No retry changes that.
    let record = &transaction.record.value;
    let went_further = |error: &Report| {
        error.message() == UNFED
            && record.context.is_mixed()
            && record.steps.iter().any(|(_, expect)| matches!(expect, Expect::Error(_)))
    };
    if let Some(error) = replayed.surprise.filter(|it| it.is_transient() && !went_further(it)) {
        return if error.code() == b"40P01" {
            Ok(Verdict::Collided)
        } else {
            Err(Broken::Refused(error))
        };
    }

    let sealed = replayed.write_set.is_some();
    let lines = replayed.write_set.unwrap_or_default();
    if replayed.replies_match
        && write_set::matches(agent, lines.clone(), &transaction.write_set).await?
    {
        return Ok(Verdict::Matched);
    }
    let ours = Blobs::name(lines.clone()).await?;
    let theirs = agent.blobs.get(&transaction.write_set.lines)?;
    if replayed.replies_match && transaction.write_set.schema {
        let bare = async |lines| Blobs::name(write_set::without_trail(agent, lines).await?).await;
        if bare(lines.clone()).await? == bare(theirs.clone()).await? {
            return Err(Broken::Other("its routines ran other commands here, to the same end"));
        }
    }
    let comparable = sealed && transaction.record.value.commits();
    let table =
        if comparable { blocking(move || first_difference(lines, theirs)).await? } else { None };
    let result: (&[Digest], &Blob) = (&replayed.replies, &ours);
    Ok(Verdict::Differs { result: Digest::of("result", &result), table })
}
