//! Writes checkpoints off the path that commits, and moves the horizon with them.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use anyhow::Context;
use pgbft_protocol::Revision;

use crate::{
    agent::{Agent, Task},
    store::{Checkpoint, Mark, Milestone, blocking, revisions},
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
        let writing = self.writing.as_ref().is_some_and(|task| !task.is_finished());
        let moved = agent.height.load(Ordering::Relaxed) != self.last.height;
        if writing || !moved || self.at.elapsed() < INTERVAL {
            return;
        }
        self.advance(agent, mark);
        let (checkpoint, this) = (self.last.clone(), agent.clone());
        self.writing = Some(agent.spawn(async move {
            if let Err(error) = write(&this, checkpoint).await {
                tracing::error!("cannot write a checkpoint: {error:#}");
            }
        }));
    }

    /// For a new revision of the cluster file. Returns once that and a checkpoint are on disk.
    /// With `new_log`, the horizon moves to that log's beginning.
    pub async fn write_now(
        &mut self,
        agent: &Agent,
        mark: Mark,
        new_log: bool,
    ) -> anyhow::Result<()> {
        if let Some(earlier) = self.writing.take() {
            earlier.await?;
        }
        self.advance(agent, mark);
        if new_log {
            // Peers may yet fetch the last batches of the old one.
            let floor = Milestone { height: self.last.height, ..Milestone::default() };
            self.last.retention.raise(floor);
        }
        let since = Some(self.last.history.head().position);
        let (directory, revision) =
            (agent.directory.clone(), Revision { cluster: agent.cluster(), since });
        let kept = blocking(move || revisions::keep(&directory, &revision)).await;
        kept.inspect_err(|error| agent.fail_to_store("a revision of the cluster file", error))?;
        write(agent, self.last.clone()).await
    }

    fn advance(&mut self, agent: &Agent, mark: Mark) {
        let (last, height) = (&mut self.last, agent.height.load(Ordering::Relaxed));
        (last.height, last.history, last.mark) = (height, agent.history.lock().clone(), mark);
        let stored_bytes = std::mem::take(&mut self.stored_bytes)
            .saturating_add(agent.batches.stored_bytes.swap(0, Ordering::Relaxed));
        let now = Milestone { height, position: last.history.head().position };
        let (kept_bytes, held) = (agent.site.care.log_bytes_kept, agent.surveys.held_height());
        last.retention.advance(now, stored_bytes, kept_bytes, held);
        self.at = Instant::now();
    }
}

async fn write(agent: &Agent, checkpoint: Checkpoint) -> anyhow::Result<()> {
    agent.database.sync().await.context("PostgreSQL cannot sync")?;
    let (directory, horizon) = (agent.directory.clone(), checkpoint.retention.horizon);
    let batches = agent.batches.clone();
    let written =
        blocking(move || batches.sync().and_then(|()| checkpoint.write(&directory))).await;
    written.inspect_err(|error| agent.fail_to_store("a checkpoint", error))?;
    agent.set_horizon(horizon);
    Ok(())
}
