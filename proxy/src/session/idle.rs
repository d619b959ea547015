//! How long a session may wait for its client.

use std::time::Duration;

use pgbft_frames::Report;

use super::Session;
use crate::errors;

impl Session {
    /// For a client that does not read on in a result. One in a block may as well be idle in it,
    /// and pg_dump is while its output is blocked.
    pub(super) fn patience_for_reading(&self) -> Duration {
        match self.in_block() {
            true => self.patience(),
            false => self.replicas.limits.client_stall_time_max,
        }
    }

    /// For a client that sends nothing, in a COPY too.
    pub(super) fn patience(&self) -> Duration {
        match self.transaction {
            Some(_) => self.replicas.in_force().idle_transaction_time_max(),
            None => Duration::MAX,
        }
    }

    /// For the client's next message, and the error that then ends the session.
    pub(super) fn idle_limit(&self) -> (Duration, fn() -> Report) {
        let setting = |name| self.defaults.time(&self.state.settings, name);
        let (own, error): (_, fn() -> Report) = match &self.transaction {
            None => (setting("idle_session_timeout"), errors::idle_session),
            Some(open) => (
                setting("idle_in_transaction_session_timeout").filter(|_| open.explicit),
                errors::idle_in_transaction,
            ),
        };
        (own.unwrap_or(Duration::MAX).min(self.patience()), error)
    }
}
