//! What this replica's own log makes of the history. No block of it is final without this replica's
//! vote, so it tells of what no certificate covers: aborts, motions and consents.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use pgbft_protocol::{History, LogEntry, ReplicaId};
use tokio::time::{Instant, timeout_at};

use crate::{
    ledger,
    log::{self, Log},
    members,
    site::Site,
    store::{Batches, Checkpoint, blocking},
};

const SILENCE_MAX: Duration = Duration::from_secs(10);
/// The other replica could keep ordering entries that lead nowhere.
const TIME_MAX: Duration = Duration::from_secs(300);
const UNWRITTEN_BLOCKS_MAX: u32 = 256;

/// The history at `height`, which is not below that of `old`. Its links are stored in `batches`.
pub async fn follow(
    site: &Site,
    me: ReplicaId,
    old: &Checkpoint,
    height: u64,
    batches: &Arc<Batches>,
) -> Result<History> {
    let mut history = old.history.clone();
    if height == old.height {
        return Ok(history);
    }
    ensure!(log::era_of(height) == log::era_of(old.height), "the log's members have changed");
    let cluster = members::in_force(site, me, &history)?;
    let (log, mut deliveries) = Log::start(site, &cluster, me, old.height)?;
    log.forget_below(old.retention.horizon.height);
    let (deadline, mut reached, mut blocks) = (Instant::now() + TIME_MAX, old.height, 0_u32);
    while reached < height {
        let delivery = timeout_at(deadline.min(Instant::now() + SILENCE_MAX), deliveries.next());
        let delivery = delivery.await.ok().with_context(|| format!("it ends at {reached}"))?;
        let (next, entries) = delivery.ok_or_else(|| log.failure())?;
        ensure!(next <= height, "it has no entry at {height}");
        for entry in entries.iter().flat_map(|entry| LogEntry::decode(entry)) {
            if let (Ok(()), LogEntry::Certificate(it)) = (history.deliver(&cluster, &entry), &entry)
            {
                batches.note_link(ledger::link(&history, &it.value));
            }
            let era = history.membership().era();
            ensure!(era == old.history.membership().era(), "the log's members have changed");
        }
        (reached, blocks) = (next, blocks + 1);
        if reached == height || blocks % UNWRITTEN_BLOCKS_MAX == 0 {
            let batches = batches.clone();
            blocking(move || batches.sync()).await?;
        }
    }
    Ok(history)
}
