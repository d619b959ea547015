//! `pgbft proxy`: one proxy, for a cluster that something else runs.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, ensure};
use pgbft_protocol::Cluster;
use pgbft_proxy::Proxy;

use crate::{
    access::{self, TlsOptions, When},
    files,
    listen::Reserved,
    logging, monitoring, signals,
};

#[derive(clap::Args)]
pub struct Options {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// This proxy's private key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Where the proxy keeps what is too large for memory
    #[arg(long, value_name = "DIR")]
    spool_dir: PathBuf,
    /// Where clients connect
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:6432")]
    listen: SocketAddr,
    /// Where to serve /metrics and /status; a loopback address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0")]
    metrics_listen: SocketAddr,
    /// When clients need a password [default: if-set on loopback; elsewhere always, and only that]
    #[arg(long, value_name = "WHEN", value_enum, ignore_case = true)]
    passwords: Option<When>,
    #[command(flatten)]
    tls: TlsOptions,
}

pub async fn run(options: Options) -> Result<()> {
    let stop = signals::stop_requested()?;
    logging::to_stderr()?;
    let host = options.listen.ip();
    let default = if host.is_loopback() { When::IfSet } else { When::Always };
    let access = access::access(options.passwords.unwrap_or(default), &options.tls, host)?;
    let clients = Reserved::new(options.listen, "--listen")?;
    let metrics = Reserved::on_loopback(options.metrics_listen, "--metrics-listen")?;
    let cluster = files::read_cluster(&options.cluster)?;
    let proxy = connect(cluster.into(), &options.key, options.spool_dir)?;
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
        result = serve => result,
    }
}

pub fn connect(cluster: Arc<Cluster>, key_file: &Path, spool: PathBuf) -> Result<Proxy> {
    let key = files::read_key(key_file)?;
    ensure!(
        cluster.proxy(key.public()).is_some(),
        "the cluster file lists no proxy with the key in {key_file:?}; add it there"
    );
    files::create_private_directory(&spool)?;
    Proxy::connect(cluster, key, spool)
}
