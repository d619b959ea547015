//! The PostgreSQL server that an agent runs for itself, in its host's directory.

use std::{
    fs::File,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Error, Result};

use crate::{
    files,
    host::Host,
    lock,
    postgres::{Installation, Listen, Server, Sockets, data_version},
    process::Process,
};

const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Dropping it stops the server.
pub struct OwnServer {
    process: Option<Process>,
    postgres: Installation,
    sockets: Sockets,
    port: u16,
    directory: PathBuf,
    agent_state: PathBuf,
    children: File,
}

impl OwnServer {
    /// Returns once it accepts connections. If versions may be `mixed`, a repair moves it to that of `bin`.
    pub async fn start(host: &Host, bin: Option<&Path>, port: u16, mixed: bool) -> Result<Self> {
        let directory = std::path::absolute(host.directory())?;
        let moves = mixed && bin.is_some() && pgbft_agent::repair::is_requested(&host.state());
        let needed = data_version(&directory.join("postgres")).filter(|_| !moves);
        let postgres = Installation::find(bin, needed)?;
        files::create_private_directory(&directory.join("logs"))?;
        let children = lock::for_children(&directory).await?;
        let sockets = Sockets::prepare(&directory.join("sockets"), postgres.account)?;
        let agent_state = host.state();
        let mut this =
            Self { process: None, postgres, sockets, port, directory, agent_state, children };
        this.launch().await?;
        Ok(this)
    }

    pub fn sockets(&self) -> PathBuf {
        self.sockets.path.clone()
    }

    pub fn bin(&self) -> &Path {
        self.postgres.bin()
    }

    /// Starts it again whenever it ends, and returns if that fails.
    pub async fn keep_running(&mut self) -> Error {
        loop {
            if let Some(mut process) = self.process.take() {
                tracing::error!("{:#}; starting it again", process.ended().await);
            }
            tokio::time::sleep(RESTART_PAUSE).await;
            if let Err(error) = self.launch().await {
                return error;
            }
        }
    }

    async fn launch(&mut self) -> Result<()> {
        let (data, log) =
            (self.directory.join("postgres"), self.directory.join("logs/postgres.log"));
        let server = Server {
            name: "PostgreSQL",
            data: &data,
            listen: Listen::Socket(&self.sockets.path),
            port: self.port,
            settings: pgbft_agent::POSTGRES_SETTINGS,
            log: &log,
            lock: &self.children,
        };
        let is_new = data.read_dir().map_or(!data.exists(), |mut entries| entries.next().is_none());
        let started = if is_new {
            tracing::info!(data = %data.display(), "making a PostgreSQL server");
            server.start_anew(&self.postgres).await
        } else if pgbft_agent::repair::is_requested(&self.agent_state) {
            server.start_or_replace(&self.postgres).await
        } else {
            server.start(&self.postgres).await
        };
        let advice = || format!("see {log:?}; \"pgbft repair\" replaces a server that is damaged");
        self.process = Some(started.with_context(advice)?);
        Ok(())
    }
}
