//! The way to the replicas, and what the proxy believes about them.

mod admission;
mod answer;
mod blame;
mod credentials;
mod dispute;
mod gate;
mod lease;
mod listen;
mod major;
mod pin;
mod prove;
mod read;
mod receipt;
mod round;
mod script;
mod split;
mod stall;
mod transfers;
mod types;
mod versions;
mod watch;
mod write;

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

pub use admission::Admitted;
pub use answer::{Answer, End};
use gate::Gate;
pub use lease::Lease;
pub use listen::{Delivery, Listener};
use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{
    Cluster, Epoch, Position, PublicKey, ReplicaId, Request, Roster, SecretKey, View,
};
use pgbft_transport::{Endpoint, Links};
pub use pin::Pin;
pub use prove::Asked;
pub use read::Read;
pub use script::Script;
use tokio::time::timeout;
pub use types::{ShownTypes, Source, UserType, listed_types};
pub use write::{Committed, Interrupted, Writer};

use crate::{Limits, Unready, errors, metrics::Metrics};

/// How long a statement waits for a cluster that lacks a coordinator or a quorum.
const OUTAGE_MAX: Duration = Duration::from_secs(10);
/// How long a client waits for the replicas to act on what the proxy told them.
const MOTION_WAIT_MAX: Duration = Duration::from_secs(1);

pub struct Replicas {
    /// As at the start. Its id and its size never change; for the rest, see [`Self::in_force`].
    pub cluster: Arc<Cluster>,
    pub links: Links,
    pub limits: Limits,
    pub metrics: Metrics,
    pub writers: Gate,
    /// For clients' reads. The proxy's own do not wait here.
    pub reads: Gate,
    pub spool_directory: Arc<Path>,
    key: SecretKey,
    floor: Mutex<Floor>,
    readers: Mutex<read::Readers>,
    failures: blame::Failures,
    census: admission::Census,
    transfers: transfers::Transfers,
    lookups: credentials::Lookups,
    watch: watch::Watch,
    plans: prove::Plans,
}

/// No statement may see a state older than one that a client of this proxy has seen.
#[derive(Default)]
struct Floor {
    /// f+1 replicas vouch for it.
    confirmed: Position,
    /// One replica named it in an answer that was served, and may have lied.
    claimed: Option<(Position, ReplicaId)>,
}

impl Replicas {
    pub fn connect(
        cluster: Arc<Cluster>,
        key: SecretKey,
        spool_directory: Arc<Path>,
        limits: Limits,
    ) -> anyhow::Result<Self> {
        let links = Links::start(&Endpoint::new(cluster.clone(), &key)?, &cluster, None);
        let readers = Mutex::new(read::Readers::new(&cluster));
        let (floor, failures, census, lookups, watch, plans) = Default::default();
        Ok(Self {
            metrics: Metrics::new(&cluster),
            writers: Gate::new(limits.writers_max, "open write transactions"),
            reads: Gate::new(gate::READERS_MAX, "running queries"),
            cluster,
            links,
            limits,
            spool_directory,
            key,
            floor,
            readers,
            failures,
            census,
            transfers: transfers::Transfers::default(),
            lookups,
            watch,
            plans,
        })
    }

    pub fn in_force(&self) -> Arc<Cluster> {
        self.links.endpoint().cluster()
    }

    pub fn forbids_blind_writes(&self, role: &str) -> bool {
        self.in_force().limit(self.key.public(), role).no_blind_writes
    }

    /// The proxies that f+1 replicas say are blacklisted.
    pub fn blacklisted(&self) -> Vec<PublicKey> {
        let (views, cluster) = (self.links.views(), self.in_force());
        let listed = |key: &PublicKey| {
            let views = views.borrow();
            views.iter().flatten().filter(|it| it.blacklist.has(*key)).count()
                >= cluster.witnesses()
        };
        cluster.proxies.iter().map(|proxy| proxy.public_key).filter(listed).collect()
    }

    pub fn is_blacklisted(&self) -> bool {
        self.blacklisted().contains(&self.key.public())
    }

    pub async fn ready(&self) {
        let mut views = self.links.views();
        let _ = views.wait_for(|views| self.serving(views).is_some()).await;
        // A replica that is merely slower to start should not miss the first commits.
        let all = views.wait_for(|views| {
            views.iter().all(|view| view.as_ref().is_some_and(|v| !v.catching_up))
        });
        let _ = timeout(MOTION_WAIT_MAX, all).await;
    }

    pub fn readiness(&self) -> Result<(), Unready> {
        let (views, needed) = (self.links.views(), self.cluster.quorum());
        let views = views.borrow();
        let up = views.iter().flatten().filter(|it| !it.catching_up && it.stall.is_none()).count();
        match self.serving(&views) {
            _ if up < needed => Err(Unready::NoQuorum { up, needed }),
            Some(_) => Ok(()),
            None => Err(Unready::NoCoordinator),
        }
    }

