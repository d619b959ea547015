//! Why a link fails, and which failures count as refusals.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use pgbft_protocol::ReplicaId;

use crate::MESSAGE_BYTES_MAX;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the link is closed")]
    Closed,
    #[error("the peer did not answer in time")]
    TimedOut,
    #[error("the peer is too far behind in reading, so its link was closed")]
    QueueFull,
    #[error("the cluster file lists no replica {0}")]
    NoSuchReplica(ReplicaId),
    #[error("the private key cannot be used: {0}")]
    Key(String),
    #[error("the peer is not authenticated: {0}")]
    Unauthenticated(String),
    #[error("the peer refused this process ({0}); check that both have the same cluster file")]
    Refused(String),
    #[error("a message of {0} bytes is over the limit of {MESSAGE_BYTES_MAX}")]
    Oversized(usize),
    #[error("a message cannot be decoded: {0}")]
    Undecodable(io::Error),
    #[error("{0}")]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
            Some(rustls::Error::AlertReceived(alert)) => Self::Refused(format!("{alert:?}")),
            Some(other) => Self::Unauthenticated(other.to_string()),
            None if error.kind() == io::ErrorKind::UnexpectedEof => Self::Closed,
            None => Self::Io(error),
        }
    }
}

/// Counts the handshakes and messages that one endpoint refused.
#[derive(Clone, Default)]
pub(crate) struct Dropped(Arc<AtomicU64>);

impl Dropped {
    /// Counts `error`, met while reading from a peer, if what the peer sent caused it.
    pub fn note(&self, error: &Error) {
        if matches!(error, Error::Unauthenticated(_) | Error::Oversized(_) | Error::Undecodable(_))
        {
            let count = self.0.fetch_add(1, Ordering::Relaxed) + 1;
            // Anyone who can reach the port can cause this, so it must not be able to fill a disk.
            if count.is_power_of_two() {
                tracing::warn!(%error, count, "dropped a link");
            }
        }
    }

    pub fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
