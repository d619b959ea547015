//! Keeps the log entry that got a replica fenced, since the log itself is trimmed.

use std::{io, sync::atomic::Ordering};

use pgbft_frames::Spool;
use pgbft_protocol::ReplicaId;

use crate::{
    agent::Agent,
    store::{blocking, keep_newest, write_durably},
};

const FILES_KEPT: usize = 256;

pub async fn keep(agent: &Agent, replica: ReplicaId, entry: &[u8]) -> io::Result<()> {
    let (directory, entry) = (agent.directory.join("evidence"), entry.to_vec());
    let path =
        directory.join(format!("{:016}-replica-{replica}", agent.height.load(Ordering::Relaxed)));
    tracing::error!(%replica, evidence = %path.display(), "a replica is fenced");
    blocking(move || {
        std::fs::create_dir_all(&directory)?;
        write_durably(&path, Spool::Memory(entry.into()))?;
        keep_newest(&directory, FILES_KEPT)
    })
    .await
}
