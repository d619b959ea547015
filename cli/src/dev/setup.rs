//! Making a local cluster's keys, data and cluster file, or picking them up again.
//!
//! The cluster file is written last, and no agent runs before it exists. So a directory without
//! one holds nothing worth keeping, and an interrupted first start simply begins again.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pgbft_protocol::{
    Cluster, ClusterId, Proxy, REPLICAS_MAX, REPLICAS_MIN, Replica, ReplicaId, SecretKey,
};

use super::directory::{Claim, Directory};
use crate::{
    files,
    listen::{free_port, is_free, loopback},
    postgres::{Installation, create_data_directories, data_version},
};

fn replica_ids(count: usize) -> impl Iterator<Item = ReplicaId> {
    (0..).map(ReplicaId).take(count)
}

/// The major version of PostgreSQL that the directory's cluster needs, if there is a cluster.
pub fn postgres_version(directory: &Directory) -> Option<u32> {
    let version =
        replica_ids(REPLICAS_MAX).find_map(|id| data_version(&directory.postgres_data(id)));
    version.filter(|_| directory.cluster_file().exists())
}

/// The directory's cluster, on ports that are free and not among `ports_used`.
pub async fn create_or_resume(
    directory: &Directory,
    claim: &Claim,
    postgres: &Installation,
    replicas: Option<usize>,
    ports_used: Vec<u16>,
) -> Result<Cluster> {
    let path = directory.cluster_file();
    let stored = path.exists().then(|| files::read_cluster(&path)).transpose()?;
    let cluster = match stored.clone() {
        Some(cluster) => resume(directory, cluster, replicas, ports_used)?,
        None => {
            let replicas = replicas.unwrap_or(REPLICAS_MIN);
            create(directory, claim, postgres, replicas, ports_used).await?
        }
    };
    if stored.as_ref() != Some(&cluster) {
        files::write_private(&path, &cluster.to_toml()?)?;
    }
    Ok(cluster)
}

fn resume(
    directory: &Directory,
    mut cluster: Cluster,
    replicas: Option<usize>,
    ports_used: Vec<u16>,
) -> Result<Cluster> {
    let count = cluster.replicas.len();
    if let Some(asked) = replicas.filter(|asked| *asked != count) {
        bail!(
            "the cluster in {:?} has {count} replicas, not {asked}; leave out --replicas, or \
             choose another directory with --dir",
            directory.0
        );
    }
    let addresses = cluster.replicas.iter_mut().flat_map(|r| [&mut r.address, &mut r.log_address]);
    let addresses: Vec<_> = addresses.collect();
    let mut avoided: Vec<_> =
        addresses.iter().map(|a| a.port()).chain(ports_used.clone()).collect();
    for address in addresses {
        if ports_used.contains(&address.port()) || !is_free(*address) {
            *address = loopback(free_port(&avoided)?);
            avoided.push(address.port());
        }
    }
    Ok(cluster)
}

async fn create(
    directory: &Directory,
    claim: &Claim,
    postgres: &Installation,
    count: usize,
    mut ports_used: Vec<u16>,
) -> Result<Cluster> {
    ensure!(
        !replica_ids(REPLICAS_MAX).any(|id| directory.agent_state(id).exists()),
        "{:?} is missing, but the replicas hold data; put it back, or choose another directory \
         with --dir",
        directory.cluster_file()
    );
    say!("Creating {count} replicas in {}", directory.0.display());
    for unfinished in replica_ids(REPLICAS_MAX).map(|id| directory.replica(id)) {
        if unfinished.exists() {
            fs::remove_dir_all(&unfinished)
                .with_context(|| format!("cannot remove {unfinished:?}"))?;
        }
    }
    for id in replica_ids(count) {
        files::create_private_directory(&directory.replica(id))?;
    }
    let data: Vec<_> = replica_ids(count).map(|id| directory.postgres_data(id)).collect();
    create_data_directories(postgres, &data, &directory.log("initdb"), &claim.children).await?;

    let new_key = |path: PathBuf| {
        let key = SecretKey::generate();
        files::write_key(&path, &key).map(|()| key.public())
    };
    let mut new_address = || {
        let port = free_port(&ports_used)?;
        ports_used.push(port);
        anyhow::Ok(loopback(port))
    };
    let mut replicas = Vec::new();
    for id in replica_ids(count) {
        let public_key = new_key(directory.replica_key(id))?;
        replicas.push(Replica { public_key, address: new_address()?, log_address: new_address()? });
    }
    files::create_private_directory(&directory.proxy())?;
    let proxy = Proxy { public_key: new_key(directory.proxy_key())?, roles: vec!["*".into()] };
    Ok(Cluster::new(ClusterId::generate(), replicas, vec![proxy])?)
}
