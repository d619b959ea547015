//! Notices when this replica has work and makes no progress, and says why.
//!
//! Long work is no stall. So each task reports the obstacle that it keeps meeting, and [`watch`]
//! looks for the two that show no error: a server that hangs, and a log that delivers nothing.

use std::{
    collections::BTreeMap,
    fmt::Display,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_protocol::STALL_BYTES_MAX;
use tokio::time::{sleep, timeout};

use crate::{agent::Agent, database::HOME};

/// An obstacle that lasts this long is a stall.
const PATIENCE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Stall {
    /// When each obstacle was first met, and its latest words.
    obstacles: Mutex<BTreeMap<u64, (Instant, String)>>,
    serial: AtomicU64,
}

/// What keeps one piece of work from ending. Drop it when that has ended.
pub struct Obstacle<'a>(&'a Stall, u64);

impl Stall {
    /// It counts from its first [`note`](Obstacle::note).
    pub fn obstacle(&self) -> Obstacle<'_> {
        Obstacle(self, self.serial.fetch_add(1, Ordering::Relaxed))
    }

    pub fn reason(&self) -> Option<String> {
        let obstacles = self.obstacles.lock();
        let (since, reason) = obstacles.values().min_by_key(|(since, _)| *since)?;
        (since.elapsed() >= PATIENCE).then(|| reason.clone())
    }
}

impl Obstacle<'_> {
    pub fn note(&self, reason: impl Display) {
        let mut reason = reason.to_string();
        reason.truncate(reason.floor_char_boundary(STALL_BYTES_MAX));
        let mut obstacles = self.0.obstacles.lock();
        obstacles.entry(self.1).or_insert_with(|| (Instant::now(), String::new())).1 = reason;
    }

    pub fn clear(&self) {
        self.0.obstacles.lock().remove(&self.1);
    }
}

impl Drop for Obstacle<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}

/// Runs for as long as the agent does.
pub async fn watch(agent: &Agent) {
    let obstacle = agent.stall.obstacle();
    loop {
        let before = agent.position();
        sleep(TICK).await;
        let decided = agent.decided.borrow().position;
        let others = agent.peers.vouched_position(agent.cluster().liars_max());
        if agent.position() != before {
            obstacle.clear();
        } else if decided > before {
            obstacle.note("PostgreSQL does not answer");
            match timeout(PATIENCE, agent.database.query(HOME, "SELECT")).await {
                Ok(Ok(_)) => obstacle.clear(),
                Ok(Err(error)) => obstacle.note(format_args!("PostgreSQL refuses: {error}")),
                Err(_) => {}
            }
        } else if others > before && !agent.is_catching_up() {
            obstacle.note(format_args!("the log does not deliver position {}", before.plus(1)));
        } else {
            obstacle.clear();
        }
    }
}
