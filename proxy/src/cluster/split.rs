//! Disagreement in which nobody is outvoted: between two replicas, or between versions of PostgreSQL.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    path::Path,
    time::Duration,
};

use pgbft_frames::Report;
use pgbft_protocol::{
    Dispute, Failure, FaultProfile, MAJOR_VERSION, Position, ReplicaId, Reply, Request, Testimony,
    printed::{self, DISPUTE_LABEL},
};
use tokio::time::timeout;

use super::{Read, Replicas};
use crate::errors;

const TESTIMONY_TIME_MAX: Duration = Duration::from_secs(30);
const FILES_KEPT: usize = 256;
const OLDEST_SUPPORTED: u32 = 15;

impl Replicas {
    /// The major version of a replica's server, on its own word.
    pub(super) fn version(&self, replica: ReplicaId) -> Option<u32> {
        let (profiles, cluster) = (self.links.profiles(), self.in_force());
        profiles.borrow().of(&cluster, replica)?.server.get(MAJOR_VERSION)?.parse().ok()
    }

    /// The oldest major version, if the replicas run more than one.
    pub fn oldest_of_versions(&self) -> Option<u32> {
        let claimed = self.cluster.replica_ids().filter_map(|id| self.version(id));
        let versions: BTreeSet<_> = claimed.filter(|major| *major >= OLDEST_SUPPORTED).collect();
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

    /// Has both replicas sign their answers at `position`, which is pinned, and keeps that.
    pub(super) async fn dispute(&self, read: &Read<'_>, position: Position) -> Report {
        let (context, statement) = (read.context.clone(), read.statement.clone());
        let mut dispute = Dispute { context, statement, testimonies: BTreeMap::new() };
        let Dispute { context, statement, .. } = dispute.clone();
        let question = Testimony::question(&context, &statement);
        let request = Request::Testify { context, position, clock: read.clock, statement };
        let (mut call, cluster) = (self.links.call(), self.in_force());
        cluster.replica_ids().for_each(|replica| call.post(replica, &request));
        let listen = async {
            while dispute.testimonies.len() < cluster.replicas.len() {
                match call.next().await {
                    (replica, Reply::Testimony(it)) => dispute.testimonies.extend([(replica, it)]),
                    (replica, _) if dispute.testimonies.contains_key(&replica) => {}
                    _ => break,
                }
            }
        };
        let _ = timeout(TESTIMONY_TIME_MAX, listen).await;
        if let Err(unproven) = dispute.check(&cluster) {
            tracing::error!(%unproven, "the two replicas disagree on a read, and do not both sign that");
            return errors::disputed(None, "They did not both sign their answers.");
        }
        let name = format!("{:016}-dispute-{question:?}", position.0);
        let path = self.spool_directory.join("evidence").join(name);
        let (target, text) = (path.clone(), printed::print(DISPUTE_LABEL, &dispute) + "\n");
        let kept = tokio::task::spawn_blocking(move || keep(&target, &text)).await;
        tracing::error!(evidence = %path.display(), ?kept, "the two replicas disagree on a read");
        let detail = match kept {
            Ok(Ok(())) => "The proxy has kept their signed answers; its log says where.",
            _ => "The proxy cannot store their signed answers; its log says why.",
        };
        errors::disputed(None, detail)
    }
}

fn keep(path: &Path, text: &str) -> io::Result<()> {
    let directory = path.parent().unwrap_or(path);
    fs::create_dir_all(directory)?;
    fs::write(path, text)?;
    fs::File::open(path)?.sync_all()?;
    let mut paths: Vec<_> = directory.read_dir()?.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths.iter().rev().skip(FILES_KEPT).try_for_each(fs::remove_file)
}
