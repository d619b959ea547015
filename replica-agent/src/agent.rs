//! The state that the agent's tasks share.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_protocol::{
    Cluster, Digest, Head, History, LogEntry, Position, Profile, ReplicaId, Roster, SecretKey,
    Ticket, View,
};
use pgbft_transport::{Endpoint, Links};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    admission::Census,
    backend::Transaction,
    backlog::Demand,
    database::Database,
    facts::Facts,
    healing::{Adrift, Audited},
    limits::Slots,
    listeners::Listeners,
    log::{Deliveries, Log},
    monitor::Monitor,
    motions::Motions,
    pins::Pins,
    proofs::Proofs,
    queue::Queue,
    responder::Proxies,
    site::Site,
    stall::Stall,
    store::{Batches, Blobs, Checkpoint, Mark, Milestone},
    survey::Surveys,
    turns::Turns,
    verifier::Proposals,
};

/// How long a statement waits for the position that its proxy has already seen elsewhere.
const BEHIND_WAIT_MAX: Duration = Duration::from_millis(500);

/// Gives `None` if the agent stopped first.
pub type Task<T> = tokio::task::JoinHandle<Option<T>>;

/// The part of the history that is in force here.
#[derive(Clone, PartialEq, Eq)]
pub struct Standing {
    pub roster: Roster,
    /// It has yet to apply what was ordered before it started, so its data may be old.
    pub catching_up: bool,
}

/// A sealed transaction that waits for the log's word.
pub struct Held {
    pub ticket: Ticket,
    pub transaction: Transaction,
    /// It also holds those that matched before it in its batch, and so commits only with them.
    pub chained: bool,
}

pub struct Agent {
    pub site: Arc<Site>,
    /// It has the revision of the cluster that goes with `history`.
    pub profile: watch::Sender<Arc<Profile>>,
    pub me: ReplicaId,
    pub key: SecretKey,
    pub directory: PathBuf,
    pub database: Arc<Database>,
    pub endpoint: Endpoint,
    pub peers: Links,
    pub proxies: Proxies,
    pub batches: Arc<Batches>,
    pub blobs: Blobs,
    /// Runs ahead of `standing` and `head` while a batch is being committed.
    pub history: Mutex<History>,
    pub standing: watch::Sender<Standing>,
    /// The head of `history`.
    pub decided: watch::Sender<Head>,
    /// All of this is committed.
    pub head: watch::Sender<Head>,
    /// Nothing after this position is committed.
    pub touched: AtomicU64,
    /// The last position that may have emptied or rewritten a table, which no snapshot survives.
    pub rewritten: AtomicU64,
    /// The last position that changed the schema.
    pub redefined: AtomicU64,
    /// All that the log has up to this height has been taken up.
    pub height: AtomicU64,
    /// By the digest of the transaction, as a batch names it.
    pub held: Mutex<HashMap<Digest, Held>>,
    pub queue: Queue,
    pub proposals: Proposals,
    pub pins: Pins,
    pub motions: Motions,
    pub listeners: Listeners,
    pub turns: Turns,
    pub facts: Facts,
    pub demand: Demand,
    pub surveys: Surveys,
    pub audited: Audited,
    pub slots: Slots,
    pub proofs: Proofs,
    pub census: Census,
    pub stall: Stall,
    /// Until when it may be at work on a long message, and so send no heartbeat.
    pub preoccupied: watch::Sender<Instant>,
    horizon: Mutex<Milestone>,
    failure: watch::Sender<Option<String>>,
    pub log: Log,
    dropped_messages: AtomicU64,
    stopped: CancellationToken,
}

