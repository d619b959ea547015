//! The proxy's counters, and their Prometheus form.

use std::{
    fmt::Write,
    sync::atomic::{AtomicU64, Ordering},
};

use crate::cluster::Replicas;

#[derive(Clone, Copy)]
pub enum Counter {
    Commits,
    Rejections,
    Retries,
    Reads,
    OrderedReads,
    UnverifiedAnswers,
}

/// In the order of [`Counter`].
const COUNTERS: [(&str, &str); 6] = [
    ("pgbft_commits_total", "Write transactions committed through this proxy."),
    ("pgbft_rejections_total", "Signed records that the replicas did not confirm."),
    ("pgbft_retries_total", "Transactions run again unseen by the client."),
    ("pgbft_reads_total", "Statements answered by reading from a quorum."),
    ("pgbft_ordered_reads_total", "Reads that had to ask every replica at one position."),
    ("pgbft_unverified_answers_total", "Facts about one server, served on its word."),
];

#[derive(Default)]
pub struct Metrics([AtomicU64; COUNTERS.len()]);

impl Metrics {
    pub fn count(&self, counter: Counter) {
        self.0[counter as usize].fetch_add(1, Ordering::Relaxed);
    }
}

pub fn render(replicas: &Replicas) -> String {
    let mut text = String::new();
    for ((name, help), value) in COUNTERS.iter().zip(&replicas.metrics.0) {
        let value = value.load(Ordering::Relaxed);
        let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} counter\n{name} {value}");
    }
    let name = "pgbft_dropped_messages_total";
    let help =
        "Messages that a replica dropped as unsigned, wrongly signed, replayed or malformed.";
    let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} counter");
    for (id, view) in replicas.links.views().borrow().iter().enumerate() {
        if let Some(view) = view {
            let _ = writeln!(text, "{name}{{replica=\"{id}\"}} {}", view.dropped_messages);
        }
    }
    text
}
