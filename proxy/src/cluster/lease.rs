//! Keeps the replicas from forgetting a session's temporary objects and advisory locks.

use std::{sync::Arc, time::Duration};

use pgbft_protocol::{Epoch, Reply, Request, SessionId};
use tokio::task::AbortHandle;

use super::Replicas;

const KEEP_INTERVAL: Duration = Duration::from_secs(2);
/// Well within the time after which a coordinator gives a silent session's locks to others.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(8);
const ASK_PAUSE: Duration = Duration::from_millis(100);

/// Dropping it has them dropped.
pub struct Lease {
    replicas: Arc<Replicas>,
    session: SessionId,
    keeper: AbortHandle,
}

impl Lease {
    pub fn new(replicas: &Arc<Replicas>, session: SessionId) -> Self {
        let kept = replicas.clone();
        let keeper = tokio::spawn(async move {
            loop {
                tokio::time::sleep(KEEP_INTERVAL).await;
                kept.tell_all(&Request::Keep(session));
            }
        });
        Self { replicas: replicas.clone(), session, keeper: keeper.abort_handle() }
    }
}

impl Replicas {
    /// Whether the coordinator of `epoch` is still in office, and still has the session's locks.
    pub async fn holds_locks(&self, session: SessionId, epoch: Epoch) -> bool {
        let Some(roster) = self.roster().filter(|roster| roster.epoch == epoch) else {
            return false;
        };
        let ask = async {
            loop {
                let mut call = self.links.call();
                call.post(roster.coordinator, &Request::Keep(session));
                match call.next_from(roster.coordinator).await {
                    Reply::Locks(held) => return held,
                    _ => tokio::time::sleep(ASK_PAUSE).await,
                }
            }
        };
        tokio::time::timeout(ANSWER_TIME_MAX, ask).await.unwrap_or(false)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.keeper.abort();
        self.replicas.tell_all(&Request::Release(self.session));
    }
}
