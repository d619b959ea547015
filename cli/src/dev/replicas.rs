//! The processes of a local cluster's replicas: a PostgreSQL server and an agent for each.

use std::{collections::BTreeSet, process::Command, time::Duration};

use anyhow::{Error, Result};
use futures::{StreamExt, future::pending, stream::FuturesUnordered};
use nix::sys::signal::Signal;
use pgbft_protocol::{Cluster, ReplicaId};

use super::{
    directory::{Claim, Directory},
    manifest::ManifestReplica,
    sockets::Sockets,
};
use crate::{
    postgres::{Installation, Listen, Server},
    process::Process,
};

/// After this, a server that is still recovering holds up only its own agent.
const SERVER_WAIT_MAX: Duration = Duration::from_secs(10);

/// Dropping it stops the agents and then the servers.
#[derive(Default)]
pub struct Replicas {
    agents: Vec<Child>,
    servers: Vec<Child>,
    /// Replicas that have lost a process.
    pub down: BTreeSet<ReplicaId>,
}

struct Child {
    replica: ReplicaId,
    process: Process,
    mourned: bool,
}

impl Replicas {
    pub async fn start(
        directory: &Directory,
        claim: &Claim,
        postgres: &Installation,
        sockets: &Sockets,
        cluster: &Cluster,
    ) -> Result<Self> {
        let mut replicas = Self::default();
        for id in cluster.replica_ids() {
            let server = Server {
                name: &format!("PostgreSQL {id}"),
                data: &directory.postgres_data(id),
                listen: Listen::Socket(&sockets.path),
                port: Sockets::port(id),
                settings: pgbft_agent::POSTGRES_SETTINGS,
                log: &directory.log(&format!("postgres-{id}")),
                lock: &claim.children,
            };
            // A replica that has lost its data must not keep the others from starting.
            match server.spawn(postgres) {
                Ok(process) => {
                    replicas.servers.push(Child { replica: id, process, mourned: false })
                }
                Err(error) => {
                    complain!("{error:#}; replica {id} stays down");
                    replicas.down.insert(id);
                }
            }
        }
        let all_ready = async {
            for Child { replica, process, .. } in &mut replicas.servers {
                // A server that fails is reported by `next_loss`.
                let _ = Server::ready(process, &directory.postgres_data(*replica)).await;
            }
        };
        let _ = tokio::time::timeout(SERVER_WAIT_MAX, all_ready).await;
        for id in cluster.replica_ids() {
            let process = spawn_agent(directory, claim, sockets, id)?;
            replicas.agents.push(Child { replica: id, process, mourned: false });
        }
        Ok(replicas)
    }

    /// Waits for one more process to end, and says which and why.
    pub async fn next_loss(&mut self) -> Error {
        let children = self.servers.iter_mut().chain(&mut self.agents);
        let mut endings: FuturesUnordered<_> = children
            .filter(|child| !child.mourned)
            .map(async |child| (child.process.ended().await, child))
            .collect();
        let Some((error, child)) = endings.next().await else { return pending().await };
        child.mourned = true;
        self.down.insert(child.replica);
        error
    }

    pub fn manifest(&self, sockets: &Sockets) -> Vec<ManifestReplica> {
        let describe = |agent: &Child| ManifestReplica {
            id: agent.replica,
            postgres_url: sockets.url(agent.replica),
            agent_pid: agent.process.pid(),
        };
        self.agents.iter().map(describe).collect()
    }
}

fn spawn_agent(
    directory: &Directory,
    claim: &Claim,
    sockets: &Sockets,
    id: ReplicaId,
) -> Result<Process> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("agent").stdin(claim.children.try_clone()?);
    command.arg("--cluster").arg(directory.cluster_file());
    command.arg("--key").arg(directory.replica_key(id));
    command.arg("--state-dir").arg(directory.agent_state(id));
    command.arg("--pg-socket-dir").arg(&sockets.path);
    command.arg("--pg-port").arg(Sockets::port(id).to_string());
    let log = directory.log(&format!("agent-{id}"));
    Process::spawn(&format!("agent {id}"), command, &log, Signal::SIGKILL)
}

impl Drop for Replicas {
    fn drop(&mut self) {
        for children in [&mut self.agents, &mut self.servers] {
            children.iter_mut().for_each(|child| child.process.interrupt());
            children.clear();
        }
    }
}
