//! `pgbft agent`: one replica's agent, with a PostgreSQL server of its own or beside a given one.

mod own_server;

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, ensure};
use pgbft_agent::{Care, Changed, Monitor};

use self::own_server::OwnServer;
use crate::{
    care::CareOptions,
    files,
    host::{Host, Member},
    listen::Reserved,
    lock,
    logging::{self, LogOptions},
    monitoring::{self, Monitored},
    postgres::Installation,
    signals,
};

pub const EXAMPLES: &str = "\
Examples:
  pgbft agent                                    Run the replica in /var/lib/pgbft
  pgbft agent --metrics-listen 127.0.0.1:9433    Serve /metrics, /healthz and /readyz too
  pgbft agent --pg-socket-dir /run/postgresql    Use an empty server that is already running";

/// The variables that are one agent's own, and so must not reach those of `pgbft dev`.
pub const OWN_VARIABLES: [&str; 2] = ["PGBFT_LISTEN", "PGBFT_METRICS_LISTEN"];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub host: Host,
    /// Listen here, on the ports in the cluster file [default: its address there]
    #[arg(long, value_name = "IP", env = "PGBFT_LISTEN")]
    listen: Option<IpAddr>,
    /// Where to serve /metrics, /healthz and /readyz, which ask for no password
    #[arg(long, value_name = "ADDRESS", env = "PGBFT_METRICS_LISTEN")]
    metrics_listen: Option<SocketAddr>,
    /// Use the PostgreSQL server whose Unix socket is here [default: run one in DIR/postgres]
    #[arg(long, value_name = "DIR", env = "PGBFT_PG_SOCKET_DIR")]
    pg_socket_dir: Option<PathBuf>,
    /// The port number in the name of that socket
    #[arg(long, value_name = "PORT", env = "PGBFT_PG_PORT", default_value_t = 5432)]
    pg_port: u16,
    /// The directory that holds PostgreSQL's programs [default: search for it]
    #[arg(long, value_name = "DIR", env = "PGBFT_PG_BIN")]
    pg_bin: Option<PathBuf>,
    /// Start even if this server is set up unlike all the others
    #[arg(long, env = "PGBFT_ALLOW_SERVER_DIFFERENCES")]
    #[arg(value_parser = clap::builder::FalseyValueParser::new())]
    allow_server_differences: bool,
    #[command(flatten)]
    care: CareOptions,
    #[command(flatten)]
    log: LogOptions,
}

pub async fn run(options: Options) -> Result<()> {
    let monitor = Monitor::default();
    let stop = signals::stop_after(monitor.drain())?;
    logging::to_stderr(options.log.log_format.unwrap_or_default())?;
    let metrics = options.metrics_listen.map(|at| Reserved::new(at, "--metrics-listen")?.listen());
    let metrics = metrics.transpose()?;
    let pages = async {
        match metrics {
            Some(listener) => monitoring::serve(&monitor, listener).await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        biased;
        () = stop => Ok(()),
        () = pages => Ok(()),
        result = serve(&options, &monitor) => result,
    }
}

async fn serve(options: &Options, monitor: &Monitor) -> Result<()> {
    let (host, state) = (&options.host, options.host.state());
    host.check_owner()?;
    let member = replica(host)?;
    files::create_private_directory(&state)?;
    let claim = lock::open(&host.agent_lock())?;
    ensure!(
        lock::take_within(&claim, lock::PROBE_TIME_MAX).await?,
        "{state:?} is in use by another agent; stop that one, or choose another directory with --dir"
    );
    let care = |bin: Option<&Path>| {
        let mut care =
            options.care.care(bin.map(|bin| bin.join("pg_dump")).filter(|it| it.exists()));
        (care.listen, care.monitor) = (options.listen, monitor.clone());
        care.allows_server_differences = options.allow_server_differences;
        care
    };
    if let Some(sockets) = &options.pg_socket_dir {
        let found = || Some(Installation::find(None, None).ok()?.bin().to_owned());
        let care = care(options.pg_bin.clone().or_else(found).as_deref());
        return follow(options, member, std::path::absolute(sockets)?, care).await;
    }
    let mut server = OwnServer::start(
        host,
        options.pg_bin.as_deref(),
        options.pg_port,
        member.cluster.mixed_versions,
    )
    .await?;
    let (sockets, care) = (server.sockets(), care(Some(server.bin())));
    tokio::select! {
        biased;
        result = follow(options, member, sockets, care) => result,
        error = server.keep_running() => Err(error),
    }
}

fn replica(host: &Host) -> Result<Member> {
    let member = host.member()?;
    ensure!(
        member.cluster.replica_with_key(member.key.public()).is_some(),
        "the key in {:?} is a proxy's; run \"pgbft proxy\", or check --dir and --key",
        host.key_file()
    );
    Ok(member)
}

async fn follow(options: &Options, mut member: Member, sockets: PathBuf, care: Care) -> Result<()> {
    let host = &options.host;
    loop {
        let config = pgbft_agent::Config {
            cluster: member.cluster,
            key: member.key,
            directory: host.state(),
            postgres_socket_directory: sockets.clone(),
            postgres_port: options.pg_port,
        };
        let ended = pgbft_agent::run_with(config, care.clone(), std::future::pending()).await;
        let Err(error) = ended else { return Ok(()) };
        let changed = error.downcast::<Changed>().map_err(with_remedy)?;
        tracing::warn!("{changed}");
        if let Err(error) = host.retire_old_key(&changed.0) {
            tracing::warn!("{error:#}");
        }
        member = replica(host)?;
    }
}

/// The ordered log says that a file of its own is damaged, but knows nothing of repairs.
fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    let text = format!("{error:#}");
    match text.contains("\" is damaged: ") {
        true => anyhow!("{text}; run \"pgbft repair\" for this replica"),
        false => error,
    }
}

impl Monitored for Monitor {
    fn metrics(&self) -> String {
        Monitor::metrics(self)
    }

    fn readiness(&self) -> Result<(), String> {
        let because = self.stall().map(|error| format!(": {error}")).unwrap_or_default();
        Monitor::readiness(self).map_err(|reason| format!("{reason}{because}"))
    }
}
