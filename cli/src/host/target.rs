//! What a command is aimed at: a whole `pgbft dev` cluster, or a cluster through one of its hosts.

use std::{path::PathBuf, sync::Arc};

use anyhow::Result;

use super::{Host, Member};
use crate::{dev::Directory, files};

pub enum Target {
    Dev(Directory),
    Host(Host),
}

impl Host {
    /// Without `--dir`, a `pgbft dev` that is running comes before this machine's own agent or proxy.
    pub fn target(self) -> Result<Target> {
        let is_host = self.key.is_some() || self.key_file().try_exists().unwrap_or(true);
        match Directory::choose(self.dir.as_deref()) {
            Ok(dev) if !is_host || (self.key.is_none() && dev.running().is_ok()) => {
                dev.running().map(|_| Target::Dev(dev))
            }
            Err(error) if !is_host => Err(error),
            _ => Ok(Target::Host(self)),
        }
    }
}

impl Host {
    /// The cluster file that is meant, where nothing need be running and no key is needed.
    pub fn public_file(&self) -> Result<PathBuf> {
        let own = self.cluster_file();
        let dev = Directory::choose(self.dir.as_deref()).ok().filter(|_| self.cluster.is_none());
        let dev = dev.filter(|dev| dev.running().is_ok() || !own.exists());
        let path = dev.map_or(own, |dev| dev.cluster_file());
        anyhow::ensure!(
            path.exists(),
            "there is no cluster file {path:?}; name one with --cluster"
        );
        Ok(path)
    }
}

impl Target {
    /// Whom to ask the replicas as, and where to keep large answers.
    pub fn member(&self) -> Result<(Member, PathBuf)> {
        match self {
            Self::Dev(directory) => {
                let cluster = Arc::new(files::read_cluster(&directory.cluster_file())?);
                let key = files::read_key(&directory.proxy_key())?;
                Ok((Member { cluster, key }, directory.proxy()))
            }
            Self::Host(host) => {
                let own = [host.state(), host.spool()].into_iter().find(|path| path.is_dir());
                Ok((host.member()?, own.unwrap_or_else(std::env::temp_dir)))
            }
        }
    }
}
