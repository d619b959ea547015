//! A throw-away server without pgbft, to compare against.

use std::fs::File;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{Installation, Listen, Server};
use crate::{listen::free_port, process::Process};

/// Listens on loopback without a password. Dropping it stops the server and removes its data.
pub struct PlainServer {
    process: Process,
    port: u16,
    _directory: TempDir,
}

impl PlainServer {
    pub async fn start(postgres: &Installation, settings: &[(&str, &str)]) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("pgbft-plain-").tempdir();
        let directory = directory.context("cannot make a temporary directory; check TMPDIR")?;
        let (data, log) = (&directory.path().join("data"), &directory.path().join("log"));
        let lock = &File::create(directory.path().join("lock"))?;
        let (name, listen, port) = ("PostgreSQL", Listen::Loopback, free_port(&[])?);
        let process =
            Server { name, data, listen, port, settings, log, lock }.start_anew(postgres).await?;
        Ok(Self { process, port, _directory: directory })
    }

    pub fn url(&self) -> String {
        format!("postgresql://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// The end of the server's log.
    pub fn log(&self) -> String {
        self.process.output()
    }
}
