//! `pgbft dev`: a whole cluster on one machine. This process is its proxy, and the parent of each
//! replica's agent and PostgreSQL server.

mod directory;
mod manifest;
mod programs;
mod replicas;
mod setup;

use std::{cell::OnceCell, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use anyhow::{Result, bail};
use pgbft_protocol::{Cluster, FaultProfile};
use pgbft_proxy::Proxy;
use tokio::time::{sleep, timeout};

pub use self::{
    directory::{Directory, DirectoryOption},
    manifest::Manifest,
};
use self::{
    manifest::MANIFEST_VERSION,
    replicas::{Launcher, Replicas},
};
use crate::{
    access::{self, TlsOptions, When},
    care::CareOptions,
    host::Member,
    listen::{Reserved, loopback},
    logging::{self, LogOptions},
    monitoring,
    postgres::Sockets,
    process,
    proxy::LimitOptions,
    signals,
};

/// How long a start waits for the last replicas, once the others can commit.
const STRAGGLER_TIME_MAX: Duration = Duration::from_secs(2);
const SLOW_START_TIME: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    directory: DirectoryOption,
    /// The proxy's port on 127.0.0.1; 0 picks a free one
    #[arg(long, default_value_t = 6432)]
    port: u16,
    /// The port of /metrics on 127.0.0.1; 0 picks a free one
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    metrics_port: u16,
    /// Which faults a new cluster tolerates: bft, omnipaxos or detect [default: bft]
    #[arg(long)]
    profile: Option<FaultProfile>,
    /// How many replicas a new cluster has: 3f+1 for bft, 2f+1 for omnipaxos [default: the fewest]
    #[arg(long, value_name = "COUNT")]
    replicas: Option<usize>,
    /// Whether the replicas may run different major versions [default: as before, or if they do]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    mixed_versions: Option<bool>,
    /// The directory that holds PostgreSQL's programs, or several for the replicas to take in turn
    /// [default: search for it]
    #[arg(long, value_name = "DIR,...", env = "PGBFT_PG_BIN")]
    pg_bin: Option<PathBuf>,
    /// When clients need a password
    #[arg(long, value_name = "WHEN", value_enum, ignore_case = true, default_value_t = When::Never)]
    passwords: When,
    #[command(flatten)]
    tls: TlsOptions,
    #[command(flatten)]
    care: CareOptions,
    #[command(flatten)]
    limits: LimitOptions,
    #[command(flatten)]
    log: LogOptions,
}

pub async fn run(options: Options) -> Result<()> {
    let serving = OnceCell::<Proxy>::new();
    let stop = signals::stop_after(async {
        if let Some(proxy) = serving.get() {
            proxy.drain(options.limits.drain_time_max()).await;
        }
    })?;
    let directory = options.directory.resolve()?;
    // Dropping `serve` at any point stops, in order, whatever it has started.
    tokio::select! {
        biased;
        () = stop => {}
        result = serve(&options, &directory, &serving) => return result,
    }
    say!("Stopped.");
    Ok(())
}

/// Puts its proxy in `serving` once that takes clients.
async fn serve(options: &Options, directory: &Directory, serving: &OnceCell<Proxy>) -> Result<()> {
    let shape = setup::Shape::choose(directory, options.profile, options.replicas)?;
    let host = loopback(options.port).ip();
    let access = access::access(options.passwords, &options.tls, host)?;
    let listed = programs::listed(options.pg_bin.as_deref());
    let postgres = programs::choose(directory, &listed, shape.replicas)?;
    let differ = postgres.iter().any(|it| it.version != postgres[0].version);
    if differ && options.mixed_versions == Some(false) {
        bail!("the replicas run different versions of PostgreSQL; leave out --mixed-versions");
    }
    let shape =
        setup::Shape { mixed_versions: options.mixed_versions.or(differ.then_some(true)), ..shape };
    // Running one command twice takes both the directory and the port; the first is the cause.
    let claim = directory.claim().await?;
    let clients = Reserved::new(loopback(options.port), "--port")?;
    let metrics = Reserved::new(loopback(options.metrics_port), "--metrics-port")?;
    let log = process::open_log(&directory.log("proxy"))?;
    logging::to_file(log, options.log.log_format.unwrap_or_default())?;

    let (address, metrics_address) = (clients.address, metrics.address);
    let ports = vec![address.port(), metrics_address.port()];
    let cluster = setup::create_or_resume(directory, &claim, &postgres, shape, ports);
    let cluster = Arc::new(cluster.await?);
    access::warn(&access, host);
    let sockets = Sockets::prepare(&directory.sockets(), postgres[0].account)?;
    let launcher = Launcher { directory, claim: &claim, sockets: &sockets, care: &options.care };
    let mut replicas = Replicas::start(launcher, &cluster, postgres).await?;
    let (spool, limits) = (directory.proxy().join("spool"), options.limits.limits());
    let key = crate::files::read_key(&directory.proxy_key())?;
    let proxy = crate::proxy::connect(&Member { cluster: cluster.clone(), key }, spool, limits)?;
    wait_until_ready(&proxy, &mut replicas, &cluster, directory).await?;

    let manifest = Manifest {
        version: MANIFEST_VERSION,
        url: format!("postgresql://postgres@{address}/postgres"),
        metrics_url: format!("http://{metrics_address}{}", monitoring::METRICS_PATH),
        replicas: replicas.manifest(),
    };
    let metrics = metrics.listen()?;
    manifest.write(directory)?;
    let clients = clients.listen()?;
    let promise = match cluster.profile {
        FaultProfile::Bft => format!(", of which {} may fail or lie.", cluster.faults()),
        profile => format!(". {}", profile.promise()),
    };
    say!(
        "pgbft is ready: {} replicas{promise} Ctrl-C stops it.\n\n    \
         psql -h {} -p {} -U postgres\n\nData and logs: {}\nMetrics:       {}",
        cluster.replicas.len(),
        address.ip(),
        address.port(),
        directory.0.display(),
        manifest.metrics_url
    );
    match options.passwords {
        When::Always => {
            say!("Passwords:     always; to set the first, start with --passwords if-set")
        }
        When::IfSet => say!("Passwords:     for roles that have one; psql's \\password sets it"),
        When::Never => {}
    }

    let proxy = serving.get_or_init(|| proxy);
    tokio::select! {
        biased;
        () = proxy.serve_with(clients, access) => {}
        () = monitoring::serve(proxy, metrics) => {}
        () = replicas.tend(manifest) => {}
    }
    bail!("the proxy stopped; see {:?}", directory.log("proxy"))
}

async fn wait_until_ready(
    proxy: &Proxy,
    replicas: &mut Replicas<'_>,
    cluster: &Cluster,
    directory: &Directory,
) -> Result<()> {
    let logs = directory.logs();
    let mut ready = pin!(async {
        if timeout(SLOW_START_TIME, proxy.ready()).await.is_err() {
            complain!("still waiting for the replicas; their logs are in {logs:?}");
            proxy.ready().await;
        }
        // So that a new cluster's first status does not show a replica as down.
        let all_answer = async {
            while proxy.status().await.replicas.iter().any(|replica| replica.position.is_none()) {
                sleep(Duration::from_millis(20)).await;
            }
        };
        let _ = timeout(STRAGGLER_TIME_MAX, all_answer).await;
    });
    while replicas.down.len() <= cluster.faults() {
        tokio::select! {
            () = &mut ready => return Ok(()),
            loss = replicas.next_loss() => complain!("{loss:#}"),
        }
    }
    bail!("too few replicas started; their logs are in {logs:?}")
}
