//! A second proxy, beside the one that `pgbft dev` runs.

use std::{
    fs::{self, File},
    process::Stdio,
};

use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::{Cluster, Database, pgbft, processes, wait_until};

/// Dropping it kills it.
pub struct Proxy {
    pub database: Database,
    directory: TempDir,
    process: tokio::process::Child,
}

impl Proxy {
    pub async fn start(cluster: &Cluster, options: &[String]) -> Self {
        let (directory, mut command) = (tempfile::tempdir().unwrap(), pgbft());
        command.args([
            "proxy",
            "--listen=127.0.0.1:0",
            "--cluster=cluster.toml",
            "--key=proxy/key",
        ]);
        command.arg("--spool-dir").arg(directory.path().join("spool")).args(options);
        command.current_dir(cluster.directory()).env("PGBFT_LOG", "pgbft=info");
        let log = directory.path().join("log");
        command.stdin(Stdio::null()).stderr(File::create(&log).unwrap());
        let mut process =
            tokio::process::Command::from(command).kill_on_drop(true).spawn().unwrap();
        let mut port = None;
        wait_until("the proxy accepts clients", async || {
            let log = fs::read_to_string(&log).unwrap();
            assert_eq!(process.try_wait().unwrap(), None, "{log}");
            let line = log.split_once("accepting clients").and_then(|(_, s)| s.split_once('\n'));
            port = line.and_then(|(line, _)| line.rsplit_once(':')?.1.parse::<u16>().ok());
            port.is_some() && TcpStream::connect(("127.0.0.1", port.unwrap())).await.is_ok()
        })
        .await;
        let url = format!("postgresql://postgres@127.0.0.1:{}/postgres", port.unwrap());
        Self { database: Database::at(&url), directory, process }
    }

    pub fn process(&self) -> crate::Victims {
        crate::Victims::of(self.process.id().unwrap())
    }

    /// For SIGSTOP and SIGCONT.
    pub fn signal(&self, signal: Signal) {
        processes::signal(self.process.id().unwrap(), signal);
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap()
    }
}
