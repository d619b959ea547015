//! The agent of one replica: it speculates, replays, votes and applies, on one PostgreSQL server.
//!
//! Proxies and other agents reach it through [`server`]. As coordinator it runs transactions in
//! [`speculation`] and proposes them in [`batcher`]. As follower it checks them in [`verifier`].
//! In either role only [`applier`] commits, and only what the log has ordered.

mod admission;
mod agent;
mod allowance;
mod applier;
pub mod audit;
mod backend;
mod backlog;
mod batcher;
mod chain;
mod checkpoints;
mod commit;
mod credentials;
mod database;
mod evidence;
mod excuses;
mod facts;
mod fetch;
mod healing;
mod install;
pub mod ledger;
mod likeness;
mod limits;
mod listeners;
mod log;
mod members;
mod misconduct;
mod monitor;
mod motions;
mod ordered;
mod pins;
mod priority;
mod proofs;
mod queue;
mod reads;
pub mod repair;
mod replay;
mod responder;
mod self_test;
mod server;
mod site;
mod spares;
mod speculation;
mod stall;
mod store;
mod survey;
mod turns;
mod upkeep;
mod verifier;
mod write_set;

use std::{net::IpAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use pgbft_protocol::{Cluster, ReplicaId, SecretKey};
use tokio::net::TcpListener;

use crate::{agent::Agent, applier::Applier, healing::Adrift, site::Site, store::Checkpoint};
pub use crate::{
    members::{Changed, newest_cluster},
    monitor::Monitor,
};

/// What the agent needs of its server.
pub const POSTGRES_SETTINGS: &[(&str, &str)] = &[
    // The log is the durable copy; after a crash the agent applies again what the server lost.
    ("synchronous_commit", "off"),
    // The pool's shares, its idle connections, the sessions' own, surveys', and an operator's.
    ("max_connections", "768"),
    ("max_prepared_transactions", "0"),
    // A statement whose agent has gone must not keep its locks.
    ("client_connection_check_interval", "1s"),
    // Shows that a catalog query called no user's function.
    ("track_functions", "all"),
    // Statements hold users' data, and many errors here are routine.
    ("log_min_error_statement", "panic"),
    // So do the messages of errors. LOG ranks above ERROR here, and below FATAL.
    ("log_min_messages", "log"),
    // It is redone for every message, and there are many.
    ("update_process_title", "off"),
    // Workers would add up floats in a different order on each replica.
    ("max_parallel_workers_per_gather", "0"),
    // A scan must not start wherever another one happens to be.
    ("synchronize_seqscans", "off"),
];

#[derive(Clone)]
pub struct Config {
    pub cluster: Arc<Cluster>,
    pub key: SecretKey,
    /// Holds the log, the batches and the checkpoint.
    pub directory: PathBuf,
    pub postgres_socket_directory: PathBuf,
    pub postgres_port: u16,
}

/// How an agent looks after its replica.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Care {
    /// Of the server's own version.
    pub pg_dump: PathBuf,
    /// With `None` it starts no audit, on suspicion either.
    pub audit_interval: Option<Duration>,
    /// Whether it repairs its replica when that is fenced. One that cannot follow the log always is.
    pub repairs_itself: bool,
    /// At least this much of the newest history is kept for replicas that lag.
    pub log_bytes_kept: u64,
    /// Where to listen, if not at its address in the cluster file.
    pub listen: Option<IpAddr>,
    /// Whether it starts even if its server is set up unlike all the others.
    pub allows_server_differences: bool,
    /// The most memory for the tables that opt in to reads with a proof.
    pub proof_bytes_max: usize,
    pub monitor: Monitor,
}

impl Default for Care {
    fn default() -> Self {
        Self {
            pg_dump: "pg_dump".into(),
            audit_interval: Some(Duration::from_secs(3600)),
            repairs_itself: false,
            log_bytes_kept: 128 << 20,
            listen: None,
            allows_server_differences: false,
            proof_bytes_max: 64 << 20,
            monitor: Monitor::default(),
        }
    }
}

