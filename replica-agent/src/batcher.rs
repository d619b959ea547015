//! The coordinator's loop: propose what waits, collect votes, and have the certificate ordered.
//!
//! One batch is in flight at a time, since followers replay it on its parent. Whatever is signed
//! meanwhile shares the next.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use pgbft_protocol::{
    BATCH_TRANSACTIONS_MAX, Batch, Certificate, Cluster, Digest, Entry, Epoch, Head, Header,
    LogEntry, Position, RECORD_BYTES_MAX, ReplicaId, Reply, Request, Signed, Tally, Ticket,
    Transaction, Verdict, Vote, backers,
};
use tokio::{
    sync::{Notify, OwnedMutexGuard},
    time::{Instant, sleep, timeout_at},
};

use crate::{
    agent::Agent,
    backend::Broken,
    spares::{self, Rota},
};

const QUEUE_TRANSACTIONS_MAX: usize = 512;
const QUEUE_BYTES_MAX: usize = 4 * RECORD_BYTES_MAX;
/// One record may pass this alone, and still fits a message with its draws.
const BATCH_BYTES_MAX: usize = 8 << 20;
const LINGER_POLL: Duration = Duration::from_millis(1);
/// Lingering takes no longer than this, or than the last batch took.
const LINGER_MAX: Duration = Duration::from_millis(40);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// After n−f votes, how long to wait for one that could still confirm a transaction.
const GRACE_TO_CONFIRM: Duration = Duration::from_secs(1);
/// And how long for one that could only tell why it failed.
const GRACE_TO_EXPLAIN: Duration = Duration::from_millis(250);

pub struct Waiting {
    pub digest: Digest,
    transaction: Arc<Transaction>,
    started_on: Position,
    bytes: usize,
    alone: bool,
}

impl Waiting {
    pub fn new(transaction: Transaction, started_on: Position) -> Self {
        let bytes = borsh::object_length(&transaction).unwrap_or(usize::MAX);
        let (digest, alone) = (transaction.digest(), transaction.goes_alone());
        Self { digest, transaction: Arc::new(transaction), started_on, bytes, alone }
    }

    fn ticket(&self) -> &Ticket {
        &self.transaction.record.value.ticket
    }
}

#[derive(Default)]
pub struct Queue {
    waiting: Mutex<VecDeque<Waiting>>,
    filled: Notify,
    /// How many transactions are open here and not yet signed.
    unsigned: AtomicUsize,
    /// Counts the steps that those have finished.
    steps: AtomicUsize,
    /// Held while a batch is in flight.
    turn: Arc<tokio::sync::Mutex<()>>,
    pausing: Arc<tokio::sync::Mutex<()>>,
}

pub type Pause = [OwnedMutexGuard<()>; 2];

pub struct Unsigned<'a>(&'a Queue);

impl Unsigned<'_> {
    pub fn note_step(&self) {
        self.0.steps.fetch_add(1, Ordering::Relaxed);
    }
}

