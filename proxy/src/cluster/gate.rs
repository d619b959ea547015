//! Keeps a proxy within the replicas' shares of connections.
//!
//! Work beyond them would wait at a replica, where the proxy cannot tell it from a stall. Here it
//! waits for as long as the queue moves, and is refused once that stands still.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use pgbft_frames::Report;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use super::Replicas;
use crate::{
    errors,
    metrics::{Counter, Phase},
};

/// A replica has 64 connections for reads. The rest are left for logins.
pub const READERS_MAX: usize = 60;
const STANDSTILL_MAX: Duration = Duration::from_secs(3);
const WAIT_MAX: Duration = Duration::from_secs(30);

pub type Pass = OwnedSemaphorePermit;

pub struct Gate {
    places: Arc<Semaphore>,
    size: usize,
    /// How many have got in after a wait.
    admitted: AtomicU64,
    /// What goes through it, in the plural.
    what: &'static str,
}

impl Gate {
    pub fn new(size: usize, what: &'static str) -> Self {
        let size = size.min(Semaphore::MAX_PERMITS);
        Self { places: Arc::new(Semaphore::new(size)), size, admitted: AtomicU64::new(0), what }
    }

    pub fn inside(&self) -> usize {
        self.size - self.places.available_permits()
    }

    pub async fn enter(&self, replicas: &Replicas) -> Result<Pass, Report> {
        match self.places.clone().try_acquire_owned() {
            Ok(pass) => Ok(pass),
            Err(_) => Box::pin(self.wait(replicas)).await,
        }
    }

    async fn wait(&self, replicas: &Replicas) -> Result<Pass, Report> {
        let (_timer, since) = (replicas.metrics.time(Phase::Queue), Instant::now());
        // A change of coordinator holds everything up for a moment, and is no overload.
        let progress =
            || (self.admitted.load(Ordering::Relaxed), replicas.roster().map(|it| it.epoch));
        let mut turn = std::pin::pin!(self.places.clone().acquire_owned());
        loop {
            let before = progress();
            match timeout(STANDSTILL_MAX, &mut turn).await {
                Ok(Ok(pass)) => {
                    self.admitted.fetch_add(1, Ordering::Relaxed);
                    return Ok(pass);
                }
                Err(_) if progress() != before && since.elapsed() < WAIT_MAX => {}
                _ => {
                    replicas.metrics.count(Counter::RefusedStatements);
                    return Err(errors::overloaded(self.what, self.size));
                }
            }
        }
    }
}
