//! Speaks PostgreSQL to clients, and believes only quorums.
//!
//! [`client`] is the wire to the application, and [`cluster`] the way to the replicas. Between
//! them a [`session`] keeps all that PostgreSQL would keep for a connection, so that each statement
//! reaches the replicas complete in itself and any of them can serve the next.

mod client;
mod cluster;
mod errors;
mod limits;
mod metrics;
mod observer;
mod session;
mod stage;
mod status;

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use pgbft_protocol::{Cluster, SecretKey};
use tokio::{net::TcpListener, sync::watch, task::JoinSet, time::timeout};

pub use crate::{
    client::{Access, Passwords, Tls},
    limits::Limits,
    observer::Observer,
    stage::Unready,
    status::{ReplicaStatus, State, Status},
};
use crate::{
    client::{Client, Clients, Lobby},
    cluster::Replicas,
    stage::{Presence, Stage},
};

const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// For the sessions that outlast a drain to tell their clients.
const CLOSING_TIME_MAX: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Proxy {
    replicas: Arc<Replicas>,
    clients: Arc<Clients>,
    stage: watch::Sender<Stage>,
}

impl Proxy {
    /// Like [`connect_with`](Self::connect_with), with the default limits.
    pub fn connect(
        cluster: Arc<Cluster>,
        key: SecretKey,
        spool_directory: PathBuf,
    ) -> anyhow::Result<Self> {
        Self::connect_with(cluster, key, spool_directory, Limits::DEFAULT)
    }

    /// Starts dialling the replicas. Long results wait in `spool_directory` to be verified.
    pub fn connect_with(
        cluster: Arc<Cluster>,
        key: SecretKey,
        spool_directory: PathBuf,
        limits: Limits,
    ) -> anyhow::Result<Self> {
        anyhow::ensure!(
            cluster.proxy(key.public()).is_some(),
            "the cluster file has no proxy with this key"
        );
        std::fs::create_dir_all(&spool_directory)
            .with_context(|| format!("cannot create {}", spool_directory.display()))?;
        let replicas = Arc::new(Replicas::connect(cluster, key, spool_directory.into(), limits)?);
        let clients = Arc::new(Clients::new(limits.connections_max));
        Ok(Self { replicas, clients, stage: watch::Sender::default() })
    }

    /// Returns once the cluster can commit.
    pub async fn ready(&self) {
        self.replicas.ready().await;
    }

    /// Whether it takes clients, and could commit for them.
    pub fn readiness(&self) -> Result<(), Unready> {
        let stage = *self.stage.borrow();
        match stage {
            Stage::Starting => self.replicas.readiness().and(Err(Unready::Starting)),
            Stage::Serving => self.replicas.readiness(),
            Stage::Draining | Stage::Closing => Err(Unready::Draining),
        }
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
        let mut presence = Presence(self.stage.subscribe());
        self.advance(Stage::Serving);
        loop {
            tokio::select! {
                () = presence.reaches(Stage::Draining) => break,
                Some(_) = sessions.join_next() => {}
                accepted = listener.accept() => match accepted {
                    Ok((stream, address)) => {
                        let client = Client::new(stream, address, access.clone(), lobby.enter());
                        let (replicas, clients) = (self.replicas.clone(), self.clients.clone());
                        sessions.spawn(session::serve(replicas, clients, client, presence.clone()));
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a client");
                        tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
                    }
                },
            }
        }
        drop((listener, presence));
        std::future::pending().await
    }

    /// Stops accepting clients, and ends each session once it has no transaction. Returns when
    /// none is left, or after `time_max`. [`serve_with`](Self::serve_with) must run meanwhile.
    pub async fn drain(&self, time_max: Duration) {
        tracing::info!(sessions = self.clients.count(), "draining");
        self.advance(Stage::Draining);
        if timeout(time_max, self.stage.closed()).await.is_err() {
            tracing::warn!(sessions = self.clients.count(), "ending the sessions that are left");
            self.advance(Stage::Closing);
            let _ = timeout(CLOSING_TIME_MAX, self.stage.closed()).await;
        }
    }

    fn advance(&self, stage: Stage) {
        self.stage.send_modify(|now| *now = stage.max(*now));
    }

    /// In Prometheus' text format.
    pub fn metrics(&self) -> String {
        metrics::render(self)
    }

    pub async fn status(&self) -> Status {
        status::gather(&self.replicas).await
    }
}
