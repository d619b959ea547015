//! What the proxy counts and times.

mod page;

use std::sync::atomic::{AtomicU64, Ordering};

pub use page::render;
use pgbft_frames::Report;
use pgbft_metrics::{BUCKET_SECONDS, Histogram, Timer};
use pgbft_protocol::{Cluster, Failure, ReplicaId};

#[derive(Clone, Copy)]
pub enum Counter {
    Commits,
    Rejections,
    Retries,
    Reads,
    OrderedReads,
    UnverifiedAnswers,
    Rotations,
    RefusedConnections,
    StalledConnections,
    RefusedStatements,
    ProvenReads,
    RefusedProofs,
    Disputes,
}

/// In the order of [`Counter`].
const COUNTERS: [(&str, &str); 13] = [
    ("pgbft_commits_total", "Write transactions committed through this proxy."),
    ("pgbft_rejections_total", "Signed records that the replicas did not confirm."),
    ("pgbft_retries_total", "Transactions run again unseen by the client."),
    ("pgbft_reads_total", "Statements answered by reading from a quorum."),
    ("pgbft_ordered_reads_total", "Reads that had to ask every replica at one position."),
    ("pgbft_unverified_answers_total", "Facts about one server, served on its word."),
    ("pgbft_rotations_total", "Epochs that have ended since this proxy started."),
    ("pgbft_client_connections_refused_total", "Connections refused with 53300."),
    ("pgbft_client_connections_stalled_total", "Connections dropped because the client stalled."),
    ("pgbft_statements_refused_total", "Statements refused with 53300 or 53400."),
    ("pgbft_proven_reads_total", "Statements answered by one replica, with a proof."),
    ("pgbft_refused_proofs_total", "Proofs that did not check out."),
    ("pgbft_disputes_total", "Statements refused because the two replicas disagree."),
];

/// Why an attempt at a write transaction did not commit.
#[derive(Clone, Copy)]
pub enum Abort {
    Rollback,
    Error,
    Conflict,
    Cancelled,
    Overloaded,
    Unavailable,
    Stalled,
    Overtaken,
    Outvoted,
    Nondeterministic,
    Unconfirmed,
    Lapsed,
    Unknown,
}

/// In the order of [`Abort`].
const ABORTS: [&str; 13] = [
    "rollback",
    "error",
    "conflict",
    "cancelled",
    "overloaded",
    "unavailable",
    "stalled",
    "overtaken",
    "outvoted",
    "nondeterministic",
    "unconfirmed",
    "lapsed",
    "unknown",
];

impl From<&Failure> for Abort {
    fn from(failure: &Failure) -> Self {
        match failure {
            Failure::Overtaken => Self::Overtaken,
            Failure::Outvoted => Self::Outvoted,
            Failure::Nondeterministic { .. } => Self::Nondeterministic,
            Failure::Unconfirmed { .. } => Self::Unconfirmed,
            Failure::Lapsed => Self::Lapsed,
        }
    }
}

impl From<&Report> for Abort {
    fn from(error: &Report) -> Self {
        match error.code() {
            _ if *error == crate::errors::stalled() => Self::Stalled,
            b"57014" | b"55P03" => Self::Cancelled,
            b"53300" | b"53200" => Self::Overloaded,
            [b'4', b'0', ..] => Self::Conflict,
            [b'5', b'7', ..] => Self::Unavailable,
            _ => Self::Error,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Phase {
    Login,
    Queue,
    Begin,
    Read,
    Speculate,
    Seal,
    Commit,
}

/// In the order of [`Phase`].
const PHASES: [&str; 7] = ["login", "queue", "begin", "read", "speculate", "seal", "commit"];

pub struct Metrics {
    counters: [AtomicU64; COUNTERS.len()],
    aborts: [AtomicU64; ABORTS.len()],
    /// By replica.
    mismatches: Vec<AtomicU64>,
    phases: [Histogram; PHASES.len()],
}

impl Metrics {
    pub fn new(cluster: &Cluster) -> Self {
        Self {
            counters: Default::default(),
            aborts: Default::default(),
            mismatches: cluster.replica_ids().map(|_| AtomicU64::new(0)).collect(),
            phases: PHASES.map(|_| Histogram::new(BUCKET_SECONDS)),
        }
    }

    pub fn count(&self, counter: Counter) {
        self.add(counter, 1);
    }

    pub fn add(&self, counter: Counter, count: u64) {
        self.counters[counter as usize].fetch_add(count, Ordering::Relaxed);
    }

    pub fn count_abort(&self, cause: Abort) {
        self.aborts[cause as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub fn count_mismatch(&self, replica: ReplicaId) {
        if let Some(count) = self.mismatches.get(replica.index()) {
            count.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn time(&self, phase: Phase) -> Timer<'_> {
        Timer::start(&self.phases[phase as usize])
    }
}
