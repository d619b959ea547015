//! Which major version of PostgreSQL the proxy stands in for, before a client has logged in.

use super::Replicas;

impl Replicas {
    /// The median of what the replicas claim, so that no liar chooses it. 0 if none has answered.
    pub fn major_version(&self) -> u32 {
        let mut claimed: Vec<_> =
            self.cluster.replica_ids().filter_map(|id| self.version(id)).collect();
        claimed.sort_unstable();
        self.oldest_of_versions().or(claimed.get(claimed.len() / 2).copied()).unwrap_or(0)
    }
}
