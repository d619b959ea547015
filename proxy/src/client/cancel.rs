//! The connected clients, and their right to cancel what they run.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use pgbft_frames::Report;
use tokio::sync::{Notify, watch};

use crate::{cluster::ShownTypes, errors};

pub struct Clients {
    connected: Mutex<HashMap<u32, Connected>>,
    count_max: usize,
    /// What they have been told of users' types. One may pass that on to another.
    pub types: ShownTypes,
}

struct Connected {
    secret: u32,
    cancel: Arc<Cancel>,
    database: String,
}

/// A client's place among them, freed on drop.
pub struct Registration {
    pub pid: u32,
    pub secret: u32,
    pub cancel: Arc<Cancel>,
    clients: Arc<Clients>,
}

impl Clients {
    pub fn new(count_max: usize) -> Self {
        Self { connected: Mutex::default(), count_max, types: ShownTypes::default() }
    }

    pub fn count(&self) -> usize {
        self.connected.lock().len()
    }

    pub fn too_many() -> Report {
        Report::error("53300", "sorry, too many clients already")
    }

    pub fn register(self: &Arc<Self>, database: &str) -> Result<Registration, Report> {
        let mut clients = self.connected.lock();
        if clients.len() >= self.count_max {
            return Err(Self::too_many());
        }
        let (mut pid, secret, cancel) = (0, rand::random(), Arc::new(Cancel::default()));
        while pid == 0 || clients.contains_key(&pid) {
            pid = rand::random::<u32>() >> 1;
        }
        clients
            .insert(pid, Connected { secret, cancel: cancel.clone(), database: database.into() });
        Ok(Registration { pid, secret, cancel, clients: self.clone() })
    }

    pub fn cancel(&self, pid: u32, secret: u32) {
        if let Some(Connected { cancel, .. }) =
            self.connected.lock().get(&pid).filter(|client| client.secret == secret)
        {
            cancel.requested.send_replace(true);
            cancel.fresh.notify_waiters();
        }
    }

    /// How many sessions of this proxy are logged in to `database`.
    #[allow(dead_code)]
    pub fn connected_to(&self, database: &str) -> usize {
        self.connected.lock().values().filter(|client| client.database == database).count()
    }
}

impl Registration {
    pub fn clients(&self) -> &Arc<Clients> {
        &self.clients
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.clients.connected.lock().remove(&self.pid);
    }
}

#[derive(Default)]
pub struct Cancel {
    requested: watch::Sender<bool>,
    fresh: Notify,
}

impl Cancel {
    /// A request that came while the session was idle cancels nothing.
    pub fn reset(&self) {
        self.requested.send_if_modified(std::mem::take);
    }

    pub fn is_requested(&self) -> bool {
        *self.requested.borrow()
    }

    /// Returns at the next request.
    pub async fn next(&self) {
        self.fresh.notified().await;
    }

    /// Runs `work`, which must be safe to drop, unless the client cancels it.
    pub async fn or_else<T>(
        &self,
        work: impl Future<Output = Result<T, Report>>,
    ) -> Result<T, Report> {
        let mut requested = self.requested.subscribe();
        tokio::select! {
            biased;
            result = work => result,
            _ = requested.wait_for(|requested| *requested) => Err(errors::cancelled()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_counts_for_its_database_until_it_ends() {
        let clients = Arc::new(Clients::new(3));
        let [first, second, _other] = ["a", "a", "b"].map(|name| clients.register(name).unwrap());
        assert_eq!(["a", "b", "c"].map(|name| clients.connected_to(name)), [2, 1, 0]);
        drop(first);
        assert_eq!(second.clients().connected_to("a"), 1);
    }
}
