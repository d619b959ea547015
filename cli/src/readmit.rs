//! `pgbft readmit`: an operator's word that a blacklisted proxy may come back.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pgbft_protocol::{Readmission, Request, View};
use pgbft_proxy::Observer;
use tokio::time::{sleep, timeout};

use crate::{
    files,
    host::{Host, Member, Target},
};

const ORDER_TIME_MAX: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Options {
    /// Its name or its public key, as "pgbft status" shows it
    proxy: String,
    #[command(flatten)]
    host: Host,
}

pub async fn run(Options { proxy: name, host }: Options) -> Result<()> {
    let target = host.target()?;
    let (Member { cluster, key }, _) = target.member()?;
    let keys = match &target {
        Target::Dev(directory) => {
            cluster.replica_ids().map(|id| files::read_key(&directory.replica_key(id))).collect()
        }
        Target::Host(_) => Ok(vec![key]),
    }?;
    let ids: Option<Vec<_>> = keys.iter().map(|it| cluster.replica_with_key(it.public())).collect();
    let ids = ids.context("only the replicas can readmit a proxy; run this on their hosts")?;
    let observer = Observer::connect(cluster, keys[0].clone()).await?;
    let (links, cluster) = (observer.links(), observer.links().endpoint().cluster());
    let is_named = |key: &_| {
        cluster.name(*key) == Some(&name) || String::from(*key).eq_ignore_ascii_case(&name)
    };
    let Some(proxy) = cluster.proxies.iter().map(|it| it.public_key).find(is_named) else {
        bail!("the cluster file has no proxy {name:?}")
    };
    // What f+1 replicas say of it.
    let standing = || {
        let entry = |view: &View| view.blacklist.0.get(&proxy).cloned();
        let all: Vec<_> = links.views().borrow().iter().flatten().map(entry).collect();
        all.iter()
            .find(|one| all.iter().filter(|it| it == one).count() >= cluster.witnesses())
            .cloned()
    };
    let Some((epoch, _)) = standing().context("too few replicas answer; see \"pgbft status\"")?
    else {
        say!("That proxy is not blacklisted.");
        return Ok(());
    };
    let call = links.call();
    for (key, replica) in keys.iter().zip(&ids) {
        let request =
            Request::Readmit(key.sign(cluster.id, Readmission { replica: *replica, proxy, epoch }));
        cluster.replica_ids().for_each(|id| call.tell(id, &request));
    }
    let ordered = async {
        loop {
            match standing() {
                Some(None) => return say!("The proxy is readmitted."),
                Some(Some((_, by))) if ids.iter().all(|id| by.contains(id)) => {
                    let more = cluster.witnesses().saturating_sub(by.len());
                    return say!("Noted. Run this on the hosts of {more} more of the replicas.");
                }
                _ => sleep(POLL).await,
            }
        }
    };
    ensure!(
        timeout(ORDER_TIME_MAX, ordered).await.is_ok(),
        "it is not ordered yet; see \"pgbft status\""
    );
    Ok(())
}
