//! When this replica asks for a new coordinator, or for a replica to be suspected or cleared.
//!
//! Asking is cheap: nothing happens until f+1 replicas have, and no action loses data.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_protocol::{Action, Epoch, LogEntry, Motion, PublicKey, ReplicaId, Roster};
use tokio::sync::Notify;

use crate::{agent::Agent, allowance::Allowance, excuses::Excuses};

const TICK: Duration = Duration::from_millis(200);
/// How long the link to the coordinator may be down.
const ABSENCE_MAX: Duration = Duration::from_millis(400);
/// And how long at the start, when the other agents are starting too.
const FIRST_ABSENCE_MAX: Duration = Duration::from_secs(3);
/// No proxy's word ends an epoch younger than this, so none can keep every epoch from working.
const EPOCH_AGE_MIN: Duration = Duration::from_millis(500);
/// How many epochs in a row one proxy may end by complaints, and by accusations. The first must
/// get it past f faulty coordinators.
const COMPLAINTS_BURST: u32 = 8;
const ACCUSATIONS_BURST: u32 = 48;
/// An accusation is pressed this long, should the roster change under it.
const ACCUSATION_LIFE: Duration = Duration::from_secs(2);
const SUSPICION_LIFE: Duration = Duration::from_secs(15 * 60);

#[derive(Default)]
pub struct Motions {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    complaint: Option<Epoch>,
    complaints: Allowance,
    accusations: Allowance,
    /// When each replica was last accused.
    accused: BTreeMap<ReplicaId, Instant>,
    excuses: Excuses,
}

/// While this lives, the replica is working on a batch.
pub struct Busy<'a>(&'a Motions, Instant);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.state.lock().excuses.end(self.1, Instant::now());
    }
}

impl Motions {
    pub fn busy(&self) -> Busy<'_> {
        let since = Instant::now();
        self.state.lock().excuses.begin(since);
        Busy(self, since)
    }

    pub fn note_commit(&self, proxy: PublicKey) {
        self.state.lock().excuses.note_commit(proxy);
    }

    /// The cluster has `proxies` proxies.
    pub fn complain(&self, proxy: PublicKey, proxies: usize, epoch: Epoch) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if !state.excuses.explain(proxy, proxies, epoch, now)
            && state.complaints.spend(proxy, epoch, COMPLAINTS_BURST, now)
        {
            state.complaint = Some(epoch);
            self.changed.notify_one();
        }
    }

    pub fn hear_accusation(&self, proxy: PublicKey, replica: ReplicaId, roster: &Roster) {
        let spend = || {
            self.state.lock().accusations.spend(
                proxy,
                roster.epoch,
                ACCUSATIONS_BURST,
                Instant::now(),
            )
        };
        if replica != roster.coordinator || spend() {
            self.accuse(replica);
        }
    }

    /// `replica` is one of the cluster's.
    pub fn accuse(&self, replica: ReplicaId) {
        self.state.lock().accused.insert(replica, Instant::now());
        self.changed.notify_one();
    }
}

struct Watch {
    roster: Roster,
    epoch_since: Instant,
    suspected_since: BTreeMap<ReplicaId, Instant>,
    /// The time until which each replica's absence is forgiven.
    forgiven: Vec<Instant>,
}

pub async fn run(agent: &Agent) {
    let (now, mut standing) = (Instant::now(), agent.standing.subscribe());
    let mut watch = Watch {
        roster: agent.roster(),
        epoch_since: now,
        suspected_since: BTreeMap::new(),
        forgiven: vec![now + FIRST_ABSENCE_MAX; agent.cluster().replicas.len()],
    };
    let mut moved = BTreeSet::new();
    loop {
        tokio::select! {
            () = tokio::time::sleep(TICK) => {}
            () = agent.motions.changed.notified() => {}
            _ = standing.changed() => {}
        }
        watch.update(agent);
        let is_open = |action: &Action| watch.roster.is_open(&agent.cluster(), *action);
        moved.retain(is_open);
        for action in watch.wishes(agent).into_iter().filter(is_open) {
            if !moved.contains(&action) && !agent.is_catching_up() {
                let motion = agent.key.sign(agent.cluster().id, Motion { mover: agent.me, action });
                if agent.submit(&LogEntry::Motion(motion)) {
                    tracing::info!(?action, "moved");
                    moved.insert(action);
                }
            }
        }
    }
}

impl Watch {
    fn update(&mut self, agent: &Agent) {
        let (now, roster) = (Instant::now(), agent.roster());
        if roster.epoch != self.roster.epoch {
            self.epoch_since = now;
        }
        self.suspected_since.retain(|replica, _| roster.suspects.contains(replica));
        for suspect in &roster.suspects {
            let accused = agent.motions.state.lock().accused.remove(suspect);
            let since = self.suspected_since.entry(*suspect).or_insert(now);
            *since = accused.unwrap_or(*since);
        }
        self.roster = roster;
        for replica in
            agent.cluster().replica_ids().filter(|id| *id == agent.me || agent.peers.is_up(*id))
        {
            self.forgiven[replica.index()] = now + ABSENCE_MAX;
        }
    }

    fn wishes(&self, agent: &Agent) -> Vec<Action> {
        let Roster { epoch, coordinator, revision, .. } = self.roster;
        let (mut state, mut wishes) = (agent.motions.state.lock(), Vec::new());
        let settled = self.epoch_since.elapsed() >= EPOCH_AGE_MIN;
        if self.forgiven[coordinator.index()] < Instant::now()
            || (settled && state.complaint == Some(epoch))
        {
            wishes.push(Action::Rotate(epoch));
        }
        state.accused.retain(|_, at| at.elapsed() < ACCUSATION_LIFE);
        let accused = state.accused.keys().filter(|replica| settled || **replica != coordinator);
        wishes.extend(accused.map(|&replica| Action::Suspect { replica, revision }));
        let served =
            self.suspected_since.iter().filter(|(_, since)| since.elapsed() > SUSPICION_LIFE);
        wishes.extend(served.map(|(&replica, _)| Action::Clear { replica, revision }));
        wishes
    }
}
