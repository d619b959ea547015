//! How one cluster file differs from another, and which may follow which.

use std::collections::BTreeMap;

use super::{Address, Cluster, Entries, ProxyEntry};
use crate::{PublicKey, ReplicaId};

/// So that it fits one entry of the log.
const BYTES_MAX: usize = 128 << 10;

/// Why a file cannot be the next revision.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unfit {
    #[error("it is another cluster's file")]
    Id,
    #[error("the next revision is {0}; begin again from \"pgbft cluster draft\"")]
    Revision(u64),
    #[error("the number of replicas cannot change; back up, and restore into a new cluster")]
    Size,
    #[error("it changes more than {0} of the replicas; change the rest in later revisions")]
    TooMany(usize),
    #[error("a replica's key has another place in it; keep the replicas in their order")]
    Reordered,
    #[error("it is over 128 KiB; list fewer proxies or roles")]
    TooLong,
    #[error("the profile cannot change; back up, and restore into a new cluster")]
    Profile,
}

/// An entry that a cluster file may hold, but that its member could not run with.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unusable {
    #[error("nobody can dial replica {0} at {1}; give its host's name or own address, and a port")]
    Address(ReplicaId, Address),
    #[error("replica {0} would listen twice on port {1}; give its log_address another")]
    Port(ReplicaId, u16),
    #[error("{0} is not a public key; copy it again from \"pgbft init\"")]
    Key(String),
}

impl Cluster {
    /// Each entry that its member could not run with. Files and logs with such entries still open.
    pub fn unusable(&self) -> Vec<Unusable> {
        let mut found = Vec::new();
        for (id, replica) in self.replica_ids().zip(&self.replicas) {
            let undialable = self.addresses(replica).into_iter().filter(|it| !it.can_be_dialled());
            found.extend(undialable.map(|address| Unusable::Address(id, address)));
            let (agent, log) = (replica.address, replica.log_address);
            if agent.port() == log.port()
                && (agent.ip().is_unspecified() || log.ip().is_unspecified())
            {
                found.push(Unusable::Port(id, agent.port()));
            }
        }
        let keys = self.proxies.iter().map(|proxy| proxy.public_key);
        found.extend(keys.filter(|key| !key.is_valid()).map(|key| Unusable::Key(key.into())));
        found
    }

    /// The replicas that have another key in `next`.
    pub fn rekeyed_in(&self, next: &Self) -> Vec<ReplicaId> {
        let key = |cluster: &Self, id| cluster.replica(id).map(|replica| replica.public_key);
        self.replica_ids().filter(|id| key(self, *id) != key(next, *id)).collect()
    }

    /// The replicas that have another key or address in `next`.
    pub fn changed_in(&self, next: &Self) -> Vec<ReplicaId> {
        let entry = |it: &Self, id| it.replica(id).map(|one| (one.public_key, it.addresses(one)));
        self.replica_ids().filter(|id| entry(self, *id) != entry(next, *id)).collect()
    }

    /// It looks only at what all who share a log agree on, even if their files differ.
    pub fn admits(&self, next: &Self) -> Result<(), Unfit> {
        let (rekeyed, revision) = (self.rekeyed_in(next), u64::from(self.revision) + 1);
        let kept = |id: &ReplicaId| next.lists(self.replicas[id.index()].public_key);
        Err(if next.id != self.id {
            Unfit::Id
        } else if u64::from(next.revision) != revision {
            Unfit::Revision(revision)
        } else if next.profile != self.profile {
            Unfit::Profile
        } else if next.replicas.len() != self.replicas.len() {
            Unfit::Size
        } else if rekeyed.iter().any(kept) {
            Unfit::Reordered
        } else if rekeyed.len() > self.liars_max() {
            Unfit::TooMany(self.liars_max())
        } else if crate::encode(next).len() > BYTES_MAX {
            Unfit::TooLong
        } else {
            return Ok(());
        })
    }

    /// Whether a key may do less in `next`.
    pub fn is_narrowed_in(&self, next: &Self) -> bool {
        let keeps = |old: &super::Proxy| {
            next.proxy(old.public_key)
                .is_some_and(|new| old.roles.iter().all(|role| new.is_granted(role)))
        };
        !self.rekeyed_in(next).is_empty()
            || !self.proxies.iter().all(keeps)
            || (&self.limits, self.mixed_versions) != (&next.limits, next.mixed_versions)
    }

    /// One line for each thing that `other` has differently. Names are quoted and escaped.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let (old, new, mut lines) = (self.entries(), other.entries(), Vec::new());
        let mut compare = |what: &str, old: String, new: String| {
            if old != new {
                lines.push(format!("{what}: {new}, not {old}"));
            }
        };
        let numbers = |it: &Self| {
            [
                ("replicas", it.replicas.len() as u64),
                ("transaction_bytes_max", it.transaction_bytes_max),
                ("idle_transaction_seconds_max", it.idle_transaction_seconds_max.get().into()),
            ]
        };
        for ((what, old), (_, new)) in numbers(self).into_iter().zip(numbers(other)) {
            compare(what, old.to_string(), new.to_string());
        }
        compare("profile", self.profile.to_string(), other.profile.to_string());
        compare(
            "mixed_versions",
            self.mixed_versions.to_string(),
            other.mixed_versions.to_string(),
        );
        let limits = |it: &Self| {
            let line =
                |limit| toml::to_string(limit).unwrap_or_default().trim().replace('\n', ", ");
            let lines = Vec::from_iter(it.limits.iter().map(|limit| format!("[{}]", line(limit))));
            if lines.is_empty() { "none".into() } else { lines.join(" ") }
        };
        compare("limits", limits(self), limits(other));
        let name = |name: &Option<String>| format!("{:?}", name.as_deref().unwrap_or_default());
        for (id, (old, new)) in old.replica.iter().zip(&new.replica).enumerate() {
            let fields = |it: &super::ReplicaEntry| {
                let log = it.log_address.clone().map(String::from).unwrap_or_default();
                [name(&it.name), it.public_key.into(), it.address.to_string(), log]
            };
            let keys = ["name", "public_key", "address", "log_address"];
            for (key, (old, new)) in keys.into_iter().zip(fields(old).into_iter().zip(fields(new)))
            {
                compare(&format!("{key} of replica {id}"), old, new);
            }
        }
        let grants = |entries: &Entries| -> BTreeMap<PublicKey, String> {
            let describe =
                |it: &ProxyEntry| format!("{} with roles {:?}", name(&it.name), it.roles);
            entries.proxy.iter().map(|proxy| (proxy.public_key, describe(proxy))).collect()
        };
        let (old, new) = (grants(&old), grants(&new));
        for key in old.keys().chain(new.keys().filter(|key| !old.contains_key(key))) {
            let [old, new] = [&old, &new].map(|it| it.get(key).map_or("absent", |it| it).into());
            compare(&format!("proxy {}", String::from(*key)), old, new);
        }
        lines
    }
}