impl Agent {
    /// `mark` is the last transaction that the server has, which may be past `checkpoint`.
    pub fn start(
        site: &Arc<Site>,
        me: ReplicaId,
        cluster: Arc<Cluster>,
        database: Arc<Database>,
        checkpoint: &Checkpoint,
        mark: Mark,
    ) -> anyhow::Result<(Arc<Self>, Deliveries)> {
        let config = &site.config;
        let history = checkpoint.history.clone();
        let history_position = history.head().position;
        database.transaction_bytes_max.store(cluster.transaction_bytes_max, Ordering::Relaxed);
        let endpoint = Endpoint::new(cluster.clone(), &config.key)?;
        let batches = Batches::open(&config.directory.join("batches"))?;
        let blobs = Blobs::open(&config.directory.join("blobs"))?;
        let (log, deliveries) = Log::start(site, &cluster, me, checkpoint.height)?;
        let horizon = checkpoint.retention.horizon;
        log.forget_below(horizon.height);
        let (consents, server) = (history.membership().consents(), database.traits.clone());
        let standing = Standing { roster: history.roster().clone(), catching_up: true };
        let agent = Self {
            site: site.clone(),
            me,
            key: config.key.clone(),
            directory: config.directory.clone(),
            database,
            peers: Links::start(&endpoint, &cluster, Some(me)),
            endpoint,
            profile: watch::Sender::new(Arc::new(Profile { cluster, consents, server })),
            proxies: Proxies::default(),
            batches,
            blobs,
            standing: watch::Sender::new(standing),
            decided: watch::Sender::new(history.head()),
            head: watch::Sender::new(history.head()),
            touched: AtomicU64::new(history.head().position.max(mark.position).0),
            rewritten: AtomicU64::new(0),
            redefined: AtomicU64::new(0),
            height: AtomicU64::new(checkpoint.height),
            history: Mutex::new(history),
            held: Mutex::default(),
            queue: Queue::default(),
            proposals: Proposals::default(),
            pins: Pins::default(),
            motions: Motions::default(),
            listeners: Listeners::default(),
            turns: Turns::default(),
            facts: Facts::default(),
            demand: Demand::default(),
            surveys: Surveys::default(),
            audited: Audited::default(),
            slots: Slots::default(),
            proofs: Proofs::new(history_position.max(mark.position)),
            census: Census::default(),
            stall: Stall::default(),
            preoccupied: watch::Sender::new(Instant::now()),
            horizon: Mutex::new(horizon),
            failure: watch::Sender::new(None),
            log,
            dropped_messages: AtomicU64::new(0),
            stopped: CancellationToken::new(),
        };
        Ok((Arc::new(agent), deliveries))
    }

    pub fn monitor(&self) -> &Monitor {
        &self.site.care.monitor
    }

    pub fn cluster(&self) -> Arc<Cluster> {
        self.profile.borrow().cluster.clone()
    }

    /// Call as soon as the history has taken a consent.
    pub fn note_consent(&self) {
        let membership = self.history.lock().membership().clone();
        self.profile.send_modify(|profile| {
            let profile = Arc::make_mut(profile);
            profile.consents = membership.consents();
            profile.cluster = membership.cluster().unwrap_or(&profile.cluster).clone();
        });
        let bytes_max = self.cluster().transaction_bytes_max;
        self.database.transaction_bytes_max.store(bytes_max, Ordering::Relaxed);
    }