impl Drop for Unsigned<'_> {
    fn drop(&mut self) {
        self.0.unsigned.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Queue {
    pub fn push(&self, agent: &Agent, new: Waiting) -> Result<(), Broken> {
        let (mut waiting, ticket) = (self.waiting.lock(), *new.ticket());
        let repeated = waiting.iter().any(|other| *other.ticket() == ticket)
            || agent.held.lock().values().any(|held| held.ticket == ticket);
        if repeated || !agent.history.lock().admits(&ticket) {
            return Err(Broken::Other("the record's ticket is used, or has lapsed"));
        }
        let bytes =
            waiting.iter().map(|other| other.bytes).sum::<usize>().saturating_add(new.bytes);
        if waiting.len() >= QUEUE_TRANSACTIONS_MAX || bytes > QUEUE_BYTES_MAX {
            return Err(Broken::Other("too many transactions wait for a batch"));
        }
        waiting.push_back(new);
        self.filled.notify_one();
        Ok(())
    }

    /// Counts a transaction as unsigned while the result lives.
    pub fn expect(&self) -> Unsigned<'_> {
        self.unsigned.fetch_add(1, Ordering::Relaxed);
        Unsigned(self)
    }

    /// A batch costs far more than one more transaction in it. So this waits while others are open
    /// and getting on, rather than idle or waiting for locks.
    async fn linger(&self, time_max: Duration) {
        let (deadline, mut steps) = (Instant::now() + time_max, None);
        while self.unsigned.load(Ordering::Relaxed) > 0
            && self.waiting.lock().len() < BATCH_TRANSACTIONS_MAX
            && steps.replace(self.steps.load(Ordering::Relaxed)) != steps
            && Instant::now() < deadline
        {
            sleep(LINGER_POLL).await;
        }
    }

    /// Waits for the batch in flight, and holds back the next. Pauses take turns with batches.
    pub async fn pause(&self) -> Pause {
        let pausing = self.pausing.clone().lock_owned().await;
        [self.turn.clone().lock_owned().await, pausing]
    }

    /// Takes the oldest transaction, and all that may go with it.
    fn take(&self, agent: &Agent) -> Vec<Waiting> {
        let (mut waiting, history) = (self.waiting.lock(), agent.history.lock());
        waiting.retain(|waiting| history.admits(waiting.ticket()));
        let (mut taken, mut bytes) = (Vec::<Waiting>::new(), 0);
        for next in std::mem::take(&mut *waiting) {
            let fits = |first: &Waiting| {
                !(first.alone || next.alone)
                    && taken.len() < BATCH_TRANSACTIONS_MAX
                    && bytes + next.bytes <= BATCH_BYTES_MAX
            };
            if taken.first().is_none_or(fits) {
                bytes += next.bytes;
                taken.push(next);
            } else {
                waiting.push_back(next);
            }
        }
        taken
    }
}

pub async fn run(agent: &Arc<Agent>) {
    let (queue, mut head, mut standing) =
        (&agent.queue, agent.head.subscribe(), agent.standing.subscribe());
    let (mut last_round, mut rota) = (Duration::ZERO, Rota::new(agent));
    loop {
        if queue.waiting.lock().is_empty() {
            queue.filled.notified().await;
        }
        queue.linger(last_round.min(LINGER_MAX)).await;
        let (_turn, started) = (queue.turn.lock().await, Instant::now());
        let (parent, epoch, taken) = (*head.borrow(), agent.roster().epoch, queue.take(agent));
        if taken.is_empty() {
            continue;
        }
        let _busy = agent.motions.busy();
        tokio::select! {
            biased;
            _ = head.wait_for(|head| *head != parent) => {}
            _ = standing.wait_for(|standing| standing.roster.epoch != epoch) => {}
            () = certify(agent, batch(epoch, parent, &taken), &mut rota) => {}
        }
        last_round = started.elapsed();
        // What the log has not decided collided with another transaction.
        let (mut waiting, history) = (queue.waiting.lock(), agent.history.lock());
        for deferred in taken.into_iter().rev().filter(|taken| history.admits(taken.ticket())) {
            waiting.push_front(Waiting { alone: true, ..deferred });
        }
    }
}

fn batch(epoch: Epoch, parent: Head, taken: &[Waiting]) -> Arc<Batch> {
    let entry = |waiting: &Waiting| {
        let record = &waiting.transaction.record.value;
        let on_parent = waiting.started_on == parent.position && !record.blameless;
        Entry {
            ticket: record.ticket,
            transaction: waiting.digest,
            on_parent,
            blameless: record.blameless,
        }
    };
    let header = Header { epoch, parent, entries: taken.iter().map(entry).collect() };
    Arc::new(Batch { header, transactions: taken.iter().map(|w| w.transaction.clone()).collect() })
}

