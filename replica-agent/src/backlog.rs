//! Certified transactions that this replica did not replay, and has yet to apply.
//!
//! Their net effect is applied in one go, which costs little more than that of one batch. Until
//! then the replica's position stays where it was.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pgbft_protocol::{Batch, Blob, Position, Transaction};
use tokio::{sync::Notify, time::Instant};

use crate::{store::Mark, write_set::may_rewrite};

const TRANSACTIONS_MAX: usize = 512;
const BYTES_MAX: usize = 8 << 20;
const AGE_MAX: Duration = Duration::from_secs(2);
/// It is applied once it has not grown for this long.
pub const LULL: Duration = Duration::from_millis(200);

/// Whether its write sets add up with others', in any order, and are all that it does.
pub fn admits(batch: &Batch) -> bool {
    let plain = |transaction: &Arc<Transaction>| {
        let (lines, record) = (&transaction.write_set.lines, &transaction.record.value);
        matches!(lines, Blob::Inline(_))
            && !may_rewrite(lines)
            && record.context.session().is_none()
            && record.ordered().is_none()
            && transaction.database() == batch.transactions[0].database()
    };
    batch.transactions.iter().all(plain)
}

/// All in one database.
pub struct Backlog {
    pub transactions: Vec<Arc<Transaction>>,
    pub marks: Vec<Mark>,
    /// That of the last.
    pub mark: Mark,
    pub due: Instant,
    started: Instant,
    bytes: usize,
}

impl Backlog {
    pub fn new() -> Self {
        let started = Instant::now();
        let (transactions, marks, mark) = Default::default();
        Self { transactions, marks, mark, due: started, started, bytes: 0 }
    }

    /// Whether it can take a batch that is [admitted](admits).
    pub fn takes(&self, batch: &Batch) -> bool {
        self.transactions
            .iter()
            .zip(&batch.transactions)
            .take(1)
            .all(|(a, b)| a.database() == b.database())
    }

    pub fn push(&mut self, transaction: &Arc<Transaction>, mark: Mark) {
        self.bytes += borsh::object_length(transaction).unwrap_or(BYTES_MAX);
        self.transactions.push(transaction.clone());
        self.marks.push(mark);
        (self.mark, self.due) = (mark, (Instant::now() + LULL).min(self.started + AGE_MAX));
    }

    pub fn is_due(&self) -> bool {
        self.transactions.len() >= TRANSACTIONS_MAX
            || self.bytes >= BYTES_MAX
            || self.due <= Instant::now()
    }
}

/// Lets a statement have the backlog applied, so that it sees all that was delivered here.
#[derive(Default)]
pub struct Demand {
    /// The last position that went into a backlog.
    put_off: AtomicU64,
    put_off_at: Mutex<Option<Instant>>,
    waiting: AtomicUsize,
    pub risen: Notify,
}

pub struct Waiting<'a>(&'a Demand);

impl Demand {
    pub fn note_put_off(&self, position: Position) {
        self.put_off.store(position.0, Ordering::Relaxed);
        *self.put_off_at.lock() = Some(Instant::now());
    }

    pub fn is_putting_off(&self) -> bool {
        self.put_off_at.lock().is_some_and(|at| at.elapsed() < LULL)
    }

    pub fn put_off(&self) -> Position {
        Position(self.put_off.load(Ordering::Relaxed))
    }

    /// Nothing stays in the backlog while the result lives.
    pub fn wait(&self) -> Waiting<'_> {
        self.waiting.fetch_add(1, Ordering::Relaxed);
        self.risen.notify_one();
        Waiting(self)
    }

    pub fn is_any(&self) -> bool {
        self.waiting.load(Ordering::Relaxed) > 0
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Ordering::Relaxed);
    }
}
