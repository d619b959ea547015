//! The cluster file: who takes part, and what each proxy may do.

mod address;
mod change;
mod file;
mod limit;
mod profile;
mod revision;

use std::{
    collections::{BTreeMap, HashSet},
    net::SocketAddr,
    num::NonZeroU32,
    time::Duration,
};

use serde::{Deserialize, Serialize};

pub use self::{
    address::{Address, NotAddress},
    change::{Unfit, Unusable},
    file::{Entries, ProxyEntry, ReplicaEntry, with_line_feeds},
    limit::Limit,
    profile::{FaultProfile, NotProfile},
    revision::{Keyring, Refusal, Revision},
};
use crate::{ClusterId, Digest, Login, PublicKey, ReplicaId, Signable, Signed};

/// A file has version 1 unless it needs what 2 added: a profile, mixed versions or limits.
const FILE_VERSION: u32 = 2;
pub const REPLICAS_MIN: usize = 4;
pub const REPLICAS_MAX: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replica {
    pub public_key: PublicKey,
    /// Where the agent listens. [`Cluster::addresses`] says where others reach it.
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

impl Proxy {
    fn is_granted(&self, role: &str) -> bool {
        self.roles.iter().any(|granted| granted == "*" || granted == role)
    }
}

/// What a member may have besides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Details {
    name: Option<String>,
    /// The names in its two addresses.
    hosts: [Option<String>; 2],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "file::File", into = "file::File")]
pub struct Cluster {
    pub id: ClusterId,
    /// Counts the changes that the log has ordered.
    pub revision: u32,
    /// The most that one transaction may send, and the most that it may change.
    pub transaction_bytes_max: u64,
    /// How long a transaction keeps its locks and its snapshot while nothing is heard of it.
    pub idle_transaction_seconds_max: NonZeroU32,
    pub replicas: Vec<Replica>,
    pub proxies: Vec<Proxy>,
    pub profile: FaultProfile,
    /// The replicas may run different major versions of PostgreSQL, so only what those have in
    /// common is compared.
    pub mixed_versions: bool,
    pub limits: Vec<Limit>,
    details: BTreeMap<PublicKey, Details>,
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
    #[error(
        "a cluster has 3f+1 replicas (4, 7, 10, 13 or 16), not {0}; add or remove a [[replica]]"
    )]
    Size(usize),
    #[error("the public key {0} is listed twice; give each process its own key")]
    DuplicateKey(String),
    #[error("the address {0} is listed twice; give each replica two ports of its own")]
    DuplicateAddress(SocketAddr),
    #[error("the address {0} is listed twice; give each replica two ports of its own")]
    DuplicateHost(String),
    #[error("no port follows that of {0}; choose a lower one, or add a log_address")]
    LastPort(String),
    #[error("{0} is not a public key; copy it again from \"pgbft init\"")]
    NotAKey(String),
    #[error("the profile {0} takes {sizes}, not {1}", sizes = .0.sizes())]
    ProfileSize(FaultProfile, usize),
    #[error("a [[limit]] names the proxy {0}, which is not listed")]
    LimitsStranger(String),
}

impl Cluster {
    pub fn new(
        id: ClusterId,
        replicas: Vec<Replica>,
        proxies: Vec<Proxy>,
    ) -> Result<Self, ClusterError> {
        Self::with_profile(FaultProfile::Bft, id, replicas, proxies)
    }

    pub fn with_profile(
        profile: FaultProfile,
        id: ClusterId,
        replicas: Vec<Replica>,
        proxies: Vec<Proxy>,
    ) -> Result<Self, ClusterError> {
        Self::with_details(profile, id, replicas, proxies, BTreeMap::new())
    }

    fn with_details(
        profile: FaultProfile,
        id: ClusterId,
        replicas: Vec<Replica>,
        proxies: Vec<Proxy>,
        details: BTreeMap<PublicKey, Details>,
    ) -> Result<Self, ClusterError> {
        Self {
            id,
            revision: 0,
            transaction_bytes_max: default_transaction_bytes_max(),
            idle_transaction_seconds_max: default_idle_transaction_seconds_max(),
            replicas,
            proxies,
            profile,
            mixed_versions: false,
            limits: Vec::new(),
            details,
        }
        .checked()
    }

    /// Whether a BFT cluster can have `replicas` replicas.
    pub fn check_size(replicas: usize) -> Result<(), ClusterError> {
        FaultProfile::Bft.check_size(replicas)
    }

    fn checked(self) -> Result<Self, ClusterError> {
        self.profile.check_size(self.replicas.len())?;
        let mut limited = self.limits.iter().filter_map(|limit| limit.proxy);
        if let Some(key) = limited.find(|key| self.proxy(*key).is_none()) {
            return Err(ClusterError::LimitsStranger(key.into()));
        }
        let mut keys = HashSet::new();
        let replica_keys = self.replicas.iter().map(|replica| replica.public_key);
        let proxy_keys = self.proxies.iter().map(|proxy| proxy.public_key);
        if let Some(key) = replica_keys.clone().find(|key| !key.is_valid()) {
            return Err(ClusterError::NotAKey(key.into()));
        }
        if let Some(key) = replica_keys.chain(proxy_keys).find(|key| !keys.insert(*key)) {
            return Err(ClusterError::DuplicateKey(key.into()));
        }
        let mut addresses = HashSet::new();
        let listed = self.replicas.iter().flat_map(|replica| self.addresses(replica));
        let repeated = listed.into_iter().find(|address| !addresses.insert(address.clone()));
        match repeated {
            Some(Address { host: None, socket }) => Err(ClusterError::DuplicateAddress(socket)),
            Some(address) => Err(ClusterError::DuplicateHost(address.into())),
            None => Ok(self),
        }
    }

    /// Where others reach one of the replicas: its agent, and its log.
    pub fn addresses(&self, replica: &Replica) -> [Address; 2] {
        let details = self.details.get(&replica.public_key);
        let [agent, log] = details.map(|details| details.hosts.clone()).unwrap_or_default();
        [
            Address { host: agent, socket: replica.address },
            Address { host: log, socket: replica.log_address },
        ]
    }

    /// What the operators call the member with `key`.
    pub fn name(&self, key: PublicKey) -> Option<&str> {
        self.details.get(&key)?.name.as_deref()
    }

    pub fn digest(&self) -> Digest {
        Digest::of("cluster", self)
    }

    pub fn lists(&self, key: PublicKey) -> bool {
        self.replica_with_key(key).is_some() || self.proxy(key).is_some()
    }

    pub fn idle_transaction_time_max(&self) -> Duration {
        Duration::from_secs(self.idle_transaction_seconds_max.get().into())
    }

    /// Whether faults are only detected.
    pub fn only_detects(&self) -> bool {
        self.profile == FaultProfile::Detect
    }

    /// f: how many faulty replicas it goes on in spite of.
    pub fn faults(&self) -> usize {
        self.profile.faults(self.replicas.len())
    }

    /// How many replicas may lie: f, or one if that is only detected.
    pub fn liars_max(&self) -> usize {
        self.faults().max(1)
    }

    /// Enough replicas to include a correct one.
    pub fn witnesses(&self) -> usize {
        self.liars_max() + 1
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
        login.is_well_formed() && self.proxy(key).is_some_and(|proxy| proxy.is_granted(&login.role))
    }
}
