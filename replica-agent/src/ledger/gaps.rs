//! A repair skips part of the history. Of two replicas, both must sign for each link, so one that
//! was repaired copies what it lacks.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use pgbft_protocol::{Head, Link, Position, SEAL_LINKS_MAX};

use super::{Historian, stored_blobs};
use crate::store::{Batches, Blobs, blocking};

/// Stores each link up to `head`, and what it names. Only if the other replica is `trusted` is a
/// link taken from it, since no digest covers an abort.
pub async fn fill_gaps(
    historian: &Historian<'_>,
    (batches, blobs): (&Arc<Batches>, &Blobs),
    head: Head,
    trusted: bool,
) -> Result<()> {
    let (mut next, mut reached) = (Position(1), Head::default());
    while next <= head.position {
        let mut links = batches.links(next.0..=head.position.0, SEAL_LINKS_MAX).await?;
        let own = links.first().map_or(head.position.plus(1), Link::position);
        if own > next && trusted {
            let count = SEAL_LINKS_MAX.min(own.0 - next.0);
            let page = historian.pages(next, count).await.0.into_values().next();
            links = page.map(|(links, _)| links).unwrap_or_default();
            links.truncate(count as usize);
            let mut parent = reached;
            let chained = links.iter().all(|link| {
                link.certificate.header.parent
                    == std::mem::replace(&mut parent, link.certificate.head())
            });
            ensure!(chained && !links.is_empty(), "neither replica has position {next}");
            links.iter().for_each(|link| batches.note_link(link.clone()));
        }
        for link in links.iter().filter(|link| !link.committed.is_empty()) {
            copy_content(historian, (batches, blobs), link).await?;
        }
        let Some(last) = links.last() else { break };
        (next, reached) = (last.position().plus(1), last.certificate.head());
    }
    let batches = batches.clone();
    Ok(blocking(move || batches.sync()).await?)
}

async fn copy_content(
    historian: &Historian<'_>,
    (batches, blobs): (&Arc<Batches>, &Blobs),
    link: &Link,
) -> Result<()> {
    let gone = || format!("neither replica has all of position {}", link.position());
    let batch = match batches.get(link.position(), link.certificate.header.digest()).await? {
        Some(own) => Arc::new(own),
        None => {
            let batch = historian.batch(link).await.with_context(gone)?;
            batches.put(batch.clone(), false).await?;
            batch
        }
    };
    for blob in stored_blobs(&super::committed_in(&batch, link)) {
        if !blobs.has(&blob).await {
            blobs.put(historian.blob(link, &blob).await?.with_context(gone)?).await?;
        }
    }
    Ok(())
}
