//! The proxy's metrics in Prometheus' text format.

use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering},
};

use pgbft_metrics::Page as Out;

use super::{ABORTS, COUNTERS, PHASES};
use crate::{Proxy, ReplicaStatus, State, status};

const STATES: [State; 6] =
    [State::Healthy, State::Suspect, State::CatchingUp, State::Down, State::Fenced, State::Stalled];

pub fn render(proxy: &Proxy) -> String {
    let page = Page(proxy.clone());
    pgbft_metrics::render(move |out| {
        page.work(out)?;
        page.load(out)?;
        page.cluster(out)
    })
}

struct Page(Proxy);

impl Page {
    fn work(&self, out: &mut Out) -> fmt::Result {
        let metrics = &self.0.replicas.metrics;
        let read = |count: &AtomicU64| count.load(Ordering::Relaxed);
        for ((name, help), count) in COUNTERS.iter().zip(&metrics.counters) {
            out.single(name, help, Some(read(count)))?;
        }
        out.family(
            "pgbft_aborts_total",
            "Attempts at a write transaction that did not commit.",
            ABORTS.iter().zip(&metrics.aborts).map(|(cause, n)| ([("cause", *cause)], read(n))),
        )?;
        out.family(
            "pgbft_mismatches_total",
            "Answers on which a replica was outvoted.",
            metrics.mismatches.iter().enumerate().map(|(id, n)| ([("replica", id)], read(n))),
        )?;
        let (name, help) = ("pgbft_phase_seconds", "The time that each phase of the work took.");
        out.phases(name, help, &PHASES, &metrics.phases)
    }

    fn load(&self, out: &mut Out) -> fmt::Result {
        let Proxy { replicas, clients, .. } = &self.0;
        let (limits, ready) = (replicas.limits, usize::from(self.0.readiness().is_ok()));
        let gauges = [
            ("pgbft_ready", "Whether this proxy takes clients and can commit.", ready),
            ("pgbft_client_connections", "Clients that are logged in.", clients.count()),
            ("pgbft_client_connections_max", "The limit on clients.", limits.connections_max),
            ("pgbft_writers", "Open write transactions.", replicas.writers.inside()),
            ("pgbft_writers_max", "The limit on open write transactions.", limits.writers_max),
        ];
        gauges.into_iter().try_for_each(|(name, help, n)| out.single(name, help, Some(n as u64)))
    }

    fn cluster(&self, out: &mut Out) -> fmt::Result {
        let replicas = &self.0.replicas;
        let (status, known) = (status::last_heard(replicas), replicas.known_position());
        let quorum = replicas.cluster.quorum() as u64;
        out.single("pgbft_quorum", "How many replicas a commit needs.", Some(quorum))?;
        let epoch = status.epoch.map(|epoch| epoch.0);
        out.single("pgbft_epoch", "The epoch, as f+1 replicas report it.", epoch)?;

        let mut each = |name, help, value: &dyn Fn(&ReplicaStatus) -> Option<u64>| {
            let sample = |one: &ReplicaStatus| Some(([("replica", one.id.0)], value(one)?));
            out.family(name, help, status.replicas.iter().filter_map(sample))
        };
        each("pgbft_replica_up", "Whether this proxy has a link to a replica.", &|replica| {
            Some(u64::from(replica.state != State::Down))
        })?;
        each("pgbft_replica_is_coordinator", "Whether a replica coordinates.", &|replica| {
            Some(u64::from(status.coordinator == Some(replica.id)))
        })?;
        each("pgbft_replica_position", "The batches that a replica says it has applied.", &|it| {
            it.position.map(|position| position.0)
        })?;
        each("pgbft_replica_lag_batches", "How far a replica is behind f+1 others.", &|replica| {
            replica.lag(known)
        })?;
        each(
            "pgbft_dropped_messages_total",
            "Messages that a replica dropped as unsigned, wrongly signed, replayed or malformed.",
            &|replica| replica.dropped_messages,
        )?;
        let stalls = status.replicas.iter().filter_map(|replica| {
            let error = replica.error.clone()?;
            Some(([("replica", replica.id.to_string()), ("error", error)], 1))
        });
        let help = "Present while a replica says that it has work and makes no progress, and why.";
        out.family("pgbft_replica_stalled", help, stalls)?;
        let states = status.replicas.iter().flat_map(|replica| {
            STATES.map(|state| {
                let labels = [("replica", replica.id.to_string()), ("state", state.to_string())];
                (labels, u64::from(replica.state == state))
            })
        });
        out.family("pgbft_replica_state", "Whether a replica is in a state.", states)
    }
}
