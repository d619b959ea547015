//! Which PostgreSQL each replica of a local cluster runs.

use std::path::{Path, PathBuf};

use anyhow::Result;
use pgbft_protocol::{REPLICAS_MAX, ReplicaId};

use super::Directory;
use crate::postgres::{Installation, data_version};

/// The directories in `--pg-bin`, which commas divide unless the whole names one.
pub fn listed(option: Option<&Path>) -> Vec<PathBuf> {
    match option.and_then(|list| list.to_str().filter(|_| !list.is_dir())) {
        Some(list) => list.split(',').map(|one| one.trim().into()).collect(),
        None => option.into_iter().map(PathBuf::from).collect(),
    }
}

/// For each of `count` replicas. New ones take turns at `listed`; others need the version of their data.
pub fn choose(
    directory: &Directory,
    listed: &[PathBuf],
    count: usize,
) -> Result<Vec<Installation>> {
    let exists = directory.cluster_file().exists();
    let version =
        |id| data_version(&directory.postgres_data(ReplicaId(id as u16))).filter(|_| exists);
    let mut chosen: Vec<Installation> = Vec::new();
    for id in 0..count {
        let needed = version(id).or_else(|| (0..REPLICAS_MAX).find_map(version));
        let turns = listed.iter().cycle().skip(id).take(listed.len()).cloned();
        let remembered = directory.programs(ReplicaId(id as u16)).filter(|_| exists);
        let mut found = turns.chain(remembered).map(|bin| Installation::find(Some(&bin), needed));
        let first = found.next();
        let fitting = match first {
            Some(Err(_)) if exists => {
                found.find(Result::is_ok).or(first.filter(|_| !listed.is_empty()))
            }
            first => first,
        };
        let usual = || match chosen.last().filter(|last| needed.is_none_or(|it| it == last.version))
        {
            Some(last) => Ok(last.clone()),
            None => Installation::find(None, needed),
        };
        chosen.push(fitting.unwrap_or_else(usual)?);
    }
    Ok(chosen)
}
