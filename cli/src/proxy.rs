//! `pgbft proxy`: one proxy, on a host of its own.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::value_parser;
use pgbft_proxy::{Limits, Proxy};

use crate::{
    access::{self, TlsOptions, When},
    files,
    host::{Host, Member, keep_agreed},
    listen::Reserved,
    logging::{self, LogOptions},
    monitoring::{self, Monitored},
    signals,
};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub host: Host,
    /// Where clients connect
    #[arg(long, value_name = "ADDRESS", env = "PGBFT_LISTEN", default_value = "127.0.0.1:6432")]
    listen: SocketAddr,
    /// Where to serve /metrics, /healthz, /readyz and /status, which ask for no password
    #[arg(long, value_name = "ADDRESS", env = "PGBFT_METRICS_LISTEN")]
    #[arg(default_value = "127.0.0.1:0")]
    metrics_listen: SocketAddr,
    /// When clients need a password [default: if-set on loopback; elsewhere always, and only that]
    #[arg(long, value_name = "WHEN", env = "PGBFT_PASSWORDS", value_enum, ignore_case = true)]
    passwords: Option<When>,
    #[command(flatten)]
    tls: TlsOptions,
    #[command(flatten)]
    limits: LimitOptions,
    #[command(flatten)]
    log: LogOptions,
}

#[derive(clap::Args)]
pub struct LimitOptions {
    /// How many clients may be logged in
    #[arg(long, value_name = "COUNT", env = "PGBFT_MAX_CONNECTIONS")]
    #[arg(default_value_t = Limits::DEFAULT.connections_max as u16)]
    #[arg(value_parser = value_parser!(u16).range(1..=50_000))]
    max_connections: u16,
    /// How many write transactions may be open; the coordinator has room for 160 from all proxies
    #[arg(long, value_name = "COUNT", env = "PGBFT_MAX_WRITERS")]
    #[arg(default_value_t = Limits::DEFAULT.writers_max as u16)]
    #[arg(value_parser = value_parser!(u16).range(1..=Limits::DEFAULT.writers_max as i64))]
    max_writers: u16,
    /// Replace a coordinator that is silent for this long on a write with no statement_timeout
    #[arg(long, value_name = "SECONDS", env = "PGBFT_STALL_SECONDS")]
    #[arg(default_value_t = Limits::DEFAULT.stall_time_max.as_secs() as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    stall_seconds: u32,
    /// Drop a client that stalls for this long in its login, a message or a result
    #[arg(long, value_name = "SECONDS", env = "PGBFT_CLIENT_STALL_SECONDS")]
    #[arg(default_value_t = Limits::DEFAULT.client_stall_time_max.as_secs() as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    client_stall_seconds: u32,
    /// How long open transactions may go on after SIGTERM
    #[arg(long, value_name = "SECONDS", env = "PGBFT_DRAIN_SECONDS", default_value_t = 30)]
    drain_seconds: u32,
}

impl LimitOptions {
    pub fn limits(&self) -> Limits {
        let mut limits = Limits::DEFAULT;
        limits.connections_max = self.max_connections.into();
        limits.writers_max = self.max_writers.into();
        limits.stall_time_max = Duration::from_secs(self.stall_seconds.into());
        limits.client_stall_time_max = Duration::from_secs(self.client_stall_seconds.into());
        limits
    }

    pub fn drain_time_max(&self) -> Duration {
        Duration::from_secs(self.drain_seconds.into())
    }
}

pub async fn run(options: Options) -> Result<()> {
    logging::to_stderr(options.log.log_format.unwrap_or_default())?;
    let host = options.listen.ip();
    let default = if host.is_loopback() { When::IfSet } else { When::Always };
    let access = access::access(options.passwords.unwrap_or(default), &options.tls, host)?;
    let clients = Reserved::new(options.listen, "--listen")?;
    let metrics = Reserved::new(options.metrics_listen, "--metrics-listen")?;
    options.host.check_owner()?;
    let (member, spool) = (options.host.member()?, options.host.spool());
    let proxy = connect(&member, spool.clone(), options.limits.limits())?;
    let stop = signals::stop_after(proxy.drain(options.limits.drain_time_max()))?;
    access::warn(&access, host);
    tracing::info!(metrics = %metrics.address, "waiting for the replicas");
    let serve = async {
        proxy.ready().await;
        tracing::info!(address = %clients.address, "accepting clients");
        proxy.serve_with(clients.listen()?, access).await;
        Ok(())
    };
    tokio::select! {
        () = stop => Ok(()),
        () = monitoring::serve(&proxy, metrics.listen()?) => Ok(()),
        result = keep_agreed(&spool, proxy.endpoint(), &member) => result.map(drop),
        result = serve => result,
    }
}

pub fn connect(Member { cluster, key }: &Member, spool: PathBuf, limits: Limits) -> Result<Proxy> {
    ensure!(
        cluster.proxy(key.public()).is_some(),
        "the cluster file lists no proxy with this key; if it is a replica's, run \"pgbft agent\""
    );
    files::create_private_directory(&spool)?;
    Proxy::connect_with(cluster.clone(), key.clone(), spool, limits)
}

impl Monitored for Proxy {
    fn metrics(&self) -> String {
        Proxy::metrics(self)
    }

    fn readiness(&self) -> Result<(), String> {
        Proxy::readiness(self).map_err(|unready| unready.to_string())
    }

    async fn status(&self) -> Option<String> {
        serde_json::to_string(&Proxy::status(self).await).ok()
    }
}
