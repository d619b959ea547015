//! The connected clients, and their right to cancel what they run.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use pgbft_frames::Report;
use tokio::sync::{Notify, watch};

use crate::errors;

const CLIENTS_MAX: usize = 4096;

#[derive(Default)]
pub struct Clients(Mutex<HashMap<u32, (u32, Arc<Cancel>)>>);

/// A client's place among them, freed on drop.
pub struct Registration {
    pub pid: u32,
    pub secret: u32,
    pub cancel: Arc<Cancel>,
    clients: Arc<Clients>,
}

impl Clients {
    pub fn register(self: &Arc<Self>) -> Result<Registration, Report> {
        let mut clients = self.0.lock();
        if clients.len() == CLIENTS_MAX {
            return Err(Report::error("53300", "sorry, too many clients already"));
        }
        let (mut pid, secret, cancel) = (0, rand::random(), Arc::new(Cancel::default()));
        while pid == 0 || clients.contains_key(&pid) {
            pid = rand::random::<u32>() >> 1;
        }
        clients.insert(pid, (secret, cancel.clone()));
        Ok(Registration { pid, secret, cancel, clients: self.clone() })
    }

    pub fn cancel(&self, pid: u32, secret: u32) {
        if let Some((_, cancel)) = self.0.lock().get(&pid).filter(|(known, _)| *known == secret) {
            cancel.requested.send_replace(true);
            cancel.fresh.notify_waiters();
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.clients.0.lock().remove(&self.pid);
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
