//! When this replica starts an audit, and when it stops to be repaired.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_protocol::ReplicaId;
use tokio::time::sleep;

use crate::{
    agent::Agent,
    audit::{Finding, audit},
    repair,
};

const TICK: Duration = Duration::from_millis(200);
/// Lets one audit cover what several statements found.
const SUSPICION_DELAY: Duration = Duration::from_secs(5);
const OPERATOR_DELAY: Duration = Duration::from_secs(2);
/// The coordinator audits. Each replica after it waits this much longer, in case it does not.
const STAGGER: Duration = Duration::from_secs(10);
/// It waits for another's audit to end for this long at most.
const DEFERENCE_MAX: Duration = Duration::from_secs(3600);
/// After an audit of its own, a replica rests this long, or ten times what the audit took.
const REST: Duration = Duration::from_secs(60);

/// This replica cannot follow the log, and must copy the others' state.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Adrift(pub String);

#[derive(Default)]
pub struct Audited {
    /// When evidence about each replica was last delivered.
    pub judged: Mutex<BTreeMap<ReplicaId, Instant>>,
    /// When two replicas that outvote nobody first disagreed, since this one's last audit.
    disputed: Mutex<Option<Instant>>,
}

impl Audited {
    pub fn note_dispute(&self) {
        self.disputed.lock().get_or_insert_with(Instant::now);
    }
}

pub async fn requested(directory: &std::path::Path) -> Adrift {
    while !repair::is_requested(directory) {
        sleep(TICK).await;
    }
    Adrift("its operator asked for it".into())
}

/// Returns once a repair is due. `repaired` says that one has just ended.
pub async fn run(agent: &Agent, repaired: bool) -> Adrift {
    let fenced = async {
        let mut standing = agent.standing.subscribe();
        let _ = standing.wait_for(|standing| !standing.catching_up).await;
        let (repairs, since) = (agent.site.care.repairs_itself, Instant::now());
        // An operator who asked for the repair starts an audit at about this time.
        while repaired
            && (since.elapsed() < OPERATOR_DELAY
                || agent.surveys.is_auditing() && since.elapsed() < DEFERENCE_MAX)
        {
            sleep(TICK).await;
        }
        if repaired && agent.roster().doubts(agent.me) {
            audit_and_log(agent).await;
            if agent.roster().fenced.contains(&agent.me) {
                sleep(REST).await;
            }
        }
        let _ = standing.wait_for(|it| repairs && it.roster.fenced.contains(&agent.me)).await;
        Adrift("it is fenced".into())
    };
    tokio::select! {
        reason = requested(&agent.directory) => reason,
        reason = fenced => reason,
        never = schedule(agent) => never,
    }
}

async fn schedule<T>(agent: &Agent) -> T {
    let Some(interval) = agent.site.care.audit_interval else {
        return std::future::pending().await;
    };
    let (started, mut suspected) = (Instant::now(), BTreeMap::new());
    loop {
        sleep(TICK).await;
        let (roster, replicas) = (agent.roster(), agent.cluster().replicas.len());
        suspected.retain(|replica, _| roster.suspects.contains(replica));
        let due = |replica: ReplicaId| {
            let audited = agent.audited.judged.lock().get(&replica).copied().unwrap_or(started);
            let suspect = roster.suspects.contains(&replica);
            match suspect.then(|| *suspected.entry(replica).or_insert_with(Instant::now)) {
                Some(since) if since > audited => since + SUSPICION_DELAY,
                _ => audited + interval,
            }
        };
        let up =
            agent.cluster().replica_ids().filter(|id| *id == agent.me || agent.peers.is_up(*id));
        let rank = (agent.me.index() + replicas - roster.coordinator.index()) % replicas;
        let deference = if agent.surveys.is_auditing() { DEFERENCE_MAX } else { Duration::ZERO };
        let disputed = agent.audited.disputed.lock().map(|at| at + SUSPICION_DELAY);
        let due = up.map(due).chain(disputed).min().unwrap_or(started)
            + STAGGER * rank as u32
            + deference;
        if due <= Instant::now() && !agent.is_catching_up() {
            let began = Instant::now();
            audit_and_log(agent).await;
            sleep(REST.max(10 * began.elapsed()).min(interval)).await;
        }
    }
}

async fn audit_and_log(agent: &Agent) {
    *agent.audited.disputed.lock() = None;
    let report = match Box::pin(audit(&agent.cluster(), &agent.key, &agent.directory, false)).await
    {
        Ok(report) => report,
        Err(error) => return tracing::warn!("cannot audit: {error:#}"),
    };
    tracing::info!(position = ?report.position, all_agree = report.all_agree(), "audited");
    for (replica, finding) in &report.replicas {
        match finding {
            Finding::Agrees => {}
            Finding::Unknown(reason) => {
                tracing::warn!(%replica, ?reason, "a replica was not audited")
            }
            Finding::Differs(differences) => {
                // Two replicas cannot convict one, so it must own up.
                if *replica == agent.me && differences.iter().any(|one| one.departs_from_history) {
                    agent.motions.accuse(agent.me);
                }
                for one in differences.iter().take(20) {
                    tracing::error!(%replica, database = ?one.database, one.kind, name = ?one.name, "a replica differs");
                }
            }
        }
    }
}
