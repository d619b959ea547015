//! Which followers need not replay a batch.
//!
//! A certificate takes n−f votes. Under load the other f followers are spared, and apply the row
//! images of many batches at once. They are asked after all if a vote is late or does not match.

use std::time::Duration;

use pgbft_protocol::{Batch, ReplicaId};
use tokio::time::Instant;

use crate::{agent::Agent, backlog};

/// A smaller batch costs less to replay than to apply, unless it joins a backlog.
const TRANSACTIONS_MIN: usize = 3;
/// Each follower takes its turn at replaying, which is how it shows that its data is sound.
const TURN_BATCHES: u64 = 256;
const PATIENCE_BASE: Duration = Duration::from_millis(30);
/// At a new turn, a former spare has its backlog to apply first.
const PATIENCE_AT_TURN: Duration = Duration::from_millis(500);
const PATIENCE_EACH: Duration = Duration::from_millis(3);

pub struct Rota {
    /// Those to ask first are at the front.
    followers: Vec<ReplicaId>,
    /// When the last batch of [`TRANSACTIONS_MIN`] or more was proposed.
    loaded: Option<Instant>,
}

impl Rota {
    pub fn new(agent: &Agent) -> Self {
        let followers = agent.cluster().replica_ids().filter(|id| *id != agent.me).collect();
        Self { followers, loaded: None }
    }

    pub async fn spares(&mut self, agent: &Agent, batch: &Batch) -> Vec<ReplicaId> {
        if batch.header.position().0.is_multiple_of(TURN_BATCHES) {
            self.followers.rotate_left(1);
        }
        if batch.transactions.len() >= TRANSACTIONS_MIN {
            self.loaded = Some(Instant::now());
        }
        // To an older snapshot, a row that images replaced looks deleted, which fails foreign keys.
        if self.loaded.is_none_or(|at| at.elapsed() > backlog::LULL)
            || !backlog::admits(batch)
            || agent.pins.has_any()
            || !agent
                .facts
                .of(agent, batch.transactions[0].database())
                .await
                .is_ok_and(|facts| !facts.indexes_call_users)
        {
            return Vec::new();
        }
        let roster = agent.roster();
        self.followers
            .sort_by_key(|replica| !agent.peers.is_up(*replica) || roster.doubts(*replica));
        self.followers.iter().rev().take(agent.cluster().faults()).copied().collect()
    }

    pub fn demote(&mut self, late: impl Fn(ReplicaId) -> bool) {
        self.followers.sort_by_key(|replica| late(*replica));
    }
}

/// How long to wait for the votes of those asked first.
pub fn patience(batch: &Batch) -> Duration {
    let turns = batch.header.position().0.is_multiple_of(TURN_BATCHES);
    (if turns { PATIENCE_AT_TURN } else { PATIENCE_BASE })
        + PATIENCE_EACH * batch.transactions.len() as u32
}
