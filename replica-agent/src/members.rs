//! Which revision of the cluster file is in force here, and going from one to the next.

use std::{path::Path, sync::Arc, time::Duration};

use pgbft_protocol::{Cluster, FaultProfile, History, ReplicaId};
use pgbft_transport::Profiles;
use tokio::time::timeout;

use crate::{
    agent::Agent,
    healing::Adrift,
    repair,
    site::Site,
    store::{Checkpoint, Damaged, read_sealed, revisions, write_sealed},
};

/// A copy of revision 0, for when the file is replaced before the log has ordered the next.
const FOUNDING: &str = "founding";
const FOUNDING_FORMAT: u8 = 1;
const PROFILE: &str = "profile";
const PROFILE_FORMAT: u8 = 1;
/// How long the old log goes on for the rest, once n−f replicas have its end, or only enough do.
const GRACE_AFTER_QUORUM: Duration = Duration::from_secs(1);
const GRACE_AFTER_ENOUGH: Duration = Duration::from_secs(10);
/// Peers that have gone on refuse a key that is replaced, so its holder may hear nothing more.
const REKEYED_WAIT_MAX: Duration = Duration::from_secs(30);

/// The agent stopped because its own key or address is another in this revision.
#[derive(Debug, thiserror::Error)]
#[error("revision {} of the cluster file gives this replica another key or address", .0.revision)]
pub struct Changed(pub Arc<Cluster>);

/// The later of `file` and what the log has ordered, as far as the agent in `directory` knows. It
/// changes nothing, and fails if the directory is another cluster's or a newer pgbft's.
pub fn newest_cluster(directory: &Path, file: Arc<Cluster>) -> anyhow::Result<Arc<Cluster>> {
    let ordered = match Checkpoint::peek(directory, file.id)? {
        Some(checkpoint) => checkpoint.history.membership().cluster().cloned(),
        // The file may be too old to list this replica's key, or those of enough peers to repair it.
        None => revisions::all(directory, file.id).pop().map(|newest| newest.cluster),
    };
    let is_newer = |it: &Arc<Cluster>| it.revision > 0 && it.revision >= file.revision;
    Ok(ordered.filter(is_newer).unwrap_or(file))
}

/// Notes the profile in a new directory, and fails in one that has data of another. A repair
/// replaces a note that is damaged.
pub fn check_profile(directory: &Path, profile: FaultProfile) -> anyhow::Result<()> {
    let path = directory.join(PROFILE);
    let elsewhere = || {
        let ordered = || {
            revisions::within(&directory.join(revisions::DIRECTORY))
                .next()
                .map(|revision| revision.cluster)
        };
        founding(directory).or_else(ordered).map(|cluster| cluster.profile)
    };
    let (stored, is_noted) = match read_sealed(&path, PROFILE_FORMAT) {
        Ok(Some((_, body))) => (borsh::from_slice(&body)?, true),
        // Releases that had one profile did not note it.
        Ok(None) if Checkpoint::exists(directory) => (elsewhere().unwrap_or_default(), false),
        Ok(None) => (profile, false),
        Err(error) if error.is::<Damaged>() && repair::is_requested(directory) => {
            (elsewhere().unwrap_or(profile), false)
        }
        Err(error) => return Err(error),
    };
    anyhow::ensure!(
        stored == profile,
        "{} holds data of the profile {stored}, which cannot change to {profile}; back up, and \
         restore into a new cluster",
        directory.display()
    );
    if !is_noted {
        write_sealed(&path, PROFILE_FORMAT, &profile)?;
    }
    Ok(())
}

/// Revision 0, if this replica ever ran with it.
pub fn founding(directory: &Path) -> Option<Arc<Cluster>> {
    borsh::from_slice(&read_sealed(&directory.join(FOUNDING), FOUNDING_FORMAT).ok()??.1).ok()
}

