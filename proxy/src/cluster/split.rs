//! The error for a record on which nobody is outvoted: between two replicas, or between versions.

use std::collections::BTreeMap;

use pgbft_frames::Report;
use pgbft_protocol::{Failure, FaultProfile, ReplicaId};

use super::Replicas;
use crate::errors;

impl Replicas {
    /// `told` is who dissented on a record, as each replica tells it.
    pub(super) fn explain_split(
        &self,
        told: &BTreeMap<ReplicaId, Vec<ReplicaId>>,
        failure: &Failure,
        blameless: bool,
    ) -> Option<Report> {
        // The log calls it so only on f+2 results, which is more than there are followers here.
        if let Failure::Unconfirmed { table: table @ Some(_) } = failure
            && blameless
            && self.cluster.profile == FaultProfile::Omnipaxos
        {
            return Some(errors::rejected(&Failure::Nondeterministic { table: table.clone() }));
        }
        let vouched =
            |one: &&Vec<_>| told.values().filter(|it| it == one).count() > self.cluster.faults();
        let dissenters = told.values().find(vouched)?;
        let rest: Vec<_> =
            self.cluster.replica_ids().filter(|id| !dissenters.contains(id)).collect();
        let between_versions = self.between_versions(&rest, dissenters);
        match failure {
            _ if !self.cluster.only_detects() => between_versions,
            Failure::Unconfirmed { table } => between_versions.or_else(|| {
                Some(errors::disputed(table.as_deref(), "Both agents have kept the signed votes."))
            }),
            _ => blameless.then(errors::different_answers),
        }
    }
}
