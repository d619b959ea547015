//! The long messages that this proxy has under way to the coordinator.
//!
//! All else on that link waits behind one, and the coordinator is slow for every proxy while it
//! checks and stores it. Neither is a sign of a faulty coordinator.

use std::time::Duration;

use parking_lot::Mutex;
use pgbft_protocol::{Request, transfer_time_max};
use pgbft_transport::Call;
use tokio::time::Instant;

use super::Replicas;

/// When each must have been dealt with.
#[derive(Default)]
pub struct Transfers(Mutex<Vec<Instant>>);

/// Drop it once the message has been answered.
pub struct Transfer<'a> {
    replicas: &'a Replicas,
    announcement: Call,
    deadline: Instant,
}

impl Transfers {
    /// Whether one is under way, and not yet overdue.
    pub fn explain_a_wait(&self) -> bool {
        self.0.lock().iter().any(|deadline| *deadline > Instant::now())
    }
}

impl Replicas {
    /// `None` for a message that is too short to hold anything up.
    pub(super) fn begin_transfer(&self, bytes: usize) -> Option<Transfer<'_>> {
        let time_max = Some(transfer_time_max(bytes)).filter(|time| *time > Duration::ZERO)?;
        let deadline = Instant::now() + time_max;
        self.transfers.0.lock().push(deadline);
        let transfer = Transfer { replicas: self, announcement: self.links.call(), deadline };
        transfer.tell(&Request::Announce(bytes as u32));
        Some(transfer)
    }
}

impl Transfer<'_> {
    fn tell(&self, request: &Request) {
        self.replicas.cluster.replica_ids().for_each(|id| self.announcement.tell(id, request));
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.tell(&Request::Close);
        let mut all = self.replicas.transfers.0.lock();
        if let Some(index) = all.iter().position(|deadline| *deadline == self.deadline) {
            all.swap_remove(index);
        }
    }
}
