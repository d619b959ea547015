//! Snapshots kept at an ordered `Begin`, so that every replica can read the same state.
//!
//! A snapshot is exported by an idle transaction, which holds no lock, and imported by each
//! statement that needs it. It lives as long as a proxy's call or a running transaction holds it.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_protocol::{Begin, LogEntry, Position, Reply};
use tokio::{
    sync::{Notify, oneshot},
    time::timeout,
};

use crate::{
    agent::Agent,
    backend::{Backend, Broken, Purpose},
    responder::Responder,
};

/// The log can be quicker than a proxy's request, so a snapshot waits a while to be claimed.
const UNCLAIMED_TIME_MAX: Duration = Duration::from_secs(2);
const UNCLAIMED_MAX: usize = 16;
/// Followers leave the ordering to the coordinator for this long, to spare the log duplicates.
const FOLLOWER_DELAY: Duration = Duration::from_millis(200);

pub struct Snapshot {
    pub position: Position,
    /// For `SET TRANSACTION SNAPSHOT`.
    pub name: String,
    _exporter: Mutex<Backend>,
}

type Pinned = Result<Arc<Snapshot>, Broken>;

#[derive(Default)]
pub struct Pins {
    state: Mutex<State>,
    delivered: Notify,
}

#[derive(Default)]
struct State {
    snapshots: HashMap<(String, Position), Weak<Snapshot>>,
    waiting: HashMap<Begin, oneshot::Sender<Pinned>>,
    unclaimed: VecDeque<(Begin, Pinned, Instant)>,
}

impl Pins {
    pub fn get(&self, database: &str, position: Position) -> Option<Arc<Snapshot>> {
        self.state.lock().snapshots.get(&(database.to_owned(), position))?.upgrade()
    }

    pub fn has_any(&self) -> bool {
        self.state.lock().snapshots.values().any(|snapshot| snapshot.strong_count() > 0)
    }

    pub fn expire(&self) {
        let mut state = self.state.lock();
        state.unclaimed.retain(|(_, _, since)| since.elapsed() < UNCLAIMED_TIME_MAX);
        state.snapshots.retain(|_, snapshot| snapshot.strong_count() > 0);
        state.waiting.retain(|_, claimant| !claimant.is_closed());
    }

    fn claim(&self, begin: &Begin) -> oneshot::Receiver<Pinned> {
        let (claimant, pinned) = oneshot::channel();
        let mut state = self.state.lock();
        let index = state.unclaimed.iter().position(|(other, ..)| other == begin);
        match index.and_then(|index| state.unclaimed.remove(index)) {
            Some((_, snapshot, _)) => drop(claimant.send(snapshot)),
            None => drop(state.waiting.insert(begin.clone(), claimant)),
        }
        pinned
    }
}

/// The snapshot at `position`, whose `Begin` quicker replicas may have delivered first.
pub async fn wait_for(agent: &Agent, database: &str, position: Position) -> Option<Arc<Snapshot>> {
    let found = async {
        loop {
            let delivered = agent.pins.delivered.notified();
            match agent.pins.get(database, position) {
                None if agent.position() <= position => delivered.await,
                found => return found,
            }
        }
    };
    timeout(UNCLAIMED_TIME_MAX, found).await.ok().flatten()
}

/// Serves a proxy's request, and holds the snapshot until this future is dropped or the proxy
/// fails to have it `renewed`.
pub async fn serve(
    agent: &Agent,
    begin: Begin,
    responder: &Responder,
    renewed: &Notify,
) -> Result<(), Broken> {
    let mut claim = agent.pins.claim(&begin);
    let delay = if agent.is_coordinator() { Duration::ZERO } else { FOLLOWER_DELAY };
    let early = if delay.is_zero() {
        claim.try_recv().ok()
    } else {
        timeout(delay, &mut claim).await.ok().and_then(Result::ok)
    };
    let pinned = match early {
        Some(pinned) => pinned,
        None if !agent.submit(&LogEntry::Begin(begin)) => Err(Broken::Other("its log is full")),
        None => claim.await.unwrap_or(Err(Broken::Other("the request was repeated"))),
    };
    let snapshot = pinned?;
    responder.send(Reply::Pinned(snapshot.position)).await;
    let lease = agent.cluster().idle_transaction_time_max();
    while timeout(lease, renewed.notified()).await.is_ok() {}
    Ok(())
}

/// Takes the snapshot for a delivered `Begin`. No commit may run meanwhile.
pub async fn deliver(agent: &Agent, begin: Begin) {
    let (position, pins) = (agent.position(), &agent.pins);
    let pinned = match pins.get(&begin.database, position) {
        Some(snapshot) => Ok(snapshot),
        None if agent.is_catching_up() => Err(Broken::Other("it is catching up")),
        None => export(agent, &begin.database, position).await,
    };
    let mut state = pins.state.lock();
    if let Ok(snapshot) = &pinned {
        state.snapshots.insert((begin.database.clone(), position), Arc::downgrade(snapshot));
    }
    pins.delivered.notify_waiters();
    match state.waiting.remove(&begin) {
        Some(claimant) => drop(claimant.send(pinned)),
        None => {
            if state.unclaimed.len() == UNCLAIMED_MAX {
                state.unclaimed.pop_front();
            }
            state.unclaimed.push_back((begin, pinned, Instant::now()));
        }
    }
}

async fn export(
    agent: &Agent,
    database: &str,
    position: Position,
) -> Result<Arc<Snapshot>, Broken> {
    let mut exporter = agent.database.pool.admin(database, Purpose::Pin).await?;
    let sql = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_export_snapshot()";
    let _settled = agent.site.logins.bypass.settled().await;
    let name = exporter.query(sql).await?.concat().concat();
    Ok(Arc::new(Snapshot { position, name, _exporter: Mutex::new(exporter) }))
}