    /// Runs `task` until it ends, or the agent stops.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task))
    }

    pub fn stop(&self) {
        self.stopped.cancel();
        self.held.lock().clear();
        self.log.stop();
    }

    /// Stops the agent, because it cannot write `what` to its directory.
    pub fn fail_to_store(&self, what: &str, error: &std::io::Error) {
        let directory = self.directory.display();
        self.failure.send_replace(Some(format!("cannot store {what} in {directory}: {error}")));
    }

    pub async fn failure(&self) -> anyhow::Error {
        let reason = self.failure.subscribe().wait_for(Option::is_some).await.map(|it| it.clone());
        anyhow::Error::msg(reason.ok().flatten().unwrap_or_default())
    }

    pub fn horizon(&self) -> Milestone {
        *self.horizon.lock()
    }

    /// The history up to this position may be freed. Where faults are only detected, none is: only
    /// all of it can tell which replica is right.
    pub fn history_horizon(&self) -> Position {
        if self.cluster().only_detects() { Position(0) } else { self.horizon().position }
    }

    /// A checkpoint at or after `horizon` must be on disk.
    pub fn set_horizon(&self, horizon: Milestone) {
        *self.horizon.lock() = horizon;
        self.log.forget_below(horizon.height);
    }

    /// Fails if f+1 replicas, and so a correct one, no longer keep what this one needs next.
    pub fn check_horizons(&self) -> Result<(), Adrift> {
        let (height, views) = (self.height.load(Ordering::Relaxed), self.peers.views());
        let beyond = views.borrow().iter().flatten().filter(|view| view.horizon > height).count();
        // It cannot hear a replica whose new key only its operator's file has told it of.
        let (own, given) = (self.cluster(), &self.site.config.cluster);
        let is_outdated = self.is_catching_up() && given.revision > own.revision;
        let unheard = if is_outdated { own.rekeyed_in(given).len() } else { 0 };
        match !self.log.has_gap() && (beyond == 0 || beyond + unheard < own.witnesses()) {
            true => Ok(()),
            false => Err(Adrift("the others no longer keep the log that it lacks".into())),
        }
    }

    pub fn is_redefined_since(&self, position: Position) -> bool {
        self.redefined.load(Ordering::Relaxed) > position.0
    }

    /// Returns whether the log took it; if so it will be ordered.
    pub fn submit(&self, entry: &LogEntry) -> bool {
        self.log.submit(entry.encode().into())
    }

    pub fn roster(&self) -> Roster {
        self.standing.borrow().roster.clone()
    }

    pub fn is_coordinator(&self) -> bool {
        self.standing.borrow().roster.coordinator == self.me
    }

    pub fn is_catching_up(&self) -> bool {
        self.standing.borrow().catching_up
    }

    pub fn position(&self) -> Position {
        self.head.borrow().position
    }

    pub fn touched(&self) -> Position {
        Position(self.touched.load(Ordering::Relaxed))
    }

    /// Whether a snapshot taken at `position` may show a table as empty that was not.
    pub fn is_rewritten_since(&self, position: Position) -> bool {
        self.rewritten.load(Ordering::Relaxed) > position.0
    }

    /// Waits a little for `position` to be committed here, and returns whether it is.
    pub async fn reach(&self, position: Position) -> bool {
        let wanted = position.max(self.demand.put_off());
        if self.position() < wanted {
            let (mut head, _waiting) = (self.head.subscribe(), self.demand.wait());
            let reached = head.wait_for(|head| head.position >= wanted);
            let _ = tokio::time::timeout(BEHIND_WAIT_MAX, reached).await;
        }
        self.position() >= position && !self.is_catching_up()
    }

    /// Counts a message that no correct process would have sent.
    pub fn drop_message(&self, reason: &str) {
        let count = self.dropped_messages.fetch_add(1, Ordering::Relaxed) + 1;
        // A faulty process must not be able to fill the disk with these.
        if count.is_power_of_two() {
            tracing::warn!(reason, count, "dropped a message");
        }
    }

    pub fn view(&self) -> View {
        let Standing { roster, catching_up } = self.standing.borrow().clone();
        let dropped_messages = self.dropped_messages.load(Ordering::Relaxed)
            + self.endpoint.dropped()
            + self.log.dropped_messages();
        let (position, horizon) = (self.position(), self.horizon().height);
        let preoccupied = self.preoccupied.borrow().saturating_duration_since(Instant::now());
        View {
            roster,
            position,
            catching_up,
            dropped_messages,
            horizon,
            spared: self.demand.is_putting_off(),
            proves: self.proofs.is_wanted(),
            blacklist: self.history.lock().blacklist().clone(),
            stall: self.stall.reason(),
            silence_seconds: u8::try_from(preoccupied.as_secs()).unwrap_or(u8::MAX),
        }
    }
}
