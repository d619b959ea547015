//! What an agent shows of itself: its metrics, and whether it is ready.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Weak},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use parking_lot::Mutex;
use pgbft_metrics::{BUCKET_SECONDS, Histogram, Page, Timer};
use pgbft_protocol::{Certificate, Failure, Outcome, ReplicaId};

use crate::{agent::Agent, likeness};

const BUCKET_TRANSACTIONS: [f64; 7] = [1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 48.0];
const CAUSES: [&str; 5] = ["overtaken", "outvoted", "nondeterministic", "unconfirmed", "lapsed"];
/// In the order of [`Phase`].
const PHASES: [&str; 4] = ["vote", "order", "replay", "apply"];
const DRAIN_TIME_MAX: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub(crate) enum Phase {
    Vote,
    Order,
    Replay,
    Apply,
}

/// A view of the agent that is given it in [`Care`](crate::Care). Its counts outlast repairs.
#[derive(Clone, Debug)]
pub struct Monitor(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    state: Mutex<State>,
    batch_transactions: Histogram,
    phases: [Histogram; PHASES.len()],
}

#[derive(Clone, Debug, Default)]
struct State {
    /// While it follows the log.
    agent: Weak<Agent>,
    repairing: bool,
    draining: bool,
    commits: u64,
    aborts: [u64; CAUSES.len()],
    mismatches: BTreeMap<ReplicaId, u64>,
    rotations: u64,
    audited: Option<SystemTime>,
}

impl Default for Monitor {
    fn default() -> Self {
        Self(Arc::new(Inner {
            state: Mutex::default(),
            batch_transactions: Histogram::new(BUCKET_TRANSACTIONS),
            phases: PHASES.map(|_| Histogram::new(BUCKET_SECONDS)),
        }))
    }
}

