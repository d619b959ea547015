//! The connections that are kept for single sessions, for their temporary objects or advisory locks.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_protocol::{PublicKey, SessionId};
use tokio::{sync::OwnedMutexGuard, time::timeout};

use super::pool::Pooled;

const SESSIONS_MAX: usize = 128;
/// Proxies speak for their sessions several times within this.
const SILENCE_MAX: Duration = Duration::from_secs(20);
/// The session's last statement may still be rolling back.
const BUSY_TIME_MAX: Duration = Duration::from_secs(5);

/// A session of the proxy with this key.
pub type Owner = (PublicKey, SessionId);
/// Where a session's connection rests. Whoever has the connection holds this.
pub type Seat = OwnedMutexGuard<Option<Pooled>>;

#[derive(Default)]
pub struct Sessions(Mutex<HashMap<Owner, Kept>>);

struct Kept {
    seat: Arc<tokio::sync::Mutex<Option<Pooled>>>,
    heard: Instant,
}

impl Sessions {
    pub(super) async fn seat(&self, owner: Owner) -> Option<Seat> {
        let seat = self.0.lock().get(&owner)?.seat.clone();
        timeout(BUSY_TIME_MAX, seat.lock_owned()).await.ok()
    }

    /// An empty seat in place of any that the session had; `None` if there are too many.
    pub(super) fn new_seat(&self, owner: Owner) -> Option<Seat> {
        let mut sessions = self.0.lock();
        sessions.retain(|_, kept| !kept.seat.try_lock().is_ok_and(|seat| seat.is_none()));
        if sessions.len() >= SESSIONS_MAX {
            return None;
        }
        let seat = Arc::new(tokio::sync::Mutex::new(None));
        sessions.insert(owner, Kept { seat: seat.clone(), heard: Instant::now() });
        seat.try_lock_owned().ok()
    }

    /// Returns whether the session's connection may still hold advisory locks.
    pub fn keep(&self, owner: Owner) -> bool {
        let mut sessions = self.0.lock();
        let Some(kept) = sessions.get_mut(&owner) else { return false };
        kept.heard = Instant::now();
        // Whoever is using it finds out for itself.
        kept.seat.try_lock().map_or(true, |mut seat| seat.as_mut().is_some_and(Pooled::holds_locks))
    }

    /// A connection that is in use closes when that use ends.
    pub fn release(&self, owner: Owner) {
        self.0.lock().remove(&owner);
    }

    pub fn release_all(&self) {
        self.0.lock().clear();
    }

    pub(super) fn expire(&self) {
        let mut sessions = self.0.lock();
        sessions
            .retain(|_, kept| kept.heard.elapsed() < SILENCE_MAX || kept.seat.try_lock().is_err());
    }
}
