//! Small values that must not be mistaken for one another.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash,
            BorshSerialize, BorshDeserialize, Serialize, Deserialize,
        )]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A replica's index in the cluster file.
    ReplicaId(u16)
}
number! {
    /// The reign of one coordinator.
    Epoch(u64)
}
number! {
    /// How many batches have been decided. It names one state of the data.
    Position(u64)
}
number! {
    /// Microseconds since 1970, UTC.
    Clock(i64)
}

impl ReplicaId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl Position {
    #[must_use]
    pub fn plus(self, batches: u64) -> Self {
        Self(self.0.saturating_add(batches))
    }
}

impl Clock {
    pub fn of(time: std::time::SystemTime) -> Self {
        let since = time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
        Self(i64::try_from(since.as_micros()).unwrap_or(i64::MAX))
    }
}

/// Names one attempt at a transaction, in messages and in every process's log.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct TransactionId {
    /// Drawn at random each time a proxy starts.
    pub instance: u64,
    pub serial: u64,
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{}", self.instance, self.serial)
    }
}

/// A BLAKE3 hash.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// Hashes `value` under `kind`, so that values of two kinds never share a digest.
    pub fn of(kind: &str, value: &impl BorshSerialize) -> Self {
        blake3::hash(&crate::encode(&(kind, value))).into()
    }

    pub fn to_hex(self) -> String {
        hex::encode(self.0)
    }
}

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Self {
        Self(*hash.as_bytes())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0[..6]))
    }
}
