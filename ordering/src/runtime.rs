//! Runs an engine on commonware's runtime, and says why it stopped.

use std::{
    any::Any,
    io,
    panic::{self, AssertUnwindSafe},
    path::Path,
    sync::OnceLock,
};

use commonware_runtime::{
    Runner as _, Spawner, Supervisor,
    tokio::{Config, Context, Runner},
};

use crate::simplex::network::SILENCE_MAX;

/// Returns when `serve` does, or when any task panics, which is how both libraries report what they
/// cannot go on from. The cause of a failure is then in `failure`.
pub fn run<F: Future<Output = io::Result<()>> + Send + 'static>(
    directory: &Path,
    failure: &OnceLock<String>,
    serve: impl FnOnce(Context) -> F + Send + 'static,
) {
    // The vote gate relies on there being one worker.
    let config = Config::new()
        .with_worker_threads(1)
        .with_read_write_timeout(SILENCE_MAX)
        .with_storage_directory(directory.join("runtime"));
    let run = || Runner::new(config).start(|context| context.child("log").spawn(serve));
    let error = match panic::catch_unwind(AssertUnwindSafe(run)) {
        Ok(Ok(Ok(()))) => return,
        Ok(Ok(Err(error))) => error.to_string(),
        Ok(Err(error)) => error.to_string(),
        Err(panic) => format!("the consensus library panicked: {}", text(&*panic)),
    };
    tracing::error!(%error, "the ordered log stopped");
    let _ = failure.set(error);
}

fn text(panic: &(dyn Any + Send)) -> &str {
    let formatted = || panic.downcast_ref::<String>().map(String::as_str);
    panic.downcast_ref::<&str>().copied().or_else(formatted).unwrap_or("it gave no cause")
}
