//! The Byzantine-fault-tolerant engine.
//!
//! Commonware's simplex agrees on a chain of digests, and this module supplies the rest. Entries
//! wait in a `pool` and travel to the leader, which puts them in a `block`. A replica votes for a
//! block once it is in its `journal`, and a `gate` syncs that before any vote leaves. Final blocks
//! join the `chain`, from which they are delivered, and served to replicas in `catch_up`. The
//! `driver` joins these parts, on one thread that it shares with consensus and the network.

mod block;
mod catch_up;
mod chain;
mod consensus;
mod counted;
mod driver;
pub(crate) mod files;
mod gate;
mod holdback;
mod hooks;
mod host;
mod journal;
mod listener;
pub(crate) mod members;
pub(crate) mod network;
mod pace;
mod peers;
mod pool;
#[cfg(test)]
mod restart_tests;
mod store;
mod tape;
mod wire;

use std::{
    io,
    net::TcpListener,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    thread::{self, JoinHandle},
};

use bytes::Bytes;
use commonware_runtime::{Spawner, Supervisor, tokio::Context};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use self::{
    consensus::Root, driver::Driver, hooks::Hooks, host::Host, members::Members, network::Dropped,
    pace::Pace, peers::Peers, pool::Pool, store::Store,
};
use crate::{Config, Delivery, Error, Height, Log, Running, Stats, runtime};

const DELIVERIES_MAX: usize = 32;

/// Starts the engine on a thread of its own.
pub fn start(config: Config) -> Result<Running, Error> {
    start_named(config, &[])
}

/// Like [`start`], but a member with a name in `hosts` is dialled at that, on its address's port.
pub fn start_named(config: Config, hosts: &[Option<&str>]) -> Result<Running, Error> {
    let members = Members::named(&config, hosts).map_err(Error::Engine)?;
    let Config { listen, directory, deliver_after, .. } = &config;
    let port = TcpListener::bind(listen)
        .map_err(|error| Error::Engine(format!("cannot listen on {listen}: {error}")))?;
    let unusable = |error| Error::Engine(format!("cannot open the log in {directory:?}: {error}"));
    let store = Store::open(directory, members.owner, members.count()).map_err(unusable)?;
    let root = consensus::root(&store, &members).map_err(unusable)?;
    let shared = Arc::new(Shared {
        pool: Mutex::new(Pool::new(members.count(), members.me, deliver_after.0)),
        submitted: Notify::new(),
        stop: Notify::new(),
        known: AtomicU64::new(store.tip().header.filled),
        horizon: AtomicU64::new(0),
        failure: OnceLock::new(),
        dropped: Dropped::default(),
    });
    let (sender, deliveries) = mpsc::channel(DELIVERIES_MAX);
    let engine = Engine { config, members, shared: shared.clone(), store, root, port, sender };
    let thread = thread::Builder::new()
        .name("ordering".into())
        .spawn(|| engine.run())
        .map_err(|error| Error::Engine(format!("cannot start the log's thread: {error}")))?;
    Ok(Running { log: Arc::new(Handle { shared, thread: Mutex::new(Some(thread)) }), deliveries })
}

/// Whether the log's files fail their checks. It must not be running.
pub fn is_damaged(config: &Config) -> bool {
    let Ok(members) = Members::new(config) else { return false };
    let opened = Store::open(&config.directory, members.owner, members.count());
    opened.is_err_and(|error| error.kind() == io::ErrorKind::InvalidData)
}

/// What the caller's threads and the engine's have in common.
struct Shared {
    pool: Mutex<Pool>,
    submitted: Notify,
    stop: Notify,
    known: AtomicU64,
    horizon: AtomicU64,
    failure: OnceLock<String>,
    dropped: Dropped,
}

struct Engine {
    config: Config,
    members: Members,
    shared: Arc<Shared>,
    store: Store,
    root: Root,
    /// Holds the port until the network is ready to take it.
    port: TcpListener,
    sender: mpsc::Sender<Delivery>,
}

impl Engine {
    fn run(self) {
        let directory = self.config.directory.clone();
        // The consumer learns of a failure when its channel closes, and must then find the cause.
        let (shared, _open) = (self.shared.clone(), self.sender.clone());
        runtime::run(&directory, &shared.failure, |context| self.serve(context));
    }

    async fn serve(self, context: Context) -> io::Result<()> {
        let Self { config, members, shared, store, root, port, sender } = self;
        let listen = port.local_addr()?;
        drop(port);
        let links = network::start(context.child("network"), &members, listen, &shared.dropped);
        let (pace, clock) = Pace::new();
        let (hooks, events) = mpsc::unbounded_channel();
        let host = Host::new(context.child("consensus"), store.journal.clone(), clock);
        let (hooks, state) = (Hooks(hooks), (&store, root));
        let (voting, certificates) =
            consensus::start(host, &members, state, hooks, links.blocker, links.consensus);
        let peers = Peers::new(members.clone(), links.blocks.0, certificates);
        let driver = Driver::new(members, shared.clone(), store, peers, pace, config.deliver_after);
        let driver = context.child("driver").spawn(|_| driver.run(events, links.blocks.1, sender));
        // Stopping writes nothing, so every start is a recovery from a crash.
        tokio::select! {
            () = shared.stop.notified() => Ok(()),
            outcome = driver => outcome.map_err(io::Error::other).flatten(),
            _ = voting => Err(io::Error::other("consensus ended")),
            _ = links.task => Err(io::Error::other("the network ended")),
        }
    }
}

struct Handle {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Log for Handle {
    fn submit(&self, entry: Bytes) -> Result<(), Error> {
        crate::check_running(&self.thread)?;
        self.shared.pool.lock().submit(entry)?;
        self.shared.submitted.notify_one();
        Ok(())
    }

    fn stats(&self) -> Stats {
        let known = Height(self.shared.known.load(Ordering::Relaxed));
        Stats { known, dropped_messages: self.shared.dropped.total() }
    }

    fn forget_below(&self, height: Height) {
        self.shared.horizon.fetch_max(height.0, Ordering::Relaxed);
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
