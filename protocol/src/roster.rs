//! Who coordinates, who is suspected, and the motions that change either.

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
    /// Counts the changes to `suspects`.
    pub revision: u64,
}

impl Roster {
    /// Whether `action` would change anything now.
    pub fn is_open(&self, cluster: &Cluster, action: Action) -> bool {
        match action {
            Action::Rotate(epoch) => epoch == self.epoch,
            Action::Suspect { replica, revision } => {
                revision == self.revision
                    && cluster.replica(replica).is_some()
                    && !self.suspects.contains(&replica)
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
        pending.retain(|motion| self.is_open(cluster, motion.action));
    }

    pub(crate) fn suspect(&mut self, cluster: &Cluster, replica: ReplicaId) {
        if self.suspects.contains(&replica) {
            return;
        }
        self.suspects.push(replica);
        if self.suspects.len() > cluster.faults() {
            self.suspects.remove(0);
        }
        self.revision += 1;
        if replica == self.coordinator {
            self.rotate(cluster);
        }
    }

    fn rotate(&mut self, cluster: &Cluster) {
        let after = cluster.replica_ids().filter(|id| *id > self.coordinator);
        let next = after.chain(cluster.replica_ids()).find(|id| !self.suspects.contains(id));
        self.coordinator = next.unwrap_or_default();
        self.epoch = Epoch(self.epoch.0 + 1);
    }
}
