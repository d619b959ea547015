//! Requests to stop.

use tokio::signal::unix::{SignalKind, signal};

/// Catches Ctrl-C and SIGTERM from this call on, and resolves at the first of them.
pub fn stop_requested() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
