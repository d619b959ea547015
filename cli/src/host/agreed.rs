//! A proxy's copies of the revisions that f+1 replicas have told it of.
//!
//! Without the latest, a restart would make the proxy trust keys again that have been replaced. The
//! others are for checking what was signed under them.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use pgbft_agent::ledger::revisions;
use pgbft_protocol::{Cluster, ClusterId};
use pgbft_transport::{Endpoint, Links};

use crate::files;

const FILE_NAME: &str = "agreed.toml";

pub fn stored(spool: &Path, id: ClusterId) -> Option<Arc<Cluster>> {
    files::read_cluster(&spool.join(FILE_NAME)).ok().filter(|it| it.id == id).map(Arc::new)
}

pub fn newest(spool: &Path, known: Arc<Cluster>) -> Result<Arc<Cluster>> {
    let path = spool.join(FILE_NAME);
    if !path.exists() {
        return Ok(known);
    }
    let agreed = files::read_cluster(&path).with_context(|| {
        format!("{path:?} is damaged; replace it with what \"pgbft cluster show\" prints on another host")
    })?;
    ensure!(agreed.id == known.id, "{spool:?} belongs to another cluster; give this proxy its own");
    Ok(if agreed.revision >= known.revision { agreed.into() } else { known })
}

/// Stores each revision that `endpoint` adopts. It returns only if one cannot be stored, or does not
/// list this proxy.
pub async fn keep_agreed(
    spool: &Path,
    endpoint: &Endpoint,
    member: &super::Member,
) -> Result<std::convert::Infallible> {
    let mut known = member.cluster.clone();
    loop {
        tokio::select! {
            () = endpoint.cluster_becomes(|next| *next != *known) => {}
            () = keep_earlier(spool, endpoint) => {}
        }
        known = endpoint.cluster();
        files::write_private(&spool.join(FILE_NAME), &known.to_toml()?)?;
        ensure!(
            known.lists(member.key.public()),
            "revision {} of the cluster file revokes this proxy's key; if it lists a new one, \
             start the proxy again",
            known.revision
        );
    }
}

/// Never returns.
async fn keep_earlier(spool: &Path, endpoint: &Endpoint) {
    let cluster = endpoint.cluster();
    if cluster.revision > 0 && revisions::all(spool, cluster.id).len() <= cluster.revision as usize
    {
        revisions::complete(&Links::following(endpoint, None), spool).await;
    }
    std::future::pending().await
}
