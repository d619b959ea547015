//! The connections that have yet to prove who they are.
//!
//! When there are too many, the oldest goes. Refusing the newest would let anyone shut the proxy
//! by opening connections and saying nothing.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;

const PLACES_MAX: usize = 1024;

#[derive(Default)]
pub struct Lobby(Mutex<Places>);

#[derive(Default)]
struct Places {
    arrivals: u64,
    /// By order of arrival. Dropping a sender evicts its connection.
    taken: BTreeMap<u64, watch::Sender<()>>,
}

/// Freed on drop.
pub struct Place {
    arrival: u64,
    kept: watch::Receiver<()>,
    lobby: Arc<Lobby>,
}

impl Lobby {
    pub fn enter(self: &Arc<Self>) -> Place {
        let (mut places, (keeper, kept)) = (self.0.lock(), watch::channel(()));
        if places.taken.len() == PLACES_MAX {
            places.taken.pop_first();
        }
        let arrival = places.arrivals;
        places.arrivals += 1;
        places.taken.insert(arrival, keeper);
        Place { arrival, kept, lobby: self.clone() }
    }
}

impl Place {
    /// Returns once the place is no longer this connection's.
    pub fn lost(&self) -> impl Future<Output = ()> + use<> {
        let mut kept = self.kept.clone();
        async move { while kept.changed().await.is_ok() {} }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.lobby.0.lock().taken.remove(&self.arrival);
    }
}
