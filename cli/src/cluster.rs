//! `pgbft cluster`: seeing the cluster file that is in force, and changing it.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::CommandFactory;
use pgbft_protocol::{
    Clock, Cluster, Consent, Digest, MAJOR_VERSION, ReplicaId, Request, SecretKey, Unfit,
};
use pgbft_transport::{Endpoint, Links, Profiles};
use tokio::time::timeout;

use crate::{
    files,
    host::{Host, Member},
    init, settings,
    terminal::printable,
};

const ANSWER_TIME_MAX: Duration = Duration::from_secs(10);
const ORDER_TIME_MAX: Duration = Duration::from_secs(30);
/// For the last replicas to say what they go by.
const GRACE: Duration = Duration::from_millis(500);

pub const EXAMPLES: &str = "\
Examples:
  pgbft cluster draft > next.toml    Begin the next revision; then edit it
  pgbft cluster consent next.toml    On n-f of the replicas' hosts: three of four
  pgbft cluster show                 See the file that is in force";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the cluster file that is in force
    Show(Host),
    /// Print the cluster file that is in force, with the next revision's number
    Draft(Host),
    /// Consent, as this replica, to the next revision; it takes effect once n-f replicas have
    Consent {
        /// The next revision of the cluster file; "-" is standard input
        file: PathBuf,
        #[command(flatten)]
        host: Host,
    },
    /// Take back this replica's consent
    Withdraw(Host),
    /// Make a second key for this replica or proxy, and print the line for the cluster file
    NewKey(Host),
}

/// The revision in force, and who has consented to which next one.
pub type Standing = (Arc<Cluster>, BTreeMap<ReplicaId, Digest>);

/// What f+1 replicas say.
pub fn standing(links: &Links, profiles: &Profiles) -> Option<Standing> {
    standing_in(&links.endpoint().cluster(), profiles)
}

fn standing_in(cluster: &Cluster, profiles: &Profiles) -> Option<Standing> {
    profiles.vouched(cluster, |it| (it.cluster.clone(), it.consents.clone()))
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Show(host) => print(&host, 0).await,
        Command::Draft(host) => print(&host, 1).await,
        Command::Consent { file, host } => consent(&host, Some(&file)).await,
        Command::Withdraw(host) => consent(&host, None).await,
        Command::NewKey(host) => {
            host.check_owner()?;
            host.retire_old_key(&Asker::connect(&host).await?.cluster)?;
            let key = String::from(init::key_at(&host.next_key_file())?);
            files::print(&format!("public_key = \"{key}\"\n"))
        }
    }
}

struct Asker {
    links: Links,
    key: SecretKey,
    /// The revision in force.
    cluster: Arc<Cluster>,
}

impl Asker {
    async fn connect(host: &Host) -> Result<Self> {
        let Member { cluster, key } = host.member()?;
        let links = Links::following(&Endpoint::new(cluster.clone(), &key)?, None);
        let mut profiles = links.profiles();
        let vouched = profiles.wait_for(|profiles| standing(&links, profiles).is_some());
        let _ = timeout(ANSWER_TIME_MAX, vouched).await;
        let all = profiles.wait_for(|it| it.all(&cluster).count() == cluster.replicas.len());
        let _ = timeout(GRACE, all).await;
        let (cluster, _) = standing(&links, &profiles.borrow()).context(
            "too few replicas answer this host with the same cluster file; see \"pgbft status\"",
        )?;
        Ok(Self { links, key, cluster })
    }
}

async fn print(host: &Host, later: u32) -> Result<()> {
    let mut cluster = Cluster::clone(&Asker::connect(host).await?.cluster);
    cluster.revision += later;
    files::print(&(cluster.to_toml()? + &settings::table(&host.cluster_file())?))
}

/// Each host is to install this very file, so its settings must do for all of them.
fn read_next(path: &Path) -> Result<Cluster> {
    files::parse_public(path, |text| {
        let next = files::parse_cluster(path, text)?;
        settings::check(path, text, &crate::Command::command())?;
        Ok(next)
    })
}

