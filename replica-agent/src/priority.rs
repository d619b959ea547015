//! Replaying and applying outrank everything else on the server.
//!
//! Whatever holds them up is terminated, as on a hot standby; cancelling an idle transaction would
//! free nothing. Two replays of one batch can also wait for each other, since `ROLLBACK TO` let the
//! coordinator give both the same lock. Then the one that waits gives way.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;

use crate::{backend::Broken, database::Database};

const LOCK_WAIT_MAX: Duration = Duration::from_millis(50);

/// The server processes that outrank the rest, and whether each has given way.
#[derive(Default)]
pub struct Priority(Mutex<HashMap<u32, bool>>);

impl Priority {
    pub fn enlist(&self, pid: u32) {
        self.0.lock().insert(pid, false);
    }

    /// Call as soon as its connection may serve anything else. Returns whether it gave way.
    pub fn dismiss(&self, pid: u32) -> bool {
        self.0.lock().remove(&pid) == Some(true)
    }

    /// Makes `pid` the only one, so that it never gives way.
    pub fn enlist_alone(&self, pid: u32) {
        *self.0.lock() = HashMap::from([(pid, false)]);
    }

    /// Runs `work`, and clears the way for the processes that it enlists.
    pub async fn escort<T>(&self, database: &Database, work: impl Future<Output = T>) -> T {
        let watch = async {
            loop {
                tokio::time::sleep(LOCK_WAIT_MAX).await;
                if let Err(error) = Box::pin(self.clear_the_way(database)).await {
                    tracing::debug!(%error, "cannot look for lock waits");
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            never = watch => never,
        }
    }

    async fn clear_the_way(&self, database: &Database) -> Result<(), Broken> {
        let pids: Vec<u32> = self.0.lock().keys().copied().collect();
        for (waiter, blocker) in database.blockers(&pids).await? {
            let gave_way = |pid| self.0.lock().get(&pid).copied();
            let loser = match (gave_way(waiter), gave_way(blocker)) {
                (None | Some(true), _) | (_, Some(true)) => continue,
                _ if database.pool.logins.bypass.is_holder(blocker) => continue,
                (_, None) => blocker,
                (_, Some(false)) => {
                    self.0.lock().insert(waiter, true);
                    waiter
                }
            };
            tracing::debug!(waiter, blocker, loser, "ending a lock wait");
            database.terminate(loser).await?;
        }
        Ok(())
    }
}
