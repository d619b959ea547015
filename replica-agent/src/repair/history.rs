//! The part of a repair that copies the past: the history that it skips, and the cluster file's
//! revisions. Service needs neither, so what cannot be had is noted, and the agent tries again later.

use anyhow::Result;
use pgbft_protocol::{History, Position};

use super::progress::Tracker;
use crate::{
    ledger::{Filler, Historian, Word, revisions},
    site::Site,
    store::{Batches, Blobs, Checkpoint},
    survey::Inquiry,
};

/// Copies all from the horizon of `old` to the end of `history`. Returns the last position that is
/// missing here because the others have freed it.
pub async fn copy(
    site: &Site,
    inquiry: &Inquiry,
    old: &Checkpoint,
    history: &History,
    tracker: &mut Tracker,
) -> Result<Position> {
    tracker.begin("copying the history");
    let (directory, cluster) = (&site.config.directory, &inquiry.cluster);
    let (word, horizon, witnesses) = match (cluster.only_detects(), tracker.trusts_peer()) {
        (false, _) => (Word::Witnesses, old.retention.horizon.position, cluster.witnesses()),
        (true, false) => (Word::Nobody, Position(0), cluster.witnesses()),
        (true, true) => (Word::Peer, Position(0), 1),
    };
    revisions::copy(&inquiry.links, directory, |_| None, witnesses).await?;
    let filler = Filler {
        historian: Historian::new(&inquiry.links, &inquiry.spool_directory),
        batches: &Batches::open(&directory.join("batches"))?,
        blobs: &Blobs::open(&directory.join("blobs"))?,
        word,
    };
    let (gaps, freed) = filler.fill(horizon.plus(1).0..=history.head().position.0).await?;
    if let Some((first, last)) = gaps.span().map(|span| span.into_inner()) {
        tracker
            .note(format!("some of the history from position {first} to {last} is missing here"));
    }
    Ok(freed)
}