/// Runs the agent until `shutdown`, until it cannot go on safely, or until it is [`Changed`].
pub async fn run(config: Config, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
    run_with(config, Care::default(), shutdown).await
}

pub async fn run_with(
    config: Config,
    care: Care,
    shutdown: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let directory = &config.directory;
    let locate = || {
        let cluster = newest_cluster(directory, config.cluster.clone())?;
        let me = cluster.replica_with_key(config.key.public());
        let me = me.context("the cluster file has no replica with this key")?;
        let site = Site::new(Config { cluster, ..config.clone() }, care.clone());
        let address = site.listening(site.config.cluster.replicas[me.index()].address);
        anyhow::Ok((Arc::new(site), me, address))
    };
    let (_, _, address) = locate()?;
    let listener = TcpListener::bind(address).await.with_context(|| {
        format!("cannot listen on {address}; if that is no address of this host, pass --listen")
    })?;
    std::fs::create_dir_all(directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    members::check_profile(directory, config.cluster.profile)?;
    let work = async {
        let mut repaired = false;
        loop {
            // A repair or the log may have brought a later revision.
            let (site, me, due) = locate()?;
            if due != address {
                return Err(Changed(site.config.cluster.clone()).into());
            }
            let repairs = repair::is_requested(directory);
            care.monitor.set_repairing(repairs);
            if repairs {
                repaired = Box::pin(repair::run(&site, me)).await?;
                continue;
            }
            match follow(&site, me, &listener, std::mem::take(&mut repaired)).await {
                Ok(()) => tracing::warn!("lost PostgreSQL; starting again from the checkpoint"),
                Err(error) if error.is::<Adrift>() => {
                    tracing::warn!("repairing this replica, because {error}");
                    repair::request(directory).context("cannot begin a repair")?;
                }
                Err(error) => return Err(error),
            }
        }
    };
    tokio::select! {
        biased;
        () = shutdown => Ok(()),
        result = work => result,
    }
}

/// Stops the agent's tasks and its log when it is dropped.
struct Running(Arc<Agent>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.monitor().watch(None);
        self.0.stop();
    }
}

/// Follows the log, and serves, until PostgreSQL stops.
async fn follow(
    site: &Arc<Site>,
    me: ReplicaId,
    listener: &TcpListener,
    repaired: bool,
) -> anyhow::Result<()> {
    let Config { cluster, directory, .. } = &site.config;
    let checkpoint = Checkpoint::open(directory, cluster.id)?;
    let (database, mut sentinel) = tokio::select! {
        opened = database::Database::open(site, checkpoint.key) => opened?,
        reason = healing::requested(directory) => return Err(reason.into()),
    };
    let mark = database.last_mark().await?;
    if mark < checkpoint.mark {
        let (is, was) = (mark.position, checkpoint.mark.position);
        return Err(
            Adrift(format!("PostgreSQL is at position {is}, though it had synced {was}")).into()
        );
    }
    let cluster = members::in_force(site, me, &checkpoint.history)?;
    let (agent, inputs) = Agent::start(site, me, cluster, database, &checkpoint, mark)?;
    let Running(agent) = &Running(agent);
    agent.monitor().watch(Some(agent));
    tracing::info!(replica = %me, position = %mark.position, "the agent is starting");
    tokio::select! {
        // A server that crashed has lost its latest commits, so nothing may go on before this is
        // noticed.
        biased;
        () = sentinel.closed() => Ok(()),
        error = agent.failure() => Err(error),
        error = likeness::watch(agent) => Err(error),
        result = Applier::new(agent, checkpoint, mark).run(inputs) => result,
        () = server::serve(agent, listener) => Ok(()),
        () = batcher::run(agent) => Ok(()),
        () = motions::run(agent) => Ok(()),
        () = upkeep::run(agent) => Ok(()),
        () = stall::watch(agent) => Ok(()),
        () = proofs::run(agent) => Ok(()),
        reason = healing::run(agent, repaired) => Err(reason.into()),
    }
}
