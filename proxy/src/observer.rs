//! Looks at a cluster as any of its members, and serves nobody.

use std::{sync::Arc, time::Duration};

use pgbft_protocol::{Cluster, SecretKey};
use pgbft_transport::{Endpoint, Links};

use crate::{Limits, Proxy, Status, cluster::Replicas, status};

const DIAL_TIME_MAX: Duration = Duration::from_secs(3);
const DIAL_POLL: Duration = Duration::from_millis(20);

pub struct Observer(Replicas);

impl Observer {
    /// Returns once it has tried each replica.
    pub async fn connect(cluster: Arc<Cluster>, key: SecretKey) -> anyhow::Result<Self> {
        let replicas =
            Replicas::connect(cluster, key, std::env::temp_dir().into(), Limits::DEFAULT)?;
        let (links, ids) = (&replicas.links, replicas.cluster.replica_ids());
        let tried = async {
            while !ids.clone().all(|id| links.is_up(id) || links.failure(id).is_some()) {
                tokio::time::sleep(DIAL_POLL).await;
            }
        };
        let _ = tokio::time::timeout(DIAL_TIME_MAX, tried).await;
        Ok(Self(replicas))
    }

    pub async fn status(&self) -> Status {
        status::gather(&self.0).await
    }

    pub fn links(&self) -> &Links {
        &self.0.links
    }
}

impl Proxy {
    /// It goes by the latest revision of the cluster that f+1 replicas have told it of.
    pub fn endpoint(&self) -> &Endpoint {
        self.replicas.links.endpoint()
    }
}
