//! The ordered log: every correct replica is handed the same entries in the same order.

use std::{net::SocketAddr, path::PathBuf, sync::Arc};

use bytes::Bytes;
use tokio::sync::mpsc;

/// The largest entry that [`Log::submit`] takes.
pub const ENTRY_BYTES_MAX: usize = 256 * 1024;

/// A block's place in the log. The first block is at height 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Height(pub u64);

/// One replica, as the log knows it.
#[derive(Clone, Debug)]
pub struct Member {
    /// An ed25519 public key.
    pub public_key: [u8; 32],
    pub address: SocketAddr,
}

/// What every engine needs.
pub struct Config {
    pub cluster_id: [u8; 32],
    /// In replica order.
    pub members: Vec<Member>,
    /// This replica's index in `members`.
    pub me: usize,
    /// An ed25519 seed.
    pub secret_key: [u8; 32],
    pub listen: SocketAddr,
    pub directory: PathBuf,
    /// Blocks above this height are delivered, from the local store first.
    pub deliver_after: Height,
}

/// Entries that were ordered together. Heights rise, and skip blocks that hold nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub height: Height,
    pub entries: Vec<Bytes>,
}

/// Why the log refused something, or stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("an entry of {0} bytes is larger than the log takes")]
    TooLarge(usize),
    #[error("too many entries are waiting to be ordered")]
    Full,
    #[error("{0}")]
    Engine(String),
}

/// Counters and gauges of a running log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// The highest height known to be final that holds entries, stored here or not.
    pub known: Height,
    /// Messages and connections dropped as unsigned, wrongly signed, replayed or malformed.
    pub dropped_messages: u64,
}

/// The sending half of a running log.
pub trait Log: Send + Sync {
    /// Has `entry` ordered. The log keeps trying until it is, so it may be delivered twice.
    fn submit(&self, entry: Bytes) -> Result<(), Error>;
    fn stats(&self) -> Stats;
    /// Lets go of delivered blocks below `height`, and does not fetch those that it lacks. A replica
    /// that needs them must start again with a later `deliver_after`, and call this.
    fn forget_below(&self, _height: Height) {}
    /// Whether the entries that it would deliver next are no longer to be had.
    fn has_gap(&self) -> bool {
        false
    }
    /// Why the engine has stopped by itself.
    fn failure(&self) -> Option<String> {
        None
    }
    /// Stops the engine, and returns once its files and port are free.
    fn stop(&self);
}

/// A started engine. `deliveries` closes if the engine stops.
pub struct Running {
    pub log: Arc<dyn Log>,
    pub deliveries: mpsc::Receiver<Delivery>,
}

/// An engine's thread, until it is stopped.
type Thread = parking_lot::Mutex<Option<std::thread::JoinHandle<()>>>;

fn check_running(thread: &Thread) -> Result<(), Error> {
    match thread.try_lock().is_some_and(|it| it.as_ref().is_none_or(|it| it.is_finished())) {
        true => Err(Error::Engine("the ordered log has stopped".into())),
        false => Ok(()),
    }
}

fn join(thread: &Thread) {
    // The lock is held throughout, so that a second caller waits as well.
    let mut thread = thread.lock();
    if thread.take().is_some_and(|thread| thread.join().is_err()) {
        tracing::error!("the ordered log had panicked");
    }
}

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: pgbft_peer_limits::Meter = pgbft_peer_limits::Meter;

pub mod omnipaxos;
mod runtime;
pub mod simplex;
