//! `pgbft health`: whether the agent or the proxy on this host is alive, or ready.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, ensure};

use crate::{
    audit::printable,
    monitoring::{HEALTH_PATH, READY_PATH},
    page,
};

#[derive(clap::Args)]
pub struct Options {
    /// Where it serves its metrics
    #[arg(long, value_name = "ADDRESS", env = "PGBFT_METRICS_LISTEN")]
    metrics_listen: SocketAddr,
    /// Ask whether it can do its work, and not only whether it runs
    #[arg(long)]
    ready: bool,
}

pub async fn run(Options { metrics_listen: mut address, ready }: Options) -> Result<()> {
    if address.ip().is_unspecified() {
        let v4 = address.is_ipv4();
        address.set_ip(if v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let path = if ready { READY_PATH } else { HEALTH_PATH };
    let answer = page::get(&address.to_string(), path).await;
    let (ok, body) = answer.with_context(|| format!("nothing answers at {address}"))?;
    ensure!(ok, "not ready: {}", printable(body.trim_end()));
    say!("{}", printable(body.trim_end()));
    Ok(())
}
