//! Of two replicas, one can copy only from the other, which may be the one that lies.
//!
//! So the history is taken only as this replica's log has it, rows only as that history has them, and
//! all else only if this replica has it too. Beyond that, the operator must say that the other is to
//! be trusted.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use pgbft_protocol::{Inventory, Part, ReplicaId};

use super::{own_log, progress::Tracker};
use crate::{
    database::HOME,
    ledger,
    site::Site,
    store::{Batches, Checkpoint, blocking},
    survey::{Inquiry, Reader},
};

const ADVICE: &str = "if you trust the other replica, repair with --trust-peer";

/// What this replica had stored when its repair began.
pub struct Past<'a> {
    pub checkpoint: &'a Checkpoint,
    /// Its checkpoint or its log fails a checksum, which the other replica cannot bring about.
    pub is_damaged: bool,
}

/// Settles every part that the other replica has, or fails.
pub async fn settle(
    site: &Arc<Site>,
    me: ReplicaId,
    past: &Past<'_>,
    inquiry: &mut Inquiry,
    tracker: &Tracker,
) -> Result<()> {
    let Some(Inventory { parts: theirs, history, height, .. }) =
        inquiry.inventories.values().next().cloned()
    else {
        return Ok(());
    };
    if tracker.trusts_peer() {
        inquiry.settled = theirs;
        return Ok(());
    }
    let batches = Batches::open(&site.config.directory.join("batches"))?;
    let head = if past.is_damaged {
        ensure!(
            history.carries_on(&past.checkpoint.history),
            "the other replica has another cluster file, blacklist or epoch than this one; {ADVICE}"
        );
        past.checkpoint.history.head()
    } else {
        let own = own_log::follow(site, me, past.checkpoint, height, &batches).await;
        let own = own.map_err(|error| {
            anyhow!("this replica's log does not lead to the other replica's: {error:#}; {ADVICE}")
        })?;
        ensure!(own == history, "the other replica's history is not what the log gives; {ADVICE}");
        own.head()
    };
    let memory = ledger::Memory::new(head, batches, site.spool_directory());
    let end = history.head().position;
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
        None => Ok(blocking(move || memory.store_lacked()).await?),
    }
}
