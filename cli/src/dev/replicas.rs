//! The processes of a local cluster's replicas: a PostgreSQL server and an agent for each.

use std::{
    collections::{BTreeMap, BTreeSet},
    process::Command,
    time::Duration,
};

use anyhow::{Error, Result};
use futures::{StreamExt, future::pending, stream::FuturesUnordered};
use nix::sys::signal::Signal;
use pgbft_protocol::{Cluster, ReplicaId};

use super::{
    directory::{Claim, Directory},
    manifest::{Manifest, ManifestReplica},
};
use crate::{
    care::CareOptions,
    postgres::{Installation, Listen, Server, Sockets, data_version},
    process::Process,
};

/// After this, a server that is still recovering holds up only its own agent.
const SERVER_WAIT_MAX: Duration = Duration::from_secs(10);
const REVIVAL_POLL: Duration = Duration::from_millis(200);

/// What each replica's processes are started from.
#[derive(Clone, Copy)]
pub struct Launcher<'a> {
    pub directory: &'a Directory,
    pub claim: &'a Claim,
    pub sockets: &'a Sockets,
    pub care: &'a CareOptions,
}

/// Dropping it stops the agents and then the servers.
pub struct Replicas<'a> {
    launcher: Launcher<'a>,
    /// For each replica.
    postgres: Vec<Installation>,
    agents: BTreeMap<ReplicaId, Child>,
    servers: BTreeMap<ReplicaId, Child>,
    /// Replicas that have lost a process.
    pub down: BTreeSet<ReplicaId>,
}

struct Child {
    process: Process,
    mourned: bool,
}

impl<'a> Replicas<'a> {
    pub async fn start(
        launcher: Launcher<'a>,
        cluster: &Cluster,
        postgres: Vec<Installation>,
    ) -> Result<Self> {
        let (agents, servers, down) = Default::default();
        let mut replicas = Self { launcher, postgres, agents, servers, down };
        for id in cluster.replica_ids() {
            // A replica that has lost its data must not keep the others from starting.
            match launcher
                .with_server(id, async |it| it.spawn(&replicas.postgres[id.index()]))
                .await
            {
                Ok(server) => drop(replicas.servers.insert(id, server)),
                Err(error) => {
                    complain!("{error:#}; replica {id} stays down until \"pgbft repair\"");
                    replicas.down.insert(id);
                }
            }
        }
        let all_ready = async {
            for (id, server) in &mut replicas.servers {
                // A server that fails is reported by `next_loss`.
                let _ = Server::ready(&mut server.process, &launcher.directory.postgres_data(*id))
                    .await;
            }
        };
        let _ = tokio::time::timeout(SERVER_WAIT_MAX, all_ready).await;
        for id in cluster.replica_ids() {
            replicas.agents.insert(id, launcher.agent(id, &replicas.postgres[id.index()])?);
        }
        Ok(replicas)
    }

    /// Waits for one more process to end, and says which and why.
    pub async fn next_loss(&mut self) -> Error {
        let children = self.servers.iter_mut().chain(&mut self.agents);
        let mut endings: FuturesUnordered<_> = children
            .filter(|(_, child)| !child.mourned)
            .map(async |(id, child)| (child.process.ended().await, *id, child))
            .collect();
        let Some((error, id, child)) = endings.next().await else { return pending().await };
        child.mourned = true;
        self.down.insert(id);
        error
    }

    /// Reports each process that ends, and starts those that a repair needs.
    pub async fn tend(&mut self, mut manifest: Manifest) {
        let directory = self.launcher.directory;
        loop {
            if let Ok(loss) = tokio::time::timeout(REVIVAL_POLL, self.next_loss()).await {
                complain!("{loss:#}; it stays down until the next start, or \"pgbft repair\"");
            }
            let asked = |id: &ReplicaId| std::fs::remove_file(directory.revival(*id)).is_ok();
            for id in
                (0..).map(ReplicaId).take(self.postgres.len()).filter(asked).collect::<Vec<_>>()
            {
                let revived = self.revive(id).await;
                manifest.replicas = self.manifest();
                if let Err(error) = revived.and_then(|()| manifest.write(directory)) {
                    complain!("cannot start replica {id} again: {error:#}");
                }
            }
        }
    }

    async fn revive(&mut self, id: ReplicaId) -> Result<()> {
        let (directory, postgres) = (self.launcher.directory, &mut self.postgres[id.index()]);
        let chosen =
            directory.programs(id).and_then(|bin| Installation::find(Some(&bin), None).ok());
        let requested = || pgbft_agent::repair::is_requested(&directory.agent_state(id));
        if let Some(other) = chosen.filter(|it| it.version != postgres.version && requested()) {
            *postgres = other;
            self.agents.remove(&id);
            self.servers.remove(&id);
        }
        let data = directory.postgres_data(id);
        let runs =
            |child: Option<&mut Child>| child.is_some_and(|child| child.process.is_running());
        if !runs(self.servers.get_mut(&id)) || data_version(&data).is_none() {
            self.servers.remove(&id);
            let revived =
                self.launcher.with_server(id, async |it| it.start_or_replace(postgres).await);
            self.servers.insert(id, revived.await?);
        }
        if !runs(self.agents.get_mut(&id)) {
            self.agents.insert(id, self.launcher.agent(id, postgres)?);
        }
        self.down.remove(&id);
        Ok(())
    }

    pub fn manifest(&self) -> Vec<ManifestReplica> {
        let describe = |(id, agent): (&ReplicaId, &Child)| ManifestReplica {
            id: *id,
            postgres_url: self.launcher.sockets.url(*id),
            agent_pid: agent.process.pid(),
        };
        self.agents.iter().map(describe).collect()
    }
}

impl Launcher<'_> {
    async fn with_server(
        &self,
        id: ReplicaId,
        start: impl AsyncFnOnce(&Server) -> Result<Process>,
    ) -> Result<Child> {
        let server = Server {
            name: &format!("PostgreSQL {id}"),
            data: &self.directory.postgres_data(id),
            listen: Listen::Socket(&self.sockets.path),
            port: Sockets::port(id),
            settings: pgbft_agent::POSTGRES_SETTINGS,
            log: &self.directory.log(&format!("postgres-{id}")),
            lock: &self.claim.children,
        };
        Ok(Child { process: start(&server).await?, mourned: false })
    }

    fn agent(&self, id: ReplicaId, postgres: &Installation) -> Result<Child> {
        let (directory, mut command) = (self.directory, Command::new(std::env::current_exe()?));
        command.arg("agent").stdin(self.claim.children.try_clone()?);
        command.arg("--cluster").arg(directory.cluster_file());
        command.arg("--key").arg(directory.replica_key(id));
        command.arg("--state-dir").arg(directory.agent_state(id));
        command.arg("--pg-socket-dir").arg(&self.sockets.path);
        command.arg("--pg-port").arg(Sockets::port(id).to_string());
        command.arg("--pg-bin").arg(postgres.bin()).args(self.care.arguments());
        command.envs(crate::logging::environment());
        for variable in crate::agent::OWN_VARIABLES {
            command.env_remove(variable);
        }
        let log = directory.log(&format!("agent-{id}"));
        let process = Process::spawn(&format!("agent {id}"), command, &log, Signal::SIGKILL)?;
        Ok(Child { process, mourned: false })
    }
}

impl Drop for Replicas<'_> {
    fn drop(&mut self) {
        for children in [&mut self.agents, &mut self.servers] {
            children.values_mut().for_each(|child| child.process.interrupt());
            children.clear();
        }
    }
}
