//! Of two replicas, one can copy only from the other, which may be the one that lies.
//!
//! So rows are taken only as the signed history has them, and all else only if this replica has it
//! too. Beyond that, the operator must say that the other is to be trusted.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use pgbft_protocol::{History, Inventory, Part};

use super::progress::Tracker;
use crate::{
    database::HOME,
    ledger,
    site::Site,
    store::Batches,
    survey::{Inquiry, Reader},
};

/// Settles every part that the other replica has, or fails.
pub async fn settle(
    site: &Arc<Site>,
    own: &History,
    inquiry: &mut Inquiry,
    tracker: &Tracker,
) -> Result<()> {
    let Some(Inventory { parts: theirs, history, .. }) =
        inquiry.inventories.values().next().cloned()
    else {
        return Ok(());
    };
    if tracker.trusts_peer() {
        inquiry.settled = theirs;
        return Ok(());
    }
    const ADVICE: &str = "if you trust the other replica, repair with --trust-peer";
    ensure!(
        history.carries_on(own),
        "the other replica has another cluster file, blacklist or epoch than this one; {ADVICE}"
    );
    let batches = Batches::open(&site.config.directory.join("batches"))?;
    let (memory, end) = (ledger::Memory { head: own.head(), batches }, history.head().position);
    let behind = || format!("the other replica's history ends early, at position {end}; {ADVICE}");
    let later = memory.batches.links(end.plus(1).0..=u64::MAX, 1).await?;
    ensure!(later.is_empty() && memory.head.position <= end, behind());
    let mixed = inquiry.cluster.mixed_versions;
    for database in Reader::open(site, HOME, mixed).await?.databases().await? {
        let reader = Reader::open(site, &database, mixed).await?;
        // The newest links may not have reached the disk.
        let (client, after) = (site.connect(&database).await?, end.0.cast_signed());
        let later = client.query("SELECT FROM pg_bft.marks WHERE position > $1", &[&after]).await;
        ensure!(later.unwrap_or_default().is_empty(), behind());
        for part in
            reader.parts().await?.into_iter().chain((database == HOME).then_some(Part::Server))
        {
            let other = theirs.get(&part);
            ensure!(other.is_some(), "the other replica lacks {part:?}; {ADVICE}");
            let own = reader.summary(&part).await.ok().map(|own| own.essence);
            inquiry
                .settled
                .extend(other.filter(|it| Some(it.essence) == own).map(|it| (part, *it)));
        }
    }
    if let Err(error) = ledger::arbitrate(inquiry, Some(&memory)).await {
        bail!("the history cannot be used: {error:#}; {ADVICE}");
    }
    match theirs.keys().find(|part| !inquiry.settled.contains_key(part)) {
        Some(part) => {
            bail!("the history does not bear the other replica out on {part:?}; {ADVICE}")
        }
        None => Ok(()),
    }
}
