//! `pgbft dev`: a whole cluster on one machine. This process is its proxy, and the parent of each
//! replica's agent and PostgreSQL server.

mod directory;
mod manifest;
mod replicas;
mod setup;

use std::{cell::OnceCell, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use anyhow::{Result, bail};
use pgbft_protocol::Cluster;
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
    postgres::{Installation, Sockets},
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
    /// Which faults the cluster tolerates
    #[arg(long, value_enum, ignore_case = true, default_value_t = Profile::Bft)]
    profile: Profile,
    /// How many replicas a new cluster has: 3f+1 tolerate f faults [default: 4]
    #[arg(long, value_name = "COUNT")]
    replicas: Option<usize>,
    /// The directory that holds PostgreSQL's programs [default: search for it]
    #[arg(long, value_name = "DIR", env = "PGBFT_PG_BIN")]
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

#[derive(Clone, Copy, clap::ValueEnum)]
enum Profile {
    /// Replicas may crash or lie
    Bft,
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
    let Profile::Bft = options.profile;
    options.replicas.map(Cluster::check_size).transpose()?;
    let host = loopback(options.port).ip();
    let access = access::access(options.passwords, &options.tls, host)?;
    let postgres =
        Installation::find(options.pg_bin.as_deref(), setup::postgres_version(directory))?;
    // Running one command twice takes both the directory and the port; the first is the cause.
    let claim = directory.claim().await?;
    let clients = Reserved::new(loopback(options.port), "--port")?;
    let metrics = Reserved::new(loopback(options.metrics_port), "--metrics-port")?;
    let log = process::open_log(&directory.log("proxy"))?;
    logging::to_file(log, options.log.log_format.unwrap_or_default())?;

    let (address, metrics_address) = (clients.address, metrics.address);
    let ports = vec![address.port(), metrics_address.port()];
    let cluster = setup::create_or_resume(directory, &claim, &postgres, options.replicas, ports);
    let cluster = Arc::new(cluster.await?);
    access::warn(&access, host);
    let sockets = Sockets::prepare(&directory.sockets(), postgres.account)?;
    let (claim, postgres, sockets) = (&claim, &postgres, &sockets);
    let launcher = Launcher { directory, claim, postgres, sockets, care: &options.care };
    let mut replicas = Replicas::start(launcher, &cluster).await?;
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
    say!(
        "pgbft is ready: {} replicas, of which {} may fail or lie. Ctrl-C stops it.\n\n    \
         psql -h {} -p {} -U postgres\n\nData and logs: {}\nMetrics:       {}",
        cluster.replicas.len(),
        cluster.faults(),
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
