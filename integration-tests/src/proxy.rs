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
    metrics_port: u16,
    directory: TempDir,
    process: tokio::process::Child,
}

impl Proxy {
    pub async fn start(cluster: &Cluster, options: &[String]) -> Self {
        Self::start_with(cluster, options, &[]).await
    }

    pub async fn start_with(
        cluster: &Cluster,
        options: &[String],
        environment: &[(&str, &str)],
    ) -> Self {
        let (directory, mut command) = (tempfile::tempdir().unwrap(), pgbft());
        command.args([
            "proxy",
            "--listen=127.0.0.1:0",
            "--cluster=cluster.toml",
            "--key=proxy/key",
        ]);
        command.arg("--spool-dir").arg(directory.path().join("spool")).args(options);
        command.current_dir(cluster.directory()).env("PGBFT_LOG", "pgbft=info");
        command.envs(environment.iter().copied());
        let log = directory.path().join("log");
        command.stdin(Stdio::null()).stderr(File::create(&log).unwrap());
        let mut process =
            tokio::process::Command::from(command).kill_on_drop(true).spawn().unwrap();
        let logged_port = |message: &str| {
            let log = fs::read_to_string(&log).unwrap();
            let (line, _) = log.split_once(message)?.1.split_once('\n')?;
            line.rsplit_once(':')?.1.parse::<u16>().ok()
        };
        let mut port = None;
        wait_until("the proxy accepts clients", async || {
            assert_eq!(process.try_wait().unwrap(), None, "{:?}", fs::read_to_string(&log));
            port = logged_port("accepting clients");
            port.is_some() && TcpStream::connect(("127.0.0.1", port.unwrap())).await.is_ok()
        })
        .await;
        let url = format!("postgresql://postgres@127.0.0.1:{}/postgres", port.unwrap());
        let metrics_port = logged_port("waiting for the replicas").unwrap();
        Self { database: Database::at(&url), metrics_port, directory, process }
    }

    pub fn process(&self) -> crate::Victims {
        crate::Victims::of(self.process.id().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        processes::signal(self.process.id().unwrap(), signal);
    }

    /// Waits for its end.
    pub async fn exit_code(&mut self) -> Option<i32> {
        wait_until("the proxy ends", async || self.process.try_wait().unwrap().is_some()).await;
        self.process.wait().await.unwrap().code()
    }

    pub fn spool_directory(&self) -> std::path::PathBuf {
        self.directory.path().join("spool")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap()
    }

    /// The status and the body for a `request` such as `GET /readyz`.
    pub async fn page(&self, request: &str) -> (u16, String) {
        crate::page::http(&format!("127.0.0.1:{}", self.metrics_port), request).await
    }

    /// The value of one series, named with its labels if it has any.
    pub async fn metric(&self, series: &str) -> u64 {
        let (_, page) = self.page("GET /metrics").await;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
    }

    pub async fn wait_for_metric(&self, series: &str, value: u64) {
        wait_until(&format!("{series} is {value}"), async || self.metric(series).await == value)
            .await;
    }
}
