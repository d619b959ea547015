//! The coordinator's transactions: those still open, and those that wait for a batch.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pgbft_protocol::{
    BATCH_TRANSACTIONS_MAX, Digest, Position, PublicKey, RECORD_BYTES_MAX, Ticket, Transaction,
};
use tokio::{
    sync::{Notify, OwnedMutexGuard, OwnedRwLockWriteGuard, RwLock},
    time::{Instant, sleep},
};

use crate::{agent::Agent, backend::Broken, turns};

const QUEUE_TRANSACTIONS_MAX: usize = 512;
const QUEUE_BYTES_MAX: usize = 4 * RECORD_BYTES_MAX;
/// One record may pass this alone, and still fits a message with its draws.
const BATCH_BYTES_MAX: usize = 8 << 20;
const PRESSING_TRANSACTIONS: usize = 3;
/// Lingering takes no longer than this, or than the last batch took.
const LINGER_MAX: Duration = Duration::from_millis(40);
/// It ends once no step has finished for one of this many parts of that time.
const LINGER_LULLS: u32 = 6;
const LINGER_POLL: Duration = Duration::from_millis(1);
/// Before a pause, open transactions that take a step this often get this long to finish.
const DRAIN_POLL: Duration = Duration::from_millis(25);
const DRAIN_MAX: Duration = Duration::from_secs(2);

pub struct Waiting {
    pub digest: Digest,
    pub transaction: Arc<Transaction>,
    /// The position that it began at, if no other transaction was open beside it.
    pub ran_on: Option<Position>,
    bytes: usize,
    alone: bool,
}

impl Waiting {
    pub fn new(transaction: Transaction, ran_on: Option<Position>) -> Self {
        let bytes = borsh::object_length(&transaction).unwrap_or(usize::MAX);
        let (digest, alone) = (transaction.digest(), transaction.goes_alone());
        Self { digest, transaction: Arc::new(transaction), ran_on, bytes, alone }
    }

    /// Gives it another form of the same transaction, which stays held.
    pub fn replace(self, agent: &Agent, transaction: Transaction) -> Self {
        let (new, mut held) = (Self::new(transaction, self.ran_on), agent.held.lock());
        held.remove(&self.digest).and_then(|open| held.insert(new.digest, open));
        new
    }

    pub fn ticket(&self) -> &Ticket {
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
    /// Counts all that were ever opened.
    opened: AtomicUsize,
    /// Held from a proposal until all that is decided is committed here.
    pub turn: Arc<tokio::sync::Mutex<()>>,
    /// A new transaction passes it, and a pause holds it shut.
    gate: Arc<RwLock<()>>,
}

pub type Pause = (OwnedMutexGuard<()>, OwnedRwLockWriteGuard<()>);

/// With its number among those opened.
pub struct Unsigned<'a>(&'a Queue, usize);

impl Unsigned<'_> {
    pub fn note_step(&self) {
        self.0.steps.fetch_add(1, Ordering::Relaxed);
    }

    /// Whether another transaction is open, or has been opened since this one.
    pub fn has_company(&self) -> bool {
        self.0.unsigned.load(Ordering::Relaxed) > 1
            || self.0.opened.load(Ordering::Relaxed) != self.1
    }
}

