//! What one proxy takes on, and how long it waits.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Clients that are logged in.
    pub connections_max: usize,
    /// Write transactions that are open on the coordinator.
    pub writers_max: usize,
    /// How long a coordinator may leave a statement unanswered that has no `statement_timeout`.
    pub stall_time_max: Duration,
    /// How long a client may take to log in, to go on with a message, or to read on in a result.
    pub client_stall_time_max: Duration,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        connections_max: 4096,
        // The coordinator has this many connections for all proxies' write transactions.
        writers_max: 160,
        // The longest replay that followers allow.
        stall_time_max: Duration::from_secs(3600),
        client_stall_time_max: Duration::from_secs(60),
    };
}
