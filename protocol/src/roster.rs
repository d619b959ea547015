//! Who coordinates, who is suspected or fenced, and the motions that change that.

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Cluster, Epoch, ReplicaId, Signable};

/// Each action names the state that it changes, so a replayed motion changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Action {
    /// End this epoch.
    Rotate(Epoch),
    Suspect {
        replica: ReplicaId,
        revision: u64,
    },
    Clear {
        replica: ReplicaId,
        revision: u64,
    },
}

/// One replica asks for an action. It happens once f+1 have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Motion {
    pub mover: ReplicaId,
    pub action: Action,
}

impl Signable for Motion {
    const KIND: &'static str = "motion";
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Roster {
    pub epoch: Epoch,
    pub coordinator: ReplicaId,
    /// Oldest first, and at most f: of more than that, one would have to be correct.
    pub suspects: Vec<ReplicaId>,
    /// Counts the changes to `suspects` and `fenced`.
    pub revision: u64,
    /// Proven faulty, and at most f. None of them coordinates, answers a read or moves.
    pub fenced: Vec<ReplicaId>,
}

impl Roster {
    /// Whether `replica` is suspected or fenced.
    pub fn doubts(&self, replica: ReplicaId) -> bool {
        self.suspects.contains(&replica) || self.fenced.contains(&replica)
    }

    /// Whether `action` would change anything now.
    pub fn is_open(&self, cluster: &Cluster, action: Action) -> bool {
        match action {
            Action::Rotate(epoch) => epoch == self.epoch,
            Action::Suspect { replica, revision } => {
                revision == self.revision
                    && cluster.replica(replica).is_some()
                    && !self.doubts(replica)
            }
            Action::Clear { replica, revision } => {
                revision == self.revision && self.suspects.contains(&replica)
            }
        }
    }

    /// Adds `motion` to `pending`, and acts if it is carried. A replica's word against itself
    /// needs no second.
    pub(crate) fn hear(
        &mut self,
        cluster: &Cluster,
        pending: &mut BTreeSet<Motion>,
        motion: Motion,
    ) {
        pending.insert(motion);
        let movers = pending.iter().filter(|other| other.action == motion.action).count();
        let carried = movers >= cluster.witnesses();
        match motion.action {
            Action::Rotate(_) if carried => self.rotate(cluster),
            Action::Suspect { replica, .. } if carried || replica == motion.mover => {
                self.suspect(cluster, replica);
            }
            Action::Clear { replica, .. } if carried => {
                self.suspects.retain(|suspect| *suspect != replica);
                self.revision += 1;
            }
            _ => {}
        }
    }

    pub(crate) fn suspect(&mut self, cluster: &Cluster, replica: ReplicaId) {
        if self.doubts(replica) {
            return;
        }
        self.suspects.push(replica);
        if self.suspects.len() > cluster.liars_max() {
            self.suspects.remove(0);
        }
        self.revision += 1;
        if replica == self.coordinator {
            self.rotate(cluster);
        }
    }

    pub(crate) fn fence(&mut self, cluster: &Cluster, replica: ReplicaId) {
        if self.fenced.contains(&replica) || self.fenced.len() == cluster.faults() {
            return self.suspect(cluster, replica);
        }
        self.suspects.retain(|suspect| *suspect != replica);
        self.fenced.push(replica);
        self.revision += 1;
        if replica == self.coordinator {
            self.rotate(cluster);
        }
    }

    pub(crate) fn acquit(&mut self, replica: ReplicaId) {
        if self.doubts(replica) {
            self.suspects.retain(|other| *other != replica);
            self.fenced.retain(|other| *other != replica);
            self.revision += 1;
        }
    }

    /// Starts an epoch in which nothing is held against the `rekeyed` replicas.
    pub(crate) fn renew(&mut self, cluster: &Cluster, rekeyed: &[ReplicaId]) {
        rekeyed.iter().for_each(|replica| self.acquit(*replica));
        self.revision += 1;
        if rekeyed.contains(&self.coordinator) {
            self.rotate(cluster);
        } else {
            self.epoch = Epoch(self.epoch.0 + 1);
        }
    }

    fn rotate(&mut self, cluster: &Cluster) {
        let after = cluster.replica_ids().filter(|id| *id > self.coordinator);
        let next = after.chain(cluster.replica_ids()).find(|id| !self.doubts(*id));
        // Where both replicas are needed, the first is the primary for good.
        self.coordinator = next.filter(|_| !cluster.only_detects()).unwrap_or_default();
        self.epoch = Epoch(self.epoch.0 + 1);
    }
}
