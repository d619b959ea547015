//! The signed history: how a replica serves it, and how others read, archive and question it.

mod arbiter;
pub mod archive;
mod gaps;
mod historian;
pub mod revisions;
mod rows;
mod serve;

use std::sync::Arc;

pub(crate) use arbiter::{Memory, arbitrate};
pub(crate) use gaps::{Filler, Word, keep_whole};
pub use historian::Historian;
use pgbft_frames::Spool;
use pgbft_protocol::{Batch, Blob, Link, Transaction};
pub use rows::{RowChange, RowFilter, inline_resets, inline_rows, written_rows};
pub(crate) use serve::{committed, link, serve};

/// One position of the history, checked against its seal.
pub struct Entry {
    pub link: Link,
    /// Those that the log confirmed, in their order.
    pub transactions: Vec<Arc<Transaction>>,
    /// The content of each stored blob that they name.
    pub blobs: Vec<(Blob, Spool)>,
}

impl Entry {
    /// Each transaction that changed anything, with its write set.
    pub fn commits(&self) -> impl Iterator<Item = (&Transaction, Spool)> {
        let content = |blob: &Blob| match blob {
            Blob::Inline(bytes) => Some(Spool::Memory(bytes.clone())),
            _ => self.blobs.iter().find(|(name, _)| name == blob).map(|(_, it)| it.clone()),
        };
        let commits = self.transactions.iter().filter(|it| it.record.value.commits());
        commits.filter_map(move |it| Some((&**it, content(&it.write_set.lines)?)))
    }
}

fn committed_in(batch: &Batch, link: &Link) -> Vec<Arc<Transaction>> {
    let named = link.committed.iter().map(|at| batch.transactions.get(usize::from(*at)));
    named.flatten().cloned().collect()
}

fn stored_blobs(transactions: &[Arc<Transaction>]) -> Vec<Blob> {
    let blobs = transactions.iter().flat_map(|transaction| transaction.blobs());
    blobs.filter(|blob| matches!(blob, Blob::Stored { .. })).cloned().collect()
}
