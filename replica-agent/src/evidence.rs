//! Keeps the log entries that show a fault, since the log itself is trimmed.

use std::sync::atomic::Ordering;

use anyhow::Context;
use pgbft_frames::Spool;
use pgbft_protocol::{Certificate, Reply};

use crate::{
    agent::Agent,
    store::{blocking, keep_newest, write_durably},
};

const FILES_KEPT: usize = 256;

pub async fn keep(agent: &Agent, subject: &str, entry: &[u8]) -> anyhow::Result<()> {
    let (directory, entry) = (agent.directory.join("evidence"), entry.to_vec());
    let path = directory.join(format!("{:016}-{subject}", agent.height.load(Ordering::Relaxed)));
    tracing::error!(evidence = %path.display(), "keeping the evidence");
    let kept = blocking(move || {
        std::fs::create_dir_all(&directory)?;
        write_durably(&path, Spool::Memory(entry.into()))?;
        keep_newest(&directory, FILES_KEPT)
    });
    kept.await.context("cannot keep evidence")
}

/// For a fault that can be repeated at will, and so could push all other evidence out.
pub async fn keep_first(agent: &Agent, subject: &str, entry: &[u8]) -> anyhow::Result<()> {
    let (directory, ending) = (agent.directory.join("evidence"), format!("-{subject}"));
    let is_kept = blocking(move || {
        let mut files = directory.read_dir().into_iter().flatten().flatten();
        Ok(files.any(|file| file.file_name().as_encoded_bytes().ends_with(ending.as_bytes())))
    });
    if is_kept.await? { Ok(()) } else { keep(agent, subject, entry).await }
}

/// Tells proxies of the records on which no side was outvoted, where there is more to say of that:
/// the versions of PostgreSQL may differ, or one of two replicas is wrong. `entry` is the log's.
pub async fn note_splits(
    agent: &Agent,
    certificate: &Certificate,
    entry: &[u8],
) -> anyhow::Result<()> {
    let (cluster, mut disputed) = (agent.cluster(), false);
    if !cluster.only_detects() && !cluster.mixed_versions {
        return Ok(());
    }
    for (index, tally) in certificate.splits(&cluster) {
        let one = &certificate.header.entries[index];
        disputed |= one.on_parent && cluster.only_detects();
        if let Some(responder) = agent.proxies.responder(&one.ticket) {
            responder.post(Reply::Dissent(tally.dissenters().collect()));
        }
    }
    if disputed {
        tracing::error!(position = %certificate.header.position(), "the two replicas disagree");
        agent.audited.note_dispute();
        keep(agent, "dispute", entry).await?;
    }
    Ok(())
}
