//! Waiting for conditions.

use std::time::Duration;

/// Far longer than anything should take: it only turns a hang into a failure.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Waits until `condition` holds. `what` finishes the sentence "gave up waiting until".
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let poll = async {
        let mut pause = Duration::from_millis(5);
        while !condition().await {
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(100));
        }
    };
    assert!(tokio::time::timeout(PATIENCE, poll).await.is_ok(), "gave up waiting until {what}");
}