async fn consent(host: &Host, file: Option<&Path>) -> Result<()> {
    let next = file.map(read_next).transpose()?.map(Arc::new);
    let Asker { links, key, cluster } = Asker::connect(host).await?;
    let revision = cluster.revision;
    if next.as_ref() == Some(&cluster) && revision > 0 {
        say!("Revision {revision} is already in force.");
        return Ok(());
    }
    let replica = cluster.replica_with_key(key.public());
    let replica =
        replica.context("only the replicas in force can consent; run this on their hosts")?;
    if let Some((next, file)) = next.as_ref().zip(file) {
        review(&links, &cluster, next).with_context(|| format!("cannot consent to {file:?}"))?;
    }

    let (digest, issued) = (next.as_ref().map(|next| next.digest()), Clock::of(SystemTime::now()));
    let request =
        Request::Consent(key.sign(cluster.id, Consent { replica, revision, issued, next }));
    let call = links.call();
    cluster.replica_ids().for_each(|id| call.post(id, &request));
    let is_ordered = |(now, consents): &Standing| {
        now.revision > revision || consents.get(&replica) == digest.as_ref()
    };
    let (mut profiles, mut ordered) = (links.profiles(), None);
    let wait = profiles.wait_for(|profiles| {
        // The word of a replica whose key it changes no longer counts under the new revision.
        let both = [standing(&links, profiles), standing_in(&cluster, profiles)];
        ordered = both.into_iter().flatten().find(is_ordered);
        ordered.is_some()
    });
    let _ = timeout(ORDER_TIME_MAX, wait).await;
    let (now, consents) = ordered.ok_or_else(|| {
        anyhow!("it is not ordered yet, which takes n-f replicas; see \"pgbft status\"")
    })?;
    match digest {
        _ if now.revision > revision && Some(now.digest()) != digest => {
            bail!(
                "the others put revision {} in force first; see \"pgbft cluster show\"",
                now.revision
            )
        }
        None => say!("Replica {replica} consents to no change."),
        Some(_) if now.revision > revision => say!("Revision {} is in force.", now.revision),
        Some(_) => pending(&now, &consents).iter().for_each(|line| say!("{line}")),
    }
    Ok(())
}

/// Shows what `next` changes, and fails if it cannot follow `cluster`.
fn review(links: &Links, cluster: &Cluster, next: &Cluster) -> Result<()> {
    cluster.admits(next)?;
    let (changed, differences) = (cluster.changed_in(next), cluster.differences(next));
    ensure!(changed.len() <= cluster.liars_max(), Unfit::TooMany(cluster.liars_max()));
    ensure!(!differences.is_empty(), "it changes nothing");
    let known = cluster.unusable();
    next.unusable().into_iter().find(|it| !known.contains(it)).map_or(Ok(()), Err)?;
    check_versions(&links.profiles().borrow(), cluster, next)?;
    say!("Revision {} has:", next.revision);
    differences.iter().for_each(|line| say!("  {}", printable(line)));
    let stay_up = cluster.replica_ids().filter(|id| links.is_up(*id) && !changed.contains(id));
    if stay_up.count() < cluster.quorum() {
        let cause = match cluster.only_detects() {
            true => "both replicas are needed",
            false => "another replica is down",
        };
        complain!("{cause}, so commits will wait until the changed one is back");
    }
    Ok(())
}

/// Without `mixed_versions`, an agent whose server is of another major version does not start.
fn check_versions(profiles: &Profiles, cluster: &Cluster, next: &Cluster) -> Result<()> {
    let staying =
        profiles.all(next).filter_map(|(id, it)| Some((id.0, it.server.get(MAJOR_VERSION)?)));
    let versions: BTreeMap<_, _> = staying.collect();
    let differ = versions.values().min() != versions.values().max();
    ensure!(
        !(differ && cluster.mixed_versions && !next.mixed_versions),
        "the replicas still run different major versions, {versions:?}; keep mixed_versions = true \
         until all run the same"
    );
    Ok(())
}

/// A line for each file that some replica has consented to.
pub fn pending(cluster: &Cluster, consents: &BTreeMap<ReplicaId, Digest>) -> Vec<String> {
    let mut backers = BTreeMap::<Digest, Vec<u16>>::new();
    consents.iter().for_each(|(id, digest)| backers.entry(*digest).or_default().push(id.0));
    let (revision, needed) = (u64::from(cluster.revision) + 1, cluster.quorum());
    let line = |(digest, ids): (Digest, Vec<u16>)| {
        format!(
            "Revision {revision} ({digest:?}) has {} of the {needed} consents that it needs, from \
             replicas {ids:?}.",
            ids.len()
        )
    };
    backers.into_iter().map(line).collect()
}
