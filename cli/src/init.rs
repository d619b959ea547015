//! `pgbft init`: each host's key, and a cluster file from their public entries.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use pgbft_protocol::{
    Address, Cluster, ClusterId, Entries, FaultProfile, ProxyEntry, PublicKey, ReplicaEntry,
    SecretKey,
};

use crate::{files, host::Host, settings};

const PORT_DEFAULT: u16 = 6433;

pub const EXAMPLES: &str = "\
Examples:
  pgbft init replica --address db1.example.org > db1.toml     On each of four hosts
  pgbft init proxy --name shop > shop.toml                    Beside each application
  pgbft init cluster db?.toml shop.toml > cluster.toml        Once, anywhere

Then copy cluster.toml into each host's directory, and run \"pgbft agent\" or \"pgbft proxy\".";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make this replica's key, unless it has one, and print its entry for the cluster file
    Replica {
        /// Where other hosts reach it, on this port (by default 6433) and the next
        #[arg(long, value_name = "HOST[:PORT]", value_parser = parse_address)]
        address: Address,
        /// What to call it
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        host: Host,
    },
    /// Make this proxy's key, unless it has one, and print its entry for the cluster file
    Proxy {
        /// The roles that it may log in as; "*" grants all, the superuser too
        #[arg(long, value_name = "ROLE,...", value_delimiter = ',', default_value = "*")]
        roles: Vec<String>,
        /// What to call it
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        host: Host,
    },
    /// Print the file of a new cluster
    Cluster {
        /// What "pgbft init replica" and "pgbft init proxy" printed; replicas get ids in this order
        #[arg(value_name = "FILE", required = true)]
        entries: Vec<PathBuf>,
        /// Which faults it tolerates: bft (3f+1 replicas), omnipaxos (2f+1) or detect (2)
        #[arg(long, default_value = "bft")]
        profile: FaultProfile,
        /// Let the replicas run different major versions of PostgreSQL
        #[arg(long)]
        mixed_versions: bool,
    },
}

pub fn run(command: Command) -> Result<()> {
    let mut entries = Entries::default();
    let own_key = |host: &Host| host.check_owner().and_then(|()| key_at(&host.key_file()));
    match command {
        Command::Replica { address, name, host } => {
            let public_key = own_key(&host)?;
            entries.replica.push(ReplicaEntry { name, public_key, address, log_address: None });
        }
        Command::Proxy { roles, name, host } => {
            let roles = roles.iter().map(|role| role.trim().to_owned()).collect();
            entries.proxy.push(ProxyEntry { name, public_key: own_key(&host)?, roles });
        }
        Command::Cluster { entries, profile, mixed_versions } => {
            return found(&entries, profile, mixed_versions);
        }
    }
    files::print(&toml::to_string(&entries)?)
}

/// Makes a key at `path` unless there is one.
pub fn key_at(path: &Path) -> Result<PublicKey> {
    let path = &std::path::absolute(path)?;
    if !path.exists() {
        path.parent().map(files::create_private_directory).transpose()?;
        files::write_key(path, &SecretKey::generate())?;
        complain!("made the private key {path:?}, which must never leave this host");
    }
    Ok(files::read_key(path)?.public())
}

fn found(paths: &[PathBuf], profile: FaultProfile, mixed_versions: bool) -> Result<()> {
    let mut all = Entries::default();
    for path in paths {
        let Entries { replica, proxy } = files::parse_public(path, |text| {
            toml::from_str(text).map_err(|error| anyhow!("entry {path:?}: {error}"))
        })?;
        ensure!(replica.len() + proxy.len() > 0, "{path:?} is empty; did \"pgbft init\" fail?");
        all.replica.extend(replica);
        all.proxy.extend(proxy);
    }
    let mut cluster = Cluster::of_entries_with_profile(profile, ClusterId::generate(), all)?;
    cluster.mixed_versions = mixed_versions;
    cluster.unusable().into_iter().next().map_or(Ok(()), Err)?;
    if cluster.proxies.is_empty() {
        complain!("no proxy is listed, so no client can connect until one is added");
    }
    files::print(&(cluster.to_toml()? + settings::TEMPLATE))
}

fn parse_address(text: &str) -> Result<Address> {
    let with_port = |host: &str| format!("{host}:{PORT_DEFAULT}").parse();
    let address = text.parse().or_else(|_| with_port(text));
    let address: Address = address.or_else(|_| with_port(&format!("[{text}]")))?;
    ensure!(
        address.can_be_dialled(),
        "other hosts cannot dial that; give this host's name or its own address"
    );
    address.with_next_port().context("the log needs the next port too")?;
    Ok(address)
}