impl Monitor {
    /// The error is why the replica cannot help to commit now.
    pub fn readiness(&self) -> Result<(), &'static str> {
        let state = self.0.state.lock().clone();
        Err(match state.agent.upgrade() {
            _ if state.draining => "it is stopping",
            _ if state.repairing => "it is being repaired",
            None => "it is waiting for PostgreSQL",
            Some(agent) if peers_up(&agent) + 1 < agent.cluster().quorum() => {
                "too few replicas are up"
            }
            Some(agent) if agent.stall.reason().is_some() => "it is stalled",
            Some(agent) if agent.is_catching_up() => "it is catching up",
            Some(agent) if agent.roster().fenced.contains(&agent.me) => "it is fenced",
            Some(_) => return Ok(()),
        })
    }

    /// Why the replica makes no progress, if it has work and makes none.
    pub fn stall(&self) -> Option<String> {
        let agent = self.0.state.lock().agent.upgrade()?;
        agent.stall.reason()
    }

    /// Lets a coordinator finish the transactions that are under way. The agent must stop next.
    pub async fn drain(&self) {
        self.0.state.lock().draining = true;
        let agent = self.0.state.lock().agent.upgrade();
        if let Some(agent) = agent.filter(|agent| agent.is_coordinator()) {
            let _ = tokio::time::timeout(DRAIN_TIME_MAX, agent.queue.pause()).await;
        }
    }

    /// In Prometheus' text format.
    pub fn metrics(&self) -> String {
        let this = self.clone();
        pgbft_metrics::render(move |page| this.write(page))
    }

    pub(crate) fn watch(&self, agent: Option<&Arc<Agent>>) {
        self.0.state.lock().agent = agent.map(Arc::downgrade).unwrap_or_default();
    }

    pub(crate) fn set_repairing(&self, repairing: bool) {
        self.0.state.lock().repairing = repairing;
    }

    pub(crate) fn time(&self, phase: Phase) -> Timer<'_> {
        Timer::start(&self.0.phases[phase as usize])
    }

    pub(crate) fn note_rotation(&self) {
        self.0.state.lock().rotations += 1;
    }

    pub(crate) fn note_audit(&self) {
        self.0.state.lock().audited = Some(SystemTime::now());
    }

    /// The history has just taken `certificate`, from the coordinator that is in office.
    pub(crate) fn note_batch(&self, agent: &Agent, certificate: &Certificate) {
        let (cluster, entries) = (agent.cluster(), &certificate.header.entries);
        let (history, mut state) = (agent.history.lock(), self.0.state.lock());
        self.0.batch_transactions.observe(entries.len() as f64);
        for (index, entry) in entries.iter().enumerate() {
            let mut outvoted = Vec::new();
            match history.outcome(&entry.ticket) {
                Some(Outcome::Committed(_)) => {
                    let votes = certificate.votes.iter().map(|vote| &vote.value);
                    let against = votes
                        .filter(|it| certificate.is_contradicted(&cluster, &it.verdicts, index));
                    outvoted.extend(against.map(|vote| vote.replica));
                    state.commits += 1;
                }
                Some(Outcome::Failed(failure)) => {
                    outvoted
                        .extend((failure == Failure::Outvoted).then(|| agent.roster().coordinator));
                    state.aborts[cause(&failure)] += 1;
                }
                _ => {}
            }
            outvoted.into_iter().for_each(|id| *state.mismatches.entry(id).or_default() += 1);
        }
    }

    fn write(&self, page: &mut Page) -> fmt::Result {
        let (inner, state) = (&self.0, self.0.state.lock().clone());
        let agent = state.agent.upgrade();
        let of = |value: fn(&Agent) -> u64| agent.as_deref().map(value);
        let audited = state.audited.and_then(|at| at.duration_since(UNIX_EPOCH).ok());
        let up_to_date = of(|it| u64::from(!it.is_catching_up())).or(Some(0));
        for (name, help, value) in [
            ("up_to_date", "Whether it follows the log, and has caught up.", up_to_date),
            ("repairing", "Whether it is being repaired.", Some(state.repairing.into())),
            ("position", "The batches that it has applied.", of(|it| it.position().0)),
            ("lag_batches", "How far it is behind f+1 others.", of(lag)),
            ("epoch", "The epoch.", of(|it| it.roster().epoch.0)),
            ("is_coordinator", "Whether it coordinates.", of(|it| it.is_coordinator().into())),
            ("peers_up", "The replicas that it has a link to.", of(|it| peers_up(it) as u64)),
            (
                "peers_differing",
                "The replicas with another cluster file, or a server that is set up differently.",
                of(|it| likeness::differing(it) as u64),
            ),
            ("cluster_revision", "Of the cluster file.", of(|it| it.cluster().revision.into())),
            (
                "last_audit_timestamp_seconds",
                "When the log last delivered the result of an audit.",
                audited.map(|since| since.as_secs()),
            ),
            ("commits_total", "Records that the log confirmed.", Some(state.commits)),
            ("rotations_total", "Epochs that ended.", Some(state.rotations)),
            (
                "dropped_messages_total",
                "Messages dropped as unsigned, wrongly signed, replayed or malformed.",
                of(|it| it.view().dropped_messages),
            ),
        ] {
            page.single(&format!("pgbft_agent_{name}"), help, value)?;
        }
        let stall = self.stall().map(|error| ([("error", error)], 1));
        let help = "Present while it has work and makes no progress, with the reason.";
        page.family("pgbft_agent_stalled", help, stall.into_iter())?;
        let aborts = CAUSES.iter().zip(state.aborts).map(|(cause, n)| ([("cause", *cause)], n));
        page.family("pgbft_agent_aborts_total", "Records that a batch rejected.", aborts)?;
        let replicas = agent.iter().flat_map(|agent| agent.cluster().replica_ids());
        let mismatches = |id| state.mismatches.get(&id).copied().unwrap_or(0);
        page.family(
            "pgbft_agent_mismatches_total",
            "Records on which a replica was outvoted.",
            replicas.clone().map(|id| ([("replica", id.0)], mismatches(id))),
        )?;
        let roster = agent.as_deref().map(Agent::roster).unwrap_or_default();
        let states = replicas.flat_map(|id| {
            [("suspect", &roster.suspects), ("fenced", &roster.fenced)].map(|(state, all)| {
                ([("replica", id.to_string()), ("state", state.into())], all.contains(&id).into())
            })
        });
        page.family("pgbft_agent_replica_state", "Whether a replica is in a state.", states)?;
        let (name, help) = ("pgbft_agent_batch_transactions", "The records in each batch.");
        page.histogram(name, help, &inner.batch_transactions)?;
        let (name, help) =
            ("pgbft_agent_phase_seconds", "The time that each phase of a batch took.");
        page.phases(name, help, &PHASES, &inner.phases)
    }
}

/// An index of [`CAUSES`].
fn cause(failure: &Failure) -> usize {
    match failure {
        Failure::Overtaken => 0,
        Failure::Outvoted => 1,
        Failure::Nondeterministic { .. } => 2,
        Failure::Unconfirmed { .. } => 3,
        Failure::Lapsed => 4,
    }
}

fn peers_up(agent: &Agent) -> usize {
    agent.peers.views().borrow().iter().flatten().count()
}

fn lag(agent: &Agent) -> u64 {
    let known = agent.peers.vouched_position(agent.cluster().faults());
    known.0.saturating_sub(agent.position().0)
}
