//! Speaks PostgreSQL to clients, and believes only quorums.
//!
//! [`client`] is the wire to the application, and [`cluster`] the way to the replicas. Between
//! them a [`session`] keeps all that PostgreSQL would keep for a connection, so that each statement
//! reaches the replicas complete in itself and any of them can serve the next.

mod client;
mod cluster;
mod errors;
mod metrics;
mod session;
mod status;

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use pgbft_protocol::{Cluster, SecretKey};
use tokio::{net::TcpListener, task::JoinSet};

pub use crate::{
    client::{Access, Passwords, Tls},
    status::{ReplicaStatus, State, Status},
};
use crate::{
    client::{Client, Clients, Lobby},
    cluster::Replicas,
};

const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Proxy {
    replicas: Arc<Replicas>,
    clients: Arc<Clients>,
}

impl Proxy {
    /// Starts dialling the replicas. Long results wait in `spool_directory` to be verified.
    pub fn connect(
        cluster: Arc<Cluster>,
        key: SecretKey,
        spool_directory: PathBuf,
    ) -> anyhow::Result<Self> {
        anyhow::ensure!(
            cluster.proxy(key.public()).is_some(),
            "the cluster file has no proxy with this key"
        );
        std::fs::create_dir_all(&spool_directory)
            .with_context(|| format!("cannot create {}", spool_directory.display()))?;
        let replicas = Arc::new(Replicas::connect(cluster, key, spool_directory.into())?);
        Ok(Self { replicas, clients: Arc::default() })
    }

    /// Returns once the cluster can commit.
    pub async fn ready(&self) {
        self.replicas.ready().await;
    }

    /// Like [`serve_with`](Self::serve_with), without TLS, and on loopback without passwords.
    pub async fn serve(&self, listener: TcpListener) {
        let access = Access { passwords: Passwords::Never, ..Access::default() };
        self.serve_with(listener, access).await;
    }

    /// Serves clients until it is dropped, which ends their sessions. Unless `listener` is on
    /// loopback, every role needs a password whatever `access` says.
    pub async fn serve_with(&self, listener: TcpListener, access: Access) {
        let passwords = listener.local_addr().map(|address| access.passwords.on(address.ip()));
        let access = Arc::new(Access { passwords: passwords.unwrap_or_default(), ..access });
        let lobby = Arc::new(Lobby::default());
        let (mut sessions, replicas) = (JoinSet::new(), self.replicas.clone());
        sessions.spawn(async move { replicas.watch().await });
        loop {
            tokio::select! {
                Some(_) = sessions.join_next() => {}
                accepted = listener.accept() => match accepted {
                    Ok((stream, address)) => {
                        let client = Client::new(stream, address, access.clone(), lobby.enter());
                        sessions.spawn(session::serve(self.replicas.clone(), self.clients.clone(), client));
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a client");
                        tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
                    }
                },
            }
        }
    }

    /// In Prometheus' text format.
    pub fn metrics(&self) -> String {
        metrics::render(&self.replicas)
    }

    pub async fn status(&self) -> Status {
        status::gather(&self.replicas).await
    }
}
