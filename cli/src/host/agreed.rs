//! A proxy's copy of the latest revision that f+1 replicas have told it of.
//!
//! Without it, a restart would make the proxy trust keys again that have been replaced.

use std::{path::Path, sync::Arc};

use anyhow::{Result, ensure};
use pgbft_protocol::Cluster;
use pgbft_transport::Endpoint;

use crate::files;

const FILE_NAME: &str = "agreed.toml";

pub fn newest(spool: &Path, known: Arc<Cluster>) -> Result<Arc<Cluster>> {
    let path = spool.join(FILE_NAME);
    let Some(agreed) = path.exists().then(|| files::read_cluster(&path)).transpose()? else {
        return Ok(known);
    };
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
        endpoint.cluster_becomes(|next| *next != *known).await;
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
