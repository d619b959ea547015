//! `dev.json`: how scripts reach a running local cluster.

use anyhow::{Context, Result};
use pgbft_protocol::ReplicaId;
use serde::{Deserialize, Serialize};

use super::Directory;
use crate::files;

pub const MANIFEST_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub version: u32,
    pub url: String,
    pub metrics_url: String,
    pub replicas: Vec<ManifestReplica>,
}

#[derive(Serialize, Deserialize)]
pub struct ManifestReplica {
    pub id: ReplicaId,
    pub postgres_url: String,
    pub agent_pid: u32,
}

impl Manifest {
    /// `None` while the cluster is starting.
    pub fn read(directory: &Directory) -> Result<Option<Self>> {
        let path = directory.dev_json();
        let Some(text) = path.exists().then(|| files::read_text(&path)) else { return Ok(None) };
        serde_json::from_str(&text?).with_context(|| format!("{path:?} is damaged"))
    }

    pub fn write(&self, directory: &Directory) -> Result<()> {
        files::write_private(&directory.dev_json(), &(serde_json::to_string_pretty(self)? + "\n"))
    }
}
