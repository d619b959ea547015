//! How long a coordinator may leave one step unanswered, though it answers everything else.

use std::time::Duration;

use pgbft_protocol::Step;
use tokio::time::sleep;

/// Past its `statement_timeout`, a step is cancelled first. It may not have reached PostgreSQL,
/// because other commits are paused, and a correct coordinator then answers the cancel.
const CANCEL_AFTER: Duration = Duration::from_secs(2);
const ANSWER_AFTER_CANCEL_MAX: Duration = Duration::from_secs(3);
const WAITING_LOCKS: [&[u8]; 2] = [b"pg_advisory_lock", b"pg_advisory_xact_lock"];

#[derive(Clone, Copy)]
pub enum Patience {
    /// The session's `statement_timeout`.
    Timeout(Duration),
    /// The proxy's own limit.
    Limit(Duration),
}

impl Patience {
    /// A seal is not subject to the timeout.
    pub fn new(step: &Step, timeout: Option<Duration>, limit: Duration) -> Self {
        timeout.filter(|_| *step != Step::Seal).map_or(Self::Limit(limit), Self::Timeout)
    }

    /// Returns when the coordinator should have answered `step`, and has called `cancel` before
    /// that if there is a timeout.
    pub async fn runs_out(self, step: &Step, cancel: impl FnOnce()) {
        match self {
            Self::Timeout(timeout) => {
                sleep(timeout + CANCEL_AFTER).await;
                cancel();
                sleep(ANSWER_AFTER_CANCEL_MAX).await;
            }
            Self::Limit(limit) => {
                sleep(limit).await;
                if awaits_advisory_lock(step) {
                    std::future::pending().await
                }
            }
        }
    }
}

/// Applications wait for these without end, to elect a leader for one.
fn awaits_advisory_lock(step: &Step) -> bool {
    let Step::Run(statement) = step else { return false };
    let prepared = statement.prepared.as_ref().and_then(|prepared| prepared.sql.as_ref());
    [&statement.sql].into_iter().chain(prepared).any(|sql| {
        let names = |name: &[u8]| sql.windows(name.len()).any(|it| it.eq_ignore_ascii_case(name));
        WAITING_LOCKS.into_iter().any(names)
    })
}
