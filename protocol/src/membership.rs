//! Changes to the cluster file, which take effect in the log once n−f replicas have consented.
//!
//! Until the first, each host's own file is in force. Consensus has fixed members, so a change of a
//! replica's key also ends the log, and the next **era** has a new one.

use std::{collections::BTreeMap, sync::Arc};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Clock, Cluster, Digest, Ignored, ReplicaId, Signable, Signed, history::require};

/// One operator's word on the next revision.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Consent {
    pub replica: ReplicaId,
    /// The revision in force, so that a replayed consent counts for no later one.
    pub revision: u32,
    /// A later consent replaces an earlier.
    pub issued: Clock,
    /// `None` withdraws.
    pub next: Option<Arc<Cluster>>,
}

impl Signable for Consent {
    const KIND: &'static str = "consent";
}

/// The name under which [`Profile::server`] has the version of PostgreSQL.
pub const MAJOR_VERSION: &str = "major version";
/// The oldest that pgbft runs on.
pub const MAJOR_VERSION_MIN: u32 = 15;

/// What a replica goes by. It says so on each link, and again when that changes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Profile {
    pub cluster: Arc<Cluster>,
    /// The digest of the next revision that each replica has consented to.
    pub consents: BTreeMap<ReplicaId, Digest>,
    /// What its PostgreSQL server must have in common with the others.
    pub server: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Membership {
    cluster: Option<Arc<Cluster>>,
    era: u32,
    consents: BTreeMap<ReplicaId, (Clock, Option<Digest>)>,
}

impl Membership {
    /// `None` until the first change.
    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        self.cluster.as_ref()
    }

    pub fn era(&self) -> u32 {
        self.era
    }

    pub fn consents(&self) -> BTreeMap<ReplicaId, Digest> {
        self.consents.iter().filter_map(|(id, (_, next))| Some((*id, (*next)?))).collect()
    }

    pub fn check(&self, cluster: &Cluster, signed: &Signed<Consent>) -> Result<(), Ignored> {
        let consent = &signed.value;
        let earlier = self.consents.get(&consent.replica);
        require(consent.revision == cluster.revision, Ignored::Moot)?;
        require(earlier.is_none_or(|(issued, _)| *issued < consent.issued), Ignored::Moot)?;
        require(cluster.is_signer(consent.replica, signed), Ignored::Signature)?;
        require(consent.next.iter().all(|next| cluster.admits(next).is_ok()), Ignored::Malformed)
    }

    /// Returns the next revision if this consent puts it in force.
    pub(crate) fn hear(
        &mut self,
        cluster: &Cluster,
        signed: &Signed<Consent>,
    ) -> Result<Option<Arc<Cluster>>, Ignored> {
        self.check(cluster, signed)?;
        let Consent { replica, issued, next, .. } = &signed.value;
        let digest = next.as_ref().map(|next| next.digest());
        self.consents.insert(*replica, (*issued, digest));
        let backers = self.consents.values().filter(|(_, other)| *other == digest).count();
        let carried = next.clone().filter(|_| backers >= cluster.quorum());
        if let Some(next) = &carried {
            let era = self.era + u32::from(!cluster.rekeyed_in(next).is_empty());
            *self = Self { cluster: Some(next.clone()), era, consents: BTreeMap::new() };
        }
        Ok(carried)
    }
}
