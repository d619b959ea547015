//! The crash-tolerant engine: 2f+1 members, which are trusted to follow the protocol.
//!
//! OmniPaxos orders the entries themselves, so an entry's height is its index plus one. Its `state`
//! is in memory, and in a `file` that the `driver` syncs before it sends or delivers anything. The
//! connections are those of the other engine.

mod driver;
mod file;
#[cfg(test)]
mod restart_tests;
mod state;
mod wire;

use std::{
    collections::VecDeque,
    io,
    net::TcpListener,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread::{self, JoinHandle},
};

use bytes::Bytes;
use commonware_runtime::{Supervisor, tokio::Context};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc},
    time::Instant,
};

use self::{driver::Driver, file::StateFile};
use crate::{
    Config, ENTRY_BYTES_MAX, Error, Height, Log, Running, Stats, runtime,
    simplex::{
        members::Members,
        network::{self, Dropped},
    },
};

const DELIVERIES_MAX: usize = 32;
const PENDING_MAX: usize = 1024;
const PENDING_BYTES_MAX: usize = 8 << 20;

/// Starts the engine on a thread of its own. A member with a name in `hosts` is dialled at that.
pub fn start_named(config: Config, hosts: &[Option<&str>]) -> Result<Running, Error> {
    let members = Members::named(&config, hosts).map_err(Error::Engine)?;
    let Config { listen, directory, .. } = &config;
    let port = TcpListener::bind(listen)
        .map_err(|error| Error::Engine(format!("cannot listen on {listen}: {error}")))?;
    let (file, state) = StateFile::open(directory, members.owner)
        .map_err(|error| Error::Engine(format!("cannot open the log in {directory:?}: {error}")))?;
    let (sender, deliveries) = mpsc::channel(DELIVERIES_MAX);
    let shared = Arc::new(Shared::default());
    let driver = Driver::new(&config, members.clone(), shared.clone(), file, state)?;
    let directory = directory.clone();
    // The consumer learns of a failure when its channel closes, and must then find the cause.
    let (own, failed, open) = (shared.clone(), shared.clone(), sender.clone());
    let serve = async move |context: Context| {
        let listen = port.local_addr()?;
        drop(port);
        let links = network::start(context.child("network"), &members, listen, &own.dropped);
        tokio::select! {
            () = own.stop.notified() => Ok(()),
            outcome = driver.run(links.blocks, sender) => outcome,
            _ = links.task => Err(io::Error::other("the network ended")),
        }
    };
    let run = move || {
        runtime::run(&directory, &failed.failure, serve);
        drop(open);
    };
    let thread = thread::Builder::new()
        .name("ordering".into())
        .spawn(run)
        .map_err(|error| Error::Engine(format!("cannot start the log's thread: {error}")))?;
    Ok(Running { log: Arc::new(Handle { shared, thread: Mutex::new(Some(thread)) }), deliveries })
}

/// Whether the log's file fails its checks. It must not be running.
pub fn is_damaged(config: &Config) -> bool {
    let Ok(members) = Members::new(config) else { return false };
    let opened = StateFile::open(&config.directory, members.owner);
    opened.is_err_and(|error| error.kind() == io::ErrorKind::InvalidData)
}

/// What the caller's threads and the engine's have in common.
#[derive(Default)]
struct Shared {
    /// Entries that are not yet decided, and when each was last proposed.
    pending: Mutex<VecDeque<(Bytes, Option<Instant>)>>,
    submitted: Notify,
    stop: Notify,
    known: AtomicU64,
    has_gap: AtomicBool,
    failure: OnceLock<String>,
    dropped: Dropped,
}

struct Handle {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Log for Handle {
    fn submit(&self, entry: Bytes) -> Result<(), Error> {
        crate::check_running(&self.thread)?;
        let mut pending = self.shared.pending.lock();
        let bytes: usize = pending.iter().map(|(other, _)| other.len()).sum();
        if entry.len() > ENTRY_BYTES_MAX {
            return Err(Error::TooLarge(entry.len()));
        } else if pending.iter().any(|(other, _)| *other == entry) {
            return Ok(());
        } else if pending.len() == PENDING_MAX || bytes + entry.len() > PENDING_BYTES_MAX {
            return Err(Error::Full);
        }
        pending.push_back((entry, None));
        self.shared.submitted.notify_one();
        Ok(())
    }

    fn stats(&self) -> Stats {
        let known = Height(self.shared.known.load(Ordering::Relaxed));
        Stats { known, dropped_messages: self.shared.dropped.total() }
    }

    fn has_gap(&self) -> bool {
        self.shared.has_gap.load(Ordering::Relaxed)
    }

    fn failure(&self) -> Option<String> {
        self.shared.failure.get().cloned()
    }

    fn stop(&self) {
        self.shared.stop.notify_one();
        crate::join(&self.thread);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.stop();
    }
}
