//! Frees what is no longer needed, and fetches what is missing, away from the path that commits.

use std::time::Duration;

use tokio::time::sleep;

use crate::{agent::Agent, ledger, store::blocking};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
const TRIM_INTERVAL: Duration = Duration::from_secs(5);
/// Each VACUUM makes every connection plan its bookkeeping again.
const TIDY_INTERVAL: Duration = Duration::from_secs(30);

pub async fn run(agent: &Agent) {
    let expire = async {
        loop {
            sleep(EXPIRY_INTERVAL).await;
            agent.pins.expire();
            agent.database.pool.close_unused();
        }
    };
    let tidy = async {
        loop {
            sleep(TIDY_INTERVAL).await;
            if let Err(error) = agent.database.tidy().await {
                tracing::info!(%error, "cannot tidy pgbft's tables");
            }
        }
    };
    let trim = async {
        loop {
            sleep(TRIM_INTERVAL).await;
            let (batches, blobs) = (agent.batches.clone(), agent.blobs.clone());
            let horizon = agent.history_horizon();
            // A blob that a waiting record names may be older than the record.
            let spare_blobs = agent.queue.has_blobs();
            let trim = move || {
                let freed = if spare_blobs { Vec::new() } else { blobs.trim(&batches, horizon)? };
                batches.trim(horizon, &freed)
            };
            if let Err(error) = blocking(trim).await {
                tracing::warn!(%error, "cannot free old batches");
            }
        }
    };
    let (history, revisions) = (ledger::keep_whole(agent), ledger::revisions::keep_all(agent));
    tokio::join!(expire, tidy, trim, Box::pin(history), Box::pin(revisions));
}
