//! Requests to stop.

use tokio::signal::unix::{SignalKind, signal};

/// Catches Ctrl-C and SIGTERM from this call on, and resolves at the first of them.
pub fn stop_requested() -> std::io::Result<impl Future<Output = ()>> {
    stop_after(async {})
}

/// Like [`stop_requested`], but SIGTERM first runs `drain`. Any further signal cuts that short.
pub fn stop_after(drain: impl Future<Output = ()>) -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => return,
            _ = terminate.recv() => {}
        }
        tokio::select! {
            () = drain => {}
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
