//! Frees what is no longer needed, away from the path that commits.

use std::time::Duration;

use tokio::time::sleep;

use crate::agent::Agent;

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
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
    tokio::join!(expire, tidy);
}
