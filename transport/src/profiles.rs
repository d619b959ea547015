//! What each replica last said that it goes by.

use std::{collections::BTreeMap, sync::Arc};

use pgbft_protocol::{Cluster, Profile, PublicKey, ReplicaId};

/// A replica's word outlasts its link, but not its key.
#[derive(Clone, Default)]
pub struct Profiles(BTreeMap<ReplicaId, (PublicKey, Arc<Profile>)>);

impl Profiles {
    pub(crate) fn note(&mut self, replica: ReplicaId, key: PublicKey, profile: Arc<Profile>) {
        self.0.insert(replica, (key, profile));
    }

    /// Those of the replicas that `cluster` lists.
    pub fn all<'a>(
        &'a self,
        cluster: &Cluster,
    ) -> impl Iterator<Item = (ReplicaId, &'a Profile)> + Clone {
        let listed =
            self.0.iter().filter(|(id, (key, _))| cluster.replica_with_key(*key) == Some(**id));
        listed.map(|(id, (_, profile))| (*id, &**profile))
    }

    pub fn of(&self, cluster: &Cluster, replica: ReplicaId) -> Option<&Profile> {
        self.all(cluster).find(|(id, _)| *id == replica).map(|(_, profile)| profile)
    }

    /// The `aspect` that f+1 replicas have in common, at the latest revision for which there is one.
    pub fn vouched<'a, T: PartialEq>(
        &'a self,
        cluster: &Cluster,
        aspect: impl Fn(&'a Profile) -> T,
    ) -> Option<T> {
        let all =
            || self.all(cluster).map(|(_, profile)| (profile.cluster.revision, aspect(profile)));
        let vouched =
            |one: &(u32, T)| all().filter(|other| other == one).count() >= cluster.witnesses();
        all().filter(vouched).max_by_key(|(revision, _)| *revision).map(|(_, aspect)| aspect)
    }
}
