//! Which followers need not replay a batch.
//!
//! A certificate takes n−f votes. Under load the other f followers are spared, and apply the row
//! images of many batches at once. They are asked after all if a vote is late or does not match.

use std::time::Duration;

use pgbft_protocol::{Batch, ReplicaId};

use crate::{agent::Agent, backlog};

/// A smaller batch costs less to replay than to apply.
const TRANSACTIONS_MIN: usize = 3;
/// Each follower takes its turn at replaying, which is how it shows that its data is sound.
const TURN_BATCHES: u64 = 256;
const PATIENCE_BASE: Duration = Duration::from_millis(30);
const PATIENCE_EACH: Duration = Duration::from_millis(3);

/// The followers, those to ask first at the front.
pub struct Rota(Vec<ReplicaId>);

impl Rota {
    pub fn new(agent: &Agent) -> Self {
        Self(agent.cluster.replica_ids().filter(|replica| *replica != agent.me).collect())
    }

    pub fn spares(&mut self, agent: &Agent, batch: &Batch) -> Vec<ReplicaId> {
        if batch.header.position().0.is_multiple_of(TURN_BATCHES) {
            self.0.rotate_left(1);
        }
        if batch.transactions.len() < TRANSACTIONS_MIN || !backlog::admits(batch) {
            return Vec::new();
        }
        let suspects = agent.roster().suspects;
        self.0.sort_by_key(|replica| !agent.peers.is_up(*replica) || suspects.contains(replica));
        self.0.iter().rev().take(agent.cluster.faults()).copied().collect()
    }

    pub fn demote(&mut self, late: impl Fn(ReplicaId) -> bool) {
        self.0.sort_by_key(|replica| late(*replica));
    }
}

/// How long to wait for the votes of those asked first.
pub fn patience(batch: &Batch) -> Duration {
    PATIENCE_BASE + PATIENCE_EACH * batch.transactions.len() as u32
}