impl Drop for Unsigned<'_> {
    fn drop(&mut self) {
        self.0.unsigned.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Queue {
    /// One that ran in a pause goes `first`, so that nothing overtakes it after all.
    pub fn push(&self, agent: &Agent, new: Waiting, first: bool) -> Result<(), Broken> {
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
        if first {
            waiting.push_front(new)
        } else {
            waiting.push_back(new)
        }
        self.filled.notify_one();
        Ok(())
    }

    pub fn find(&self, ticket: &Ticket) -> Option<Arc<Transaction>> {
        let waiting = self.waiting.lock();
        waiting.iter().find(|it| it.ticket() == ticket).map(|it| it.transaction.clone())
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.lock().is_empty()
    }

    /// Whether enough waits for a batch to be worth it at once.
    pub fn is_pressing(&self) -> bool {
        self.waiting.lock().len() >= PRESSING_TRANSACTIONS
    }

    pub fn has_blobs(&self) -> bool {
        let stored =
            |blob: &pgbft_protocol::Blob| matches!(blob, pgbft_protocol::Blob::Stored { .. });
        self.waiting.lock().iter().any(|waiting| waiting.transaction.blobs().any(stored))
    }

    /// Takes back what the log has not decided. It collided with another transaction.
    pub fn defer(&self, agent: &Agent, taken: Vec<Waiting>) {
        let (mut waiting, history) = (self.waiting.lock(), agent.history.lock());
        for deferred in taken.into_iter().rev().filter(|taken| history.admits(taken.ticket())) {
            waiting.push_front(Waiting { alone: true, ..deferred });
        }
    }

    /// Lets every other proxy's transactions go before those of `proxy`.
    pub fn send_back(&self, proxy: PublicKey) {
        self.waiting
            .lock()
            .make_contiguous()
            .sort_by_key(|waiting| waiting.ticket().proxy == proxy);
    }

    /// Counts a transaction as unsigned while the result lives.
    pub fn expect(&self) -> Unsigned<'_> {
        self.unsigned.fetch_add(1, Ordering::Relaxed);
        Unsigned(self, self.opened.fetch_add(1, Ordering::Relaxed).wrapping_add(1))
    }

    /// Waits for a transaction.
    pub async fn first(&self) {
        if self.is_empty() {
            self.filled.notified().await;
        }
    }

    /// Waits while others are open and getting on, rather than idle or waiting for locks. How long
    /// the last batch took says how slow the machine and the network are.
    pub async fn linger(&self, last_round: Duration) {
        let time_max = last_round.min(LINGER_MAX);
        let (started, mut steps) = (Instant::now(), self.steps.load(Ordering::Relaxed));
        let mut stepped = started;
        while self.unsigned.load(Ordering::Relaxed) > 0
            && self.waiting.lock().len() < BATCH_TRANSACTIONS_MAX
            && stepped.elapsed() < time_max / LINGER_LULLS
            && started.elapsed() < time_max
        {
            sleep(LINGER_POLL).await;
            if std::mem::replace(&mut steps, self.steps.load(Ordering::Relaxed)) != steps {
                stepped = Instant::now();
            }
        }
    }

    /// Waits out any pause.
    pub async fn admit(&self) {
        drop(self.gate.read().await);
    }

    /// Holds back new transactions, lets those under way finish, and then holds back batches too.
    /// So whoever pauses is not overtaken, and rarely meets a lock.
    pub async fn pause(&self) -> Pause {
        let gate = self.gate.clone().write_owned().await;
        let (deadline, mut steps) = (Instant::now() + DRAIN_MAX, None);
        while Instant::now() < deadline {
            let getting_on = steps.replace(self.steps.load(Ordering::Relaxed)) != steps
                && self.unsigned.load(Ordering::Relaxed) > 0;
            if !getting_on && self.is_empty() && self.turn.try_lock().is_ok() {
                break;
            }
            sleep(DRAIN_POLL).await;
        }
        (self.turn.clone().lock_owned().await, gate)
    }

    /// Takes the oldest transaction, and all that may go with it.
    pub fn take(&self, agent: &Agent) -> Vec<Waiting> {
        let (mut waiting, history) = (self.waiting.lock(), agent.history.lock());
        waiting.retain(|waiting| history.admits(waiting.ticket()));
        let (mut taken, mut bytes) = (Vec::<Waiting>::new(), 0);
        for next in std::mem::take(&mut *waiting) {
            let fits = |first: &Waiting| {
                !(first.alone || next.alone)
                    && go_together(agent, &first.transaction, &next.transaction)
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

/// Serializable transactions are replayed as a chain, which takes no others.
fn go_together(agent: &Agent, first: &Transaction, next: &Transaction) -> bool {
    let login = &first.record.value.context.login;
    match (first.is_serializable(), next.is_serializable()) {
        (true, true) => {
            first.record.value.context.defined().eq(next.record.value.context.defined())
                && turns::may_share(first, login)
                && turns::may_share(next, login)
                && turns::is_allowed(agent, login)
        }
        (first, next) => first == next,
    }
}
