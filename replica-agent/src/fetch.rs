//! Getting batches and blobs from peers. Nothing is believed but by its digest.

use std::{io, path::Path, sync::Arc, time::Duration};

use anyhow::Context;
use pgbft_frames::{Spool, SpoolWriter};
use pgbft_protocol::{Batch, Blob, CHUNK_BYTES, Digest, Position, ReplicaId, Reply, Request};
use pgbft_transport::Links;
use tokio::time::{sleep, timeout};

use crate::agent::Agent;

const REPLY_WAIT_MAX: Duration = Duration::from_secs(5);
const ROUND_PAUSE: Duration = Duration::from_millis(100);

/// The batch that a certificate names, with its blobs, stored here. At least f+1 correct replicas
/// had it, so this asks until one answers or they have all freed it.
/// `voters` are asked first.
pub async fn certified(
    agent: &Agent,
    position: Position,
    digest: Digest,
    commits: &[usize],
    voters: &[ReplicaId],
) -> anyhow::Result<Arc<Batch>> {
    let peers = voters.iter().copied().chain(agent.cluster().replica_ids());
    let peers = || peers.clone().filter(|peer| *peer != agent.me && agent.peers.is_up(*peer));
    let mut batch = match agent.proposals.recall(digest) {
        Some(batch) => Some(batch),
        None => agent.batches.get(position, digest).await?.map(Arc::new),
    };
    let obstacle = agent.stall.obstacle();
    let pause = async || {
        obstacle.note(format_args!("no peer sends it the batch of position {position}"));
        sleep(ROUND_PAUSE).await;
        agent.check_horizons()
    };
    let batch = loop {
        for peer in peers() {
            if batch.is_none() {
                batch = batch_from(&agent.peers, peer, position, digest).await;
            }
        }
        match batch {
            Some(batch) => break batch,
            None => pause().await?,
        }
    };
    for blob in commits.iter().flat_map(|index| batch.transactions[*index].blobs()) {
        let mut found = agent.blobs.has(blob).await;
        while !found {
            for peer in peers() {
                // The limit may have been higher when it was certified.
                found = found || blob_from(agent, peer, blob, u64::MAX).await;
            }
            if !found {
                pause().await?;
            }
        }
    }
    let stored = agent.batches.put(batch.clone(), false).await;
    stored.with_context(|| format!("cannot store a batch in {}", agent.directory.display()))?;
    Ok(batch)
}

async fn ask(links: &Links, peer: ReplicaId, request: &Request) -> Option<Reply> {
    let mut call = links.call();
    call.post(peer, request);
    timeout(REPLY_WAIT_MAX, call.next_from(peer)).await.ok()
}

pub async fn batch_from(
    links: &Links,
    peer: ReplicaId,
    position: Position,
    digest: Digest,
) -> Option<Arc<Batch>> {
    match ask(links, peer, &Request::FetchBatch { position, digest }).await? {
        Reply::Batch(batch) if batch.header.digest() == digest && batch.is_well_formed() => {
            Some(batch)
        }
        _ => None,
    }
}

/// What `peer` says is the content of a stored blob; `None` if it does not send all of it.
pub async fn download(
    links: &Links,
    peer: ReplicaId,
    (digest, bytes): (Digest, u64),
    spool_directory: Arc<Path>,
) -> io::Result<Option<Spool>> {
    let mut content = SpoolWriter::new(spool_directory);
    while content.bytes() < bytes {
        let wanted = (bytes - content.bytes()).min(CHUNK_BYTES as u64);
        match ask(links, peer, &Request::FetchBlob { digest, offset: content.bytes() }).await {
            Some(Reply::Chunk(chunk)) if chunk.len() as u64 == wanted => content.write(&chunk)?,
            _ => return Ok(None),
        }
    }
    content.finish().map(Some)
}

/// Returns whether `blob` is now stored here, durably.
pub async fn blob_from(agent: &Agent, peer: ReplicaId, blob: &Blob, bytes_max: u64) -> bool {
    let Blob::Stored { digest, bytes } = *blob else { return true };
    let unstored = |error: &io::Error| agent.fail_to_store("a blob", error);
    let stored = async {
        let directory = agent.database.spool_directory.clone();
        let content = download(&agent.peers, peer, (digest, bytes), directory).await;
        agent.blobs.put(content.inspect_err(unstored).ok()??).await.inspect_err(unstored).ok()
    };
    agent.blobs.has(blob).await || (bytes <= bytes_max && stored.await.as_ref() == Some(blob))
}

pub async fn serve_batch(agent: &Agent, position: Position, digest: Digest) -> Reply {
    match agent.batches.get(position, digest).await {
        Ok(Some(batch)) => Reply::Batch(Arc::new(batch)),
        _ => Reply::Unavailable("it does not have that batch".into()),
    }
}

pub fn serve_blob(agent: &Agent, digest: Digest, offset: u64) -> Reply {
    let chunk = agent.blobs.read(digest).and_then(|mut content| {
        content.split_to(offset);
        content.next(CHUNK_BYTES)
    });
    match chunk {
        Ok(Some(chunk)) => Reply::Chunk(chunk),
        _ => Reply::Unavailable("it does not have that blob".into()),
    }
}
