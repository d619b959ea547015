//! Writes checkpoints off the path that commits, and moves the horizon with them.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use crate::{
    agent::{Agent, Task},
    store::{Checkpoint, Mark, Milestone, blocking},
};

/// A restart applies again at most about this much of the log.
const INTERVAL: Duration = Duration::from_secs(5);

pub struct Checkpoints {
    last: Checkpoint,
    at: Instant,
    writing: Option<Task<()>>,
    /// Of the log, since the last.
    pub stored_bytes: u64,
}

impl Checkpoints {
    pub fn new(last: Checkpoint) -> Self {
        Self { last, at: Instant::now(), writing: None, stored_bytes: 0 }
    }

    /// Starts one if it is due. The server has committed all of the history, up to `mark`.
    pub fn consider(&mut self, agent: &Arc<Agent>, mark: Mark) {
        let (last, height) = (&mut self.last, agent.height.load(Ordering::Relaxed));
        let writing = self.writing.as_ref().is_some_and(|task| !task.is_finished());
        if writing || height == last.height || self.at.elapsed() < INTERVAL {
            return;
        }
        (last.height, last.history, last.mark) = (height, agent.history.lock().clone(), mark);
        let stored_bytes = std::mem::take(&mut self.stored_bytes)
            .saturating_add(agent.batches.stored_bytes.swap(0, Ordering::Relaxed));
        let now = Milestone { height, position: last.history.head().position };
        let (kept_bytes, held) = (agent.site.care.log_bytes_kept, agent.surveys.held_height());
        last.retention.advance(now, stored_bytes, kept_bytes, held);

        let (checkpoint, this) = (last.clone(), agent.clone());
        self.at = Instant::now();
        self.writing = Some(agent.spawn(async move {
            if let Err(error) = this.database.sync().await {
                return tracing::error!(%error, "PostgreSQL cannot sync");
            }
            let (directory, horizon) = (this.directory.clone(), checkpoint.retention.horizon);
            match blocking(move || checkpoint.write(&directory)).await {
                Ok(()) => this.set_horizon(horizon),
                Err(error) => this.fail_to_store("a checkpoint", &error),
            }
        }));
    }
}
