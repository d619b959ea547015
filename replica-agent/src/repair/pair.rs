//! Of two replicas, one can copy only from the other, which may be the one that lies.
//!
//! So rows are taken only as the signed history has them, and all else only if this replica has it
//! too. Beyond that, the operator must say that the other is to be trusted.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use pgbft_protocol::Part;

use super::progress::Tracker;
use crate::{
    database::HOME,
    ledger,
    site::Site,
    survey::{Inquiry, Reader},
};

/// Settles every part that the other replica has, or fails.
pub async fn settle(site: &Arc<Site>, inquiry: &mut Inquiry, tracker: &Tracker) -> Result<()> {
    let Some(theirs) = inquiry.inventories.values().next().map(|it| it.parts.clone()) else {
        return Ok(());
    };
    if tracker.trusts_peer() {
        inquiry.settled = theirs;
        return Ok(());
    }
    const ADVICE: &str = "if you trust the other replica, repair with --trust-peer";
    let mixed = inquiry.cluster.mixed_versions;
    for database in Reader::open(site, HOME, mixed).await?.databases().await? {
        let reader = Reader::open(site, &database, mixed).await?;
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
    if let Err(error) = ledger::arbitrate(inquiry).await {
        bail!("the history cannot be used: {error:#}; {ADVICE}");
    }
    match theirs.keys().find(|part| !inquiry.settled.contains_key(part)) {
        Some(part) => {
            bail!("the history does not bear the other replica out on {part:?}; {ADVICE}")
        }
        None => Ok(()),
    }
}
