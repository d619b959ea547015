//! Which major versions of PostgreSQL the replicas run.

use std::collections::BTreeSet;

use pgbft_frames::Report;
use pgbft_protocol::{MAJOR_VERSION, MAJOR_VERSION_MIN, ReplicaId};

use super::Replicas;
use crate::errors;

impl Replicas {
    /// The major version of a replica's server, on its own word.
    pub(super) fn version(&self, replica: ReplicaId) -> Option<u32> {
        let (profiles, cluster) = (self.links.profiles(), self.in_force());
        profiles.borrow().of(&cluster, replica)?.server.get(MAJOR_VERSION)?.parse().ok()
    }

    /// The oldest major version, if the replicas run more than one.
    pub fn oldest_of_versions(&self) -> Option<u32> {
        let claimed = self.cluster.replica_ids().filter_map(|id| self.version(id));
        let versions: BTreeSet<_> = claimed.filter(|major| *major >= MAJOR_VERSION_MIN).collect();
        versions.first().copied().filter(|_| versions.len() > 1 && self.in_force().mixed_versions)
    }

    /// The error for an answer that `side` gave and `others` did not, if no version is on both.
    pub(super) fn between_versions(
        &self,
        side: &[ReplicaId],
        others: &[ReplicaId],
    ) -> Option<Report> {
        let versions = |ids: &[ReplicaId]| -> Option<BTreeSet<u32>> {
            ids.iter().map(|id| self.version(*id)).collect()
        };
        let (ours, theirs) = (versions(side)?, versions(others)?);
        let apart =
            ours.is_disjoint(&theirs) && side.len().min(others.len()) > self.cluster.faults();
        (apart && self.in_force().mixed_versions).then(|| errors::versions_differ(&ours, &theirs))
    }
}