    /// The newest roster that f+1 replicas report.
    fn believed(&self, views: &[Option<View>]) -> Option<Roster> {
        let rosters = || views.iter().flatten().map(|view| &view.roster);
        let vouched = |roster: &&Roster| {
            rosters().filter(|other| other == roster).count() >= self.cluster.witnesses()
        };
        rosters().filter(vouched).max_by_key(|roster| (roster.epoch, roster.revision)).cloned()
    }

    pub fn roster(&self) -> Option<Roster> {
        self.believed(&self.links.views().borrow())
    }

    /// The replicas whose answers count.
    fn unfenced(&self) -> impl Iterator<Item = ReplicaId> + use<> {
        let fenced = self.roster().unwrap_or_default().fenced;
        self.cluster.replica_ids().filter(move |replica| !fenced.contains(replica))
    }

    /// The roster, if its coordinator and enough replicas to commit are up.
    fn serving(&self, views: &[Option<View>]) -> Option<Roster> {
        let up = |view: &Option<View>| view.as_ref().is_some_and(|view| !view.catching_up);
        let quorum = views.iter().filter(|view| up(view)).count() >= self.cluster.quorum();
        self.believed(views)
            .filter(|roster| quorum && views.get(roster.coordinator.index()).is_some_and(up))
    }

    /// Waits for a cluster that can commit.
    async fn coordinator(&self) -> Result<Roster, Report> {
        let (mut views, since) = (self.links.views(), Instant::now());
        loop {
            if let Some(roster) = self.serving(&views.borrow_and_update()) {
                return Ok(roster);
            }
            if since.elapsed() > OUTAGE_MAX {
                return Err(errors::unavailable("The cluster has no coordinator with a quorum."));
            }
            // The other replicas may still reach a coordinator that this proxy cannot.
            let changed = tokio::select! {
                biased;
                changed = timeout(MOTION_WAIT_MAX, views.changed()) => changed.is_ok(),
                () = self.shortage() => return Err(errors::unavailable(errors::TOO_FEW_UP)),
            };
            if !changed && let Some(roster) = self.roster() {
                self.complain(roster.epoch);
            }
        }
    }

    pub async fn roster_becomes(&self, wanted: impl Fn(&Roster) -> bool) {
        let _ = self
            .links
            .views()
            .wait_for(|views| self.believed(views).as_ref().is_some_and(&wanted))
            .await;
    }

    /// A position that a correct replica has reached, and about the newest.
    pub fn known_position(&self) -> Position {
        self.links.vouched_position(self.cluster.liars_max()).max(self.floor.lock().confirmed)
    }

    fn floor(&self) -> Position {
        let floor = self.floor.lock();
        floor.claimed.map_or(floor.confirmed, |(claimed, _)| claimed.max(floor.confirmed))
    }

    fn confirm(&self, position: Position) {
        let mut floor = self.floor.lock();
        floor.confirmed = floor.confirmed.max(position);
    }

    fn tell_all(&self, request: &Request) {
        let call = self.links.call();
        self.cluster.replica_ids().for_each(|replica| call.tell(replica, request));
    }

    fn complain(&self, epoch: Epoch) {
        tracing::info!(%epoch, "complaining that the coordinator keeps this proxy waiting");
        self.tell_all(&Request::Complain(epoch));
    }

    /// Asks for another coordinator, and gives the replicas a moment to agree.
    pub async fn depose(&self) {
        if let Some(Roster { epoch, .. }) = self.roster() {
            self.complain(epoch);
            let _ =
                timeout(MOTION_WAIT_MAX, self.roster_becomes(|roster| roster.epoch > epoch)).await;
        }
    }

    /// Insists, for as long as a statement would wait for a coordinator.
    async fn end_epoch(&self, epoch: Epoch) {
        let since = Instant::now();
        while since.elapsed() < OUTAGE_MAX {
            self.complain(epoch);
            let ended = self.roster_becomes(|roster| roster.epoch > epoch);
            if timeout(MOTION_WAIT_MAX, ended).await.is_ok() {
                return;
            }
        }
    }

    /// Waits a moment, so that whoever looks at the status after the answer sees the suspect.
    async fn accuse(&self, replica: ReplicaId) {
        tracing::warn!(%replica, "a replica was outvoted at the position that it named");
        self.metrics.count_mismatch(replica);
        self.tell_all(&Request::Accuse(replica));
        let _ =
            timeout(MOTION_WAIT_MAX, self.roster_becomes(|roster| roster.doubts(replica))).await;
    }
}