/// Never returns: the caller drops it once the log has moved on.
async fn certify(agent: &Agent, batch: Arc<Batch>, rota: &mut Rota) {
    let (position, cluster) = (batch.header.position(), &agent.cluster);
    for entry in &batch.header.entries {
        tracing::debug!(transaction = %entry.ticket.id, %position, "proposed");
    }
    agent.proposals.remember(batch.clone());
    let digest = batch.header.digest();
    let (ask, spares) =
        (|replica| ask_for_vote(agent, replica, &batch, digest), rota.spares(agent, &batch));
    let mut voters: FuturesUnordered<_> =
        cluster.replica_ids().filter(|replica| !spares.contains(replica)).map(ask).collect();
    let (started, mut votes, mut quorum_at) = (Instant::now(), Vec::new(), None);
    if !spares.is_empty() {
        let (all, call) = (Vec::from_iter(0..batch.transactions.len()), agent.peers.call());
        spares.iter().for_each(|spare| call.tell(*spare, &Request::Offer(batch.clone())));
        while backers(&votes, &all) == votes.len()
            && let Ok(Some(vote)) =
                timeout_at(started + spares::patience(&batch), voters.next()).await
        {
            votes.push(vote);
        }
        if backers(&votes, &all) < cluster.quorum() {
            let voted = |replica| votes.iter().any(|vote| vote.value.replica == replica);
            rota.demote(|replica| !voted(replica) && !spares.contains(&replica));
            voters.extend(spares.iter().copied().map(ask));
        }
    }
    loop {
        let vote = match grace(cluster, &batch.header, &votes) {
            None => voters.next().await,
            Some(Duration::ZERO) => None,
            Some(grace) => {
                let quorum_at = *quorum_at.get_or_insert_with(Instant::now);
                let voted = |replica: &ReplicaId| votes.iter().any(|v| v.value.replica == *replica);
                let may_vote =
                    |replica: ReplicaId| replica == agent.me || agent.peers.is_up(replica);
                let deadline = quorum_at + grace + (quorum_at - started);
                match cluster.replica_ids().filter(|replica| !voted(replica)).any(may_vote) {
                    true => timeout_at(deadline, voters.next()).await.ok().flatten(),
                    false => None,
                }
            }
        };
        let Some(vote) = vote else { break };
        votes.push(vote);
    }
    let certificate = Certificate::decide(cluster, batch.header.clone(), votes);
    let entry = LogEntry::Certificate(agent.key.sign(cluster.id, certificate));
    while !agent.submit(&entry) {
        sleep(RETRY_PAUSE).await;
    }
    std::future::pending().await
}

/// How much longer more votes are worth waiting for; `None` until there are n−f. A faulty
/// follower can answer first and match nothing, so n−f votes are not always enough.
fn grace(cluster: &Cluster, header: &Header, votes: &[Signed<Vote>]) -> Option<Duration> {
    let all: Vec<usize> = (0..header.entries.len()).collect();
    let hopeful: Vec<usize> = all
        .iter()
        .copied()
        .filter(|entry| !Tally::new(cluster, votes, *entry).is_hopeless())
        .collect();
    if votes.len() < cluster.quorum() {
        None
    } else if backers(votes, &all) >= cluster.quorum() {
        Some(Duration::ZERO)
    } else if backers(votes, &hopeful) >= cluster.quorum() {
        Some(GRACE_TO_EXPLAIN)
    } else {
        Some(GRACE_TO_CONFIRM)
    }
}

async fn ask_for_vote(
    agent: &Agent,
    replica: ReplicaId,
    batch: &Arc<Batch>,
    digest: Digest,
) -> Signed<Vote> {
    let entries = batch.transactions.len();
    loop {
        if replica == agent.me {
            match agent.batches.put(batch.clone(), true).await {
                Ok(()) => {
                    let vote =
                        Vote { replica, batch: digest, verdicts: vec![Verdict::Matched; entries] };
                    return agent.key.sign(agent.cluster.id, vote);
                }
                Err(error) => tracing::error!(%error, "cannot store a batch"),
            }
        } else {
            let mut call = agent.peers.call();
            call.send(replica, &Request::Propose(batch.clone())).await;
            match call.next_from(replica).await {
                Reply::Vote(vote)
                    if vote.value.replica == replica
                        && vote.counts(&agent.cluster, digest, entries) =>
                {
                    return vote;
                }
                Reply::Unavailable(_) => {}
                _ => agent.drop_message("not a vote on the batch that was proposed"),
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}
