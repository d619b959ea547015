//! The commands over the signed history.

pub mod archive;
mod fault;
pub mod history;
mod keys;
pub mod verify;

use std::path::PathBuf;

use anyhow::Result;
use chrono::{DateTime, SecondsFormat};
use pgbft_protocol::{Clock, Keyring, PublicKey};
use pgbft_proxy::Observer;

use crate::host::{Host, Member};

/// A way to the replicas, and where to keep large answers.
async fn connect(host: Host) -> Result<(Observer, PathBuf)> {
    let (Member { cluster, key }, spool) = host.target()?.member()?;
    Ok((Observer::connect(cluster, key).await?, spool))
}

fn time(clock: Clock) -> String {
    let time = DateTime::from_timestamp_micros(clock.0).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// Its name, or else its key.
fn proxy_name(keyring: &Keyring, key: PublicKey) -> String {
    let name = keyring.clusters().find_map(|cluster| cluster.name(key));
    name.map_or_else(|| key.into(), String::from)
}
