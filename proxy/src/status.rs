//! The state of the cluster, as f+1 replicas tell it.

use std::{fmt, time::Duration};

use pgbft_protocol::{
    Epoch, FaultProfile, Position, PublicKey, ReplicaId, Request, STALL_BYTES_MAX,
};
use serde::Serialize;

use crate::cluster::Replicas;

const REPORT_WAIT_MAX: Duration = Duration::from_millis(700);
/// Under load, healthy replicas differ by fewer batches than this.
const LAG_BATCHES_MAX: u64 = 64;

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    /// `None` while too few replicas answer.
    pub epoch: Option<Epoch>,
    pub coordinator: Option<ReplicaId>,
    pub replicas: Vec<ReplicaStatus>,
    pub profile: FaultProfile,
    /// The keys of the proxies that are.
    pub blacklisted: Vec<PublicKey>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ReplicaStatus {
    pub id: ReplicaId,
    pub state: State,
    /// This and the rest are the replica's own word.
    pub position: Option<Position>,
    pub dropped_messages: Option<u64>,
    /// Why it makes no progress, if it has work and makes none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl ReplicaStatus {
    /// By how many batches it is behind `known`.
    pub(crate) fn lag(&self, known: Position) -> Option<u64> {
        self.position.map(|position| known.0.saturating_sub(position.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum State {
    Healthy,
    Suspect,
    CatchingUp,
    Down,
    Fenced,
    Stalled,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Healthy => "healthy",
            Self::Suspect => "suspect",
            Self::CatchingUp => "catching-up",
            Self::Down => "down",
            Self::Fenced => "fenced",
            Self::Stalled => "stalled",
        })
    }
}

pub(crate) async fn gather(replicas: &Replicas) -> Status {
    let (mut call, mut silent) =
        (replicas.links.call(), replicas.cluster.replica_ids().collect::<Vec<_>>());
    silent.iter().for_each(|replica| call.post(*replica, &Request::Report));
    let reports = async {
        while !silent.is_empty() {
            let (replica, _) = call.next().await;
            silent.retain(|other| *other != replica);
        }
    };
    let _ = tokio::time::timeout(REPORT_WAIT_MAX, reports).await;
    last_heard(replicas)
}

/// As of each replica's last heartbeat.
pub(crate) fn last_heard(replicas: &Replicas) -> Status {
    let views = replicas.links.views();
    let (roster, known, views) =
        (replicas.roster(), replicas.known_position(), views.borrow().clone());
    let status = |(id, view): (ReplicaId, Option<pgbft_protocol::View>)| ReplicaStatus {
        id,
        state: match &view {
            None => State::Down,
            Some(_) if roster.as_ref().is_some_and(|roster| roster.fenced.contains(&id)) => {
                State::Fenced
            }
            Some(_) if roster.as_ref().is_some_and(|roster| roster.suspects.contains(&id)) => {
                State::Suspect
            }
            Some(view) if view.stall.is_some() => State::Stalled,
            Some(view) if view.catching_up || view.position.plus(LAG_BATCHES_MAX) < known => {
                State::CatchingUp
            }
            Some(_) => State::Healthy,
        },
        position: view.as_ref().map(|view| view.position),
        dropped_messages: view.as_ref().map(|view| view.dropped_messages),
        error: view
            .and_then(|view| view.stall)
            .map(|error| error[..error.floor_char_boundary(STALL_BYTES_MAX)].into()),
    };
    Status {
        epoch: roster.as_ref().map(|roster| roster.epoch),
        coordinator: roster.as_ref().map(|roster| roster.coordinator),
        replicas: replicas.cluster.replica_ids().zip(views).map(status).collect(),
        profile: replicas.cluster.profile,
        blacklisted: replicas.blacklisted(),
    }
}
