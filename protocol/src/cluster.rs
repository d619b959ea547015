//! The cluster file: who takes part, and what each proxy may do.

use std::{collections::HashSet, net::SocketAddr, num::NonZeroU32, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{ClusterId, Login, PublicKey, ReplicaId, Signable, Signed};

const FILE_VERSION: u32 = 1;
pub const REPLICAS_MIN: usize = 4;
pub const REPLICAS_MAX: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replica {
    pub public_key: PublicKey,
    /// Where proxies and other agents reach the agent.
    pub address: SocketAddr,
    /// Where the ordered log listens.
    pub log_address: SocketAddr,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proxy {
    pub public_key: PublicKey,
    /// The roles that this proxy may log in as; `"*"` grants all.
    pub roles: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    version: u32,
    pub id: ClusterId,
    /// The most that one transaction may send, and the most that it may change.
    #[serde(default = "default_transaction_bytes_max")]
    pub transaction_bytes_max: u64,
    /// How long a transaction keeps its locks and its snapshot while nothing is heard of it.
    #[serde(default = "default_idle_transaction_seconds_max")]
    pub idle_transaction_seconds_max: NonZeroU32,
    #[serde(rename = "replica")]
    pub replicas: Vec<Replica>,
    #[serde(rename = "proxy", default)]
    pub proxies: Vec<Proxy>,
}

fn default_transaction_bytes_max() -> u64 {
    1 << 30
}

fn default_idle_transaction_seconds_max() -> NonZeroU32 {
    NonZeroU32::new(6 * 3600).unwrap_or(NonZeroU32::MAX)
}

#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    #[error("{0}")]
    Syntax(#[from] toml::de::Error),
    #[error("{0}")]
    Print(#[from] toml::ser::Error),
    #[error("version {0} is not one that this pgbft reads; upgrade pgbft")]
    Version(u32),
    #[error("a cluster has 3f+1 replicas (4, 7, 10, 13 or 16), not {0}")]
    Size(usize),
    #[error("the public key {0} is listed twice; give each process its own key")]
    DuplicateKey(String),
    #[error("the address {0} is listed twice")]
    DuplicateAddress(SocketAddr),
}

impl Cluster {
    pub fn new(
        id: ClusterId,
        replicas: Vec<Replica>,
        proxies: Vec<Proxy>,
    ) -> Result<Self, ClusterError> {
        Self {
            version: FILE_VERSION,
            id,
            transaction_bytes_max: default_transaction_bytes_max(),
            idle_transaction_seconds_max: default_idle_transaction_seconds_max(),
            replicas,
            proxies,
        }
        .checked()
    }

    pub fn parse(text: &str) -> Result<Self, ClusterError> {
        toml::from_str::<Self>(text)?.checked()
    }

    pub fn to_toml(&self) -> Result<String, ClusterError> {
        Ok(toml::to_string(self)?)
    }

    /// Whether a cluster can have `replicas` replicas.
    pub fn check_size(replicas: usize) -> Result<(), ClusterError> {
        if (REPLICAS_MIN..=REPLICAS_MAX).contains(&replicas) && replicas % 3 == 1 {
            Ok(())
        } else {
            Err(ClusterError::Size(replicas))
        }
    }

    fn checked(self) -> Result<Self, ClusterError> {
        if self.version != FILE_VERSION {
            return Err(ClusterError::Version(self.version));
        }
        Self::check_size(self.replicas.len())?;
        let mut keys = HashSet::new();
        let replica_keys = self.replicas.iter().map(|replica| replica.public_key);
        let proxy_keys = self.proxies.iter().map(|proxy| proxy.public_key);
        if let Some(key) = replica_keys.chain(proxy_keys).find(|key| !keys.insert(*key)) {
            return Err(ClusterError::DuplicateKey(key.into()));
        }
        let mut addresses = HashSet::new();
        let mut listed = self.replicas.iter().flat_map(|r| [r.address, r.log_address]);
        if let Some(address) = listed.find(|address| !addresses.insert(*address)) {
            return Err(ClusterError::DuplicateAddress(address));
        }
        Ok(self)
    }

    pub fn idle_transaction_time_max(&self) -> Duration {
        Duration::from_secs(self.idle_transaction_seconds_max.get().into())
    }

    /// f: how many replicas may be faulty.
    pub fn faults(&self) -> usize {
        self.replicas.len().saturating_sub(1) / 3
    }

    /// f+1: enough replicas to include a correct one.
    pub fn witnesses(&self) -> usize {
        self.faults() + 1
    }

    /// n−f: as many replicas as can be waited for.
    pub fn quorum(&self) -> usize {
        self.replicas.len() - self.faults()
    }

    pub fn replica_ids(&self) -> impl Iterator<Item = ReplicaId> + Clone + use<> {
        (0..).map(ReplicaId).take(self.replicas.len())
    }

    pub fn replica(&self, id: ReplicaId) -> Option<&Replica> {
        self.replicas.get(id.index())
    }

    pub fn is_signer<T: Signable>(&self, replica: ReplicaId, signed: &Signed<T>) -> bool {
        self.replica(replica).is_some_and(|signer| signed.is_signed_by(self.id, signer.public_key))
    }

    pub fn replica_with_key(&self, key: PublicKey) -> Option<ReplicaId> {
        self.replica_ids().zip(&self.replicas).find(|(_, r)| r.public_key == key).map(|(id, _)| id)
    }

    pub fn proxy(&self, key: PublicKey) -> Option<&Proxy> {
        self.proxies.iter().find(|proxy| proxy.public_key == key)
    }

    /// Whether the proxy with `key` may make this login.
    pub fn grants(&self, key: PublicKey, login: &Login) -> bool {
        let granted = |role: &String| role == "*" || *role == login.role;
        login.is_well_formed() && self.proxy(key).is_some_and(|p| p.roles.iter().any(granted))
    }
}
