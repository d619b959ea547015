//! The public keys that `pgbft verify` and `pgbft history` go by: those of every revision of the
//! cluster file that this host knows, or that its replicas can tell it of.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use pgbft_agent::ledger::{Entry, archive, revisions};
use pgbft_protocol::{Keyring, Refusal, Revision};
use pgbft_proxy::Observer;
use tokio::time::timeout;

use crate::{
    files,
    host::{Host, Member},
};

/// For the replicas that are up to say what they go by.
const PROFILE_TIME_MAX: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Keys {
    /// Another revision of the cluster file, or a copy of a host's directory "revisions"; can be repeated
    #[arg(long, value_name = "PATH")]
    earlier: Vec<PathBuf>,
    #[command(flatten)]
    pub host: Host,
}

impl Keys {
    pub fn checker(&self) -> Result<Checker> {
        let file = files::read_cluster(&self.host.public_file()?)?;
        let mut known = self.host.revisions(file.id);
        known.push(Revision::undated(file.into()));
        for path in &self.earlier {
            let before = known.len();
            match path.is_dir() {
                true => known.extend(revisions::within(path)),
                false => known.push(Revision::undated(files::read_cluster(path)?.into())),
            }
            ensure!(known.len() > before, "{path:?} holds no revisions that can be read");
        }
        Ok(Checker { keyring: known.into_iter().collect(), unasked: Some(self.host.clone()) })
    }
}

pub struct Checker {
    pub keyring: Keyring,
    /// Until it has asked the replicas.
    unasked: Option<Host>,
}

impl Checker {
    /// If `check` fails for what may be an unknown key, it is tried again with all that the replicas know.
    pub async fn check<T>(&mut self, mut check: impl FnMut(&Keyring) -> Result<T>) -> Result<T> {
        let mut result = check(&self.keyring);
        if result.as_ref().is_err_and(may_lack_keys)
            && let Some(host) = self.unasked.take()
        {
            self.ask_replicas(&host).await;
            result = check(&self.keyring);
        }
        result.map_err(|error| match may_lack_keys(&error) {
            true => anyhow!(
                "{error:#}; if the cluster has had others, name them with --earlier, or run this on \
                 one of its hosts while the replicas are up"
            ),
            false => error,
        })
    }

    pub async fn read_archive(
        &mut self,
        directory: &Path,
        mut visit: impl FnMut(&Keyring, &Entry) -> Result<()>,
    ) -> Result<archive::Extent> {
        self.check(|keyring| archive::check_seals(directory, keyring)).await?;
        archive::read_under(directory, &self.keyring, |entry| visit(&self.keyring, entry))
    }

    /// It learns nothing on a machine that has no member's key, or while too few replicas answer.
    async fn ask_replicas(&mut self, host: &Host) -> Option<()> {
        let Member { cluster, key } = host.member().ok()?;
        self.keyring.clusters().find(|known| known.id == cluster.id)?;
        let observer = Observer::connect(cluster.clone(), key).await.ok()?;
        let (links, mut profiles) = (observer.links(), observer.links().profiles());
        let up = cluster.replica_ids().filter(|id| links.is_up(*id)).count();
        if up < cluster.witnesses() {
            return None;
        }
        let in_force = || links.endpoint().cluster();
        // f+1 of them could be a liar and one that is behind.
        let is_newest = profiles.wait_for(|profiles| {
            let cluster = in_force();
            let agree = profiles.all(&cluster).filter(|(_, it)| it.cluster == cluster).count();
            agree >= cluster.quorum()
                && profiles.all(&cluster).all(|(_, it)| it.cluster.revision <= cluster.revision)
        });
        let is_newest = timeout(PROFILE_TIME_MAX, is_newest).await.is_ok();
        let cluster = in_force();
        for number in 0..=cluster.revision {
            self.keyring.extend(revisions::fetch(links, number, None, cluster.witnesses()).await);
        }
        if is_newest {
            self.keyring.extend([Revision::undated(cluster.clone())]);
            self.keyring.note_in_force(cluster.revision);
        }
        Some(())
    }
}

fn may_lack_keys(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(Refusal::is_undecided)
}
