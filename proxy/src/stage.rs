//! A proxy's life, from its start to its last session.

use std::fmt;

use tokio::sync::watch;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    #[default]
    Starting,
    Serving,
    /// Sessions end once they have no transaction.
    Draining,
    /// Sessions end as soon as they wait for their clients.
    Closing,
}

/// A drain waits until all of these are dropped.
#[derive(Clone)]
pub struct Presence(pub watch::Receiver<Stage>);

impl Presence {
    /// Cancel-safe.
    pub async fn reaches(&mut self, stage: Stage) {
        let _ = self.0.wait_for(|now| *now >= stage).await;
    }
}

/// Why a proxy should be sent no clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unready {
    Starting,
    Draining,
    NoQuorum { up: usize, needed: usize },
    NoCoordinator,
}

impl fmt::Display for Unready {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Starting => f.write_str("starting"),
            Self::Draining => f.write_str("draining"),
            Self::NoQuorum { up, needed } => {
                write!(f, "no quorum: a commit needs {needed} replicas, and {up} can serve")
            }
            Self::NoCoordinator => f.write_str("no coordinator can be reached"),
        }
    }
}
