//! The agent of one replica: it speculates, replays, votes and applies, on one PostgreSQL server.
//!
//! Proxies and other agents reach it through [`server`]. As coordinator it runs transactions in
//! [`speculation`] and proposes them in [`batcher`]. As follower it checks them in [`verifier`].
//! In either role only [`applier`] commits, and only what the log has ordered.

mod agent;
mod applier;
mod backend;
mod backlog;
mod batcher;
mod chain;
mod commit;
mod credentials;
mod database;
mod facts;
mod fetch;
mod install;
mod listeners;
mod motions;
mod ordered;
mod pins;
mod priority;
mod queue;
mod reads;
mod replay;
mod responder;
mod server;
mod spares;
mod speculation;
mod store;
mod turns;
mod upkeep;
mod verifier;
mod write_set;

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use pgbft_protocol::{Cluster, SecretKey};
use tokio::net::TcpListener;

use crate::{agent::Agent, applier::Applier, store::Checkpoint};

/// What the agent needs of its server.
pub const POSTGRES_SETTINGS: &[(&str, &str)] = &[
    // The log is the durable copy; after a crash the agent applies again what the server lost.
    ("synchronous_commit", "off"),
    // The pool's shares, its idle connections and the sessions' own, and a few for an operator.
    ("max_connections", "640"),
    ("max_prepared_transactions", "0"),
    // A statement whose agent has gone must not keep its locks.
    ("client_connection_check_interval", "1s"),
    // Shows that a catalog query called no user's function.
    ("track_functions", "all"),
    // Statements hold users' data, and many errors here are routine.
    ("log_min_error_statement", "panic"),
    // It is redone for every message, and there are many.
    ("update_process_title", "off"),
    // Workers would add up floats in a different order on each replica.
    ("max_parallel_workers_per_gather", "0"),
    // A scan must not start wherever another one happens to be.
    ("synchronize_seqscans", "off"),
];

pub struct Config {
    pub cluster: Arc<Cluster>,
    pub key: SecretKey,
    /// Holds the log, the batches and the checkpoint.
    pub directory: PathBuf,
    pub postgres_socket_directory: PathBuf,
    pub postgres_port: u16,
}

/// Runs the agent until `shutdown`, or until it cannot go on safely.
pub async fn run(config: Config, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
    let cluster = &config.cluster;
    let me = cluster
        .replica_with_key(config.key.public())
        .context("the cluster file has no replica with this key")?;
    let address = cluster.replicas[me.index()].address;
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    std::fs::create_dir_all(&config.directory)
        .with_context(|| format!("cannot create {}", config.directory.display()))?;
    tokio::pin!(shutdown);
    loop {
        let checkpoint = Checkpoint::open(&config.directory, cluster.id)?;
        let (database, mut sentinel) = tokio::select! {
            opened = database::Database::open(&config, checkpoint.key) => opened?,
            () = &mut shutdown => return Ok(()),
        };
        let mark = database.last_mark().await?;
        anyhow::ensure!(
            mark >= checkpoint.mark,
            "PostgreSQL is at position {}, though it had synced {}; restore its data and the \
             agent's directory from the same backup",
            mark.position,
            checkpoint.mark.position,
        );
        let (agent, inputs) = Agent::start(&config, me, database, &checkpoint, mark)?;
        tracing::info!(replica = %me, position = %mark.position, "the agent is starting");
        let ended = tokio::select! {
            // A server that crashed has lost its latest commits, so nothing may go on before
            // this is noticed.
            biased;
            () = sentinel.closed() => None,
            () = &mut shutdown => Some(Ok(())),
            result = Applier::new(&agent, checkpoint, mark).run(inputs) => Some(result),
            () = server::serve(&agent, &listener) => None,
            () = batcher::run(&agent) => None,
            () = motions::run(&agent) => None,
            () = upkeep::run(&agent) => None,
        };
        agent.stop();
        match ended {
            Some(result) => return result,
            None => tracing::warn!("lost PostgreSQL; starting again from the checkpoint"),
        }
    }
}
