//! Making a local cluster's keys, data and cluster file, or picking them up again.
//!
//! The cluster file is written last, and no agent runs before it exists. So a directory without
//! one holds nothing worth keeping, and an interrupted first start simply begins again.

use std::{collections::BTreeMap, fs, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pgbft_protocol::{
    Cluster, ClusterId, FaultProfile, Proxy, REPLICAS_MAX, Replica, ReplicaId, SecretKey,
};

use super::directory::{Claim, Directory};
use crate::{
    files,
    listen::{free_port, is_free, loopback},
    postgres::{Installation, create_data_directories},
};

fn replica_ids(count: usize) -> impl Iterator<Item = ReplicaId> {
    (0..).map(ReplicaId).take(count)
}

/// What a local cluster is to be.
#[derive(Clone, Copy)]
pub struct Shape {
    pub profile: FaultProfile,
    pub replicas: usize,
    /// `None` leaves it as it is.
    pub mixed_versions: Option<bool>,
}

impl Shape {
    /// Fails if what is asked for is not what the directory has, or cannot be.
    pub fn choose(
        directory: &Directory,
        profile: Option<FaultProfile>,
        replicas: Option<usize>,
    ) -> Result<Self> {
        let (path, place) = (directory.cluster_file(), &directory.0);
        let stored = path.exists().then(|| files::read_cluster(&path).ok()).flatten();
        let had = stored.as_ref().map(|cluster| (cluster.profile, cluster.replicas.len()));
        let profile = profile.or(had.map(|(profile, _)| profile)).unwrap_or_default();
        if let Some((was, _)) = had.filter(|(was, _)| *was != profile) {
            bail!(
                "the cluster in {place:?} has the profile {was}, which cannot change to {profile}; \
                 leave out --profile, or choose another directory with --dir"
            );
        }
        let replicas = replicas.or(had.map(|(_, count)| count)).unwrap_or(profile.replicas_min());
        profile.check_size(replicas)?;
        if let Some((_, count)) = had.filter(|(_, count)| *count != replicas) {
            bail!(
                "the cluster in {place:?} has {count} replicas, not {replicas}; leave out \
                 --replicas, or choose another directory with --dir"
            );
        }
        Ok(Self { profile, replicas, mixed_versions: None })
    }
}

/// The directory's cluster, on ports that are free and not among `ports_used`.
pub async fn create_or_resume(
    directory: &Directory,
    claim: &Claim,
    postgres: &[Installation],
    shape: Shape,
    ports_used: Vec<u16>,
) -> Result<Cluster> {
    let path = directory.cluster_file();
    let stored = path.exists().then(|| files::read_cluster(&path)).transpose()?;
    let mut cluster = match stored.clone() {
        Some(cluster) => resume(cluster, ports_used)?,
        None => create(directory, claim, postgres, shape, ports_used).await?,
    };
    cluster.mixed_versions = shape.mixed_versions.unwrap_or(cluster.mixed_versions);
    if cluster.mixed_versions {
        for (id, postgres) in cluster.replica_ids().zip(postgres) {
            // A replica may have lost its directory.
            let _ = directory.remember_programs(id, postgres);
        }
    }
    if stored.as_ref() != Some(&cluster) {
        files::write_private(&path, &cluster.to_toml()?)?;
    }
    Ok(cluster)
}

fn resume(mut cluster: Cluster, ports_used: Vec<u16>) -> Result<Cluster> {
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
    postgres: &[Installation],
    Shape { profile, replicas: count, .. }: Shape,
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
    let mut by_version = BTreeMap::<_, (_, Vec<_>)>::new();
    for (id, postgres) in replica_ids(count).zip(postgres) {
        let (_, data) = by_version.entry(postgres.version).or_insert((postgres, Vec::new()));
        data.push(directory.postgres_data(id));
    }
    for (postgres, data) in by_version.into_values() {
        create_data_directories(postgres, &data, &directory.log("initdb"), &claim.children).await?;
    }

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
    Ok(Cluster::with_profile(profile, ClusterId::generate(), replicas, vec![proxy])?)
}