/// The revision that goes with `history`. Fails with [`Adrift`] if the log cannot be followed by it.
pub fn in_force(site: &Site, me: ReplicaId, history: &History) -> anyhow::Result<Arc<Cluster>> {
    let (newest, path) = (&site.config.cluster, site.config.directory.join(FOUNDING));
    let founding = || founding(&site.config.directory);
    if newest.revision == 0 {
        if founding().as_ref() != Some(newest) {
            write_sealed(&path, FOUNDING_FORMAT, newest)?;
        }
        return Ok(newest.clone());
    }
    let usable = |known: &Arc<Cluster>| {
        known.replica_with_key(site.config.key.public()) == Some(me)
            && known.changed_in(newest).len() <= known.liars_max()
    };
    let revision = newest.revision;
    let joins = || Adrift(format!("it joins at revision {revision}, once that is in force")).into();
    history.membership().cluster().cloned().or_else(founding).filter(usable).ok_or_else(joins)
}

/// Keeps the log of the `old` revision running while others may need it to learn of its end.
pub async fn hand_over(agent: &Agent, old: &Cluster) {
    let (mut profiles, rekeyed) = (agent.peers.profiles(), old.rekeyed_in(&agent.cluster()));
    let knows = |profiles: &Profiles, id: ReplicaId| {
        id == agent.me || profiles.of(old, id).is_some_and(|it| it.cluster.revision > old.revision)
    };
    let enough = profiles.wait_for(|it| are_enough(old, &rekeyed, |id| knows(it, id)));
    let patience = if rekeyed.contains(&agent.me) { REKEYED_WAIT_MAX } else { Duration::MAX };
    if timeout(patience, enough).await.is_err() {
        return;
    }
    let quorum = profiles
        .wait_for(|it| old.replica_ids().filter(|id| knows(it, *id)).count() >= old.quorum());
    let _ = timeout(GRACE_AFTER_ENOUGH, quorum).await;
    let all =
        profiles.wait_for(|it| old.replica_ids().all(|id| knows(it, id) || !agent.peers.is_up(id)));
    let _ = timeout(GRACE_AFTER_QUORUM, all).await;
}

/// Whether any other replica can copy its state from those that know of the log's end. That takes a
/// quorum, in which one whose key changes counts as faulty, as long as the rest can still vouch.
fn are_enough(old: &Cluster, rekeyed: &[ReplicaId], knows: impl Fn(ReplicaId) -> bool) -> bool {
    let knowing: Vec<_> = old.replica_ids().filter(|id| knows(*id)).collect();
    let keeping = knowing.iter().filter(|id| !rekeyed.contains(id)).count();
    let vouchers = old.witnesses().min(old.replicas.len().saturating_sub(rekeyed.len()));
    knowing.len() >= old.quorum()
        || (keeping + rekeyed.len() >= old.quorum() && keeping >= vouchers)
}

#[cfg(test)]
mod tests {
    use pgbft_protocol::{ClusterId, FaultProfile, Replica, SecretKey};

    use super::*;

    fn cluster(profile: FaultProfile, count: u8) -> Cluster {
        let replica = |seed: u8| Replica {
            public_key: SecretKey::from_seed([seed; 32]).public(),
            address: ([127, 0, 0, 1], 1000 + u16::from(seed)).into(),
            log_address: ([127, 0, 0, 1], 2000 + u16::from(seed)).into(),
        };
        let four = Cluster::new(ClusterId([7; 32]), (0..4).map(replica).collect(), Vec::new());
        let mut cluster = four.unwrap();
        cluster.replicas.truncate(count.into());
        cluster.profile = profile;
        cluster
    }

    #[test]
    fn an_old_log_runs_until_enough_replicas_can_vouch_for_its_end() {
        for (profile, count, knowing, expected) in [
            (FaultProfile::Bft, 4, &[1][..], false),
            (FaultProfile::Bft, 4, &[1, 2], true),
            (FaultProfile::Omnipaxos, 3, &[1], false),
            (FaultProfile::Omnipaxos, 3, &[1, 2], true),
            (FaultProfile::Detect, 2, &[0], false),
            (FaultProfile::Detect, 2, &[1], true),
        ] {
            let knows = |id: ReplicaId| knowing.contains(&id.0);
            let found = are_enough(&cluster(profile, count), &[ReplicaId(0)], knows);
            assert_eq!(found, expected, "{profile} {knowing:?}");
        }
    }
}
