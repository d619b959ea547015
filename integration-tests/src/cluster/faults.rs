//! Breaking a cluster's replicas, and mending them.

use std::{fs, path::PathBuf};

use nix::sys::signal::Signal;
use pgbft_protocol::SecretKey;
use serde_json::Value;

use super::Cluster;
use crate::{processes, run, wait_until};

/// Processes of the cluster, as they were when this was made.
#[derive(Clone, Default)]
pub struct Victims(Vec<u32>);

impl Victims {
    #[must_use]
    pub fn and(self, others: Self) -> Self {
        Self([self.0, others.0].concat())
    }

    pub fn of(pid: u32) -> Self {
        Self(vec![pid])
    }

    /// With their children, and all at once.
    pub fn signal(&self, signal: Signal) {
        let families = self.0.iter().flat_map(|pid| processes::family(*pid, Some(Signal::SIGSTOP)));
        Vec::from_iter(families).into_iter().rev().for_each(|pid| processes::signal(pid, signal));
    }

    pub async fn wait_until_dead(&self) {
        let dead = async || !self.0.iter().any(|pid| processes::is_running(*pid));
        wait_until("the killed processes are gone", dead).await;
    }
}

impl Cluster {
    pub fn replica_directory(&self, replica: usize) -> PathBuf {
        self.directory.join(format!("replica-{replica}"))
    }

    pub fn replica_key(&self, replica: usize) -> SecretKey {
        pgbft::read_key(&self.replica_directory(replica).join("key")).unwrap()
    }

    pub fn agent(&self, replica: usize) -> Victims {
        Victims::of(self.manifest.replicas[replica].agent_pid)
    }

    pub fn server(&self, replica: usize) -> Victims {
        let file =
            fs::read_to_string(self.replica_directory(replica).join("postgres/postmaster.pid"));
        Victims::of(file.unwrap().lines().next().unwrap().parse().unwrap())
    }

    /// Starts again whatever is dead of `replicas`, and waits until no replica is down or behind.
    pub async fn revive(&mut self, replicas: &[usize]) {
        for replica in replicas {
            fs::write(self.replica_directory(*replica).join("revive"), "").unwrap();
            self.killed.remove(replica);
        }
        let asked = |replica: &usize| self.replica_directory(*replica).join("revive").exists();
        wait_until("the replicas are being started", async || !replicas.iter().any(asked)).await;
        self.wait_until_serving().await;
    }

    pub async fn wait_until_serving(&mut self) {
        wait_until("every replica serves", async || {
            self.states().await.iter().all(|state| state != "down" && state != "catching-up")
        })
        .await;
        self.read_manifest();
    }

    /// What `pgbft audit --json` prints, with its exit code checked against that.
    pub async fn audit(&self) -> Value {
        let mut command = self.command("audit");
        command.arg("--json");
        let output = run(command, b"").await;
        let report: Value =
            serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        assert_eq!(output.code, Some(i32::from(report["agree"] != true)), "{output:?}");
        report
    }

    pub async fn assert_audit_passes(&self) {
        let report = self.audit().await;
        assert_eq!(report["agree"], true, "{report:#}");
    }

    /// What `pgbft repair` prints.
    pub async fn repair(&mut self, replica: usize) -> String {
        let mut command = self.command("repair");
        command.args(["--replica", &replica.to_string()]);
        let output = run(command, b"").await.success();
        self.killed.remove(&replica);
        self.read_manifest();
        output
    }

    /// The first file of evidence that `replica` kept, and what `pgbft verify` says of it.
    pub async fn evidence(&self, replica: usize) -> (PathBuf, String) {
        let directory = self.replica_directory(replica).join("agent/evidence");
        let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let path = paths.min().unwrap();
        let said = self.pgbft("verify", &[path.to_str().unwrap()]).await.success();
        (path, said)
    }

    pub async fn fenced(&self) -> Vec<usize> {
        let states = self.states().await.into_iter().enumerate();
        states.filter(|(_, state)| state == "fenced").map(|(replica, _)| replica).collect()
    }

    /// Of the agent, or with `None` of the proxy, in bytes. `field` is `VmRSS` or `VmHWM`.
    pub fn memory(&self, replica: Option<usize>, field: &str) -> u64 {
        let proxy = || self.dev.as_ref().unwrap().id();
        let pid = replica.map_or_else(proxy, |replica| self.manifest.replicas[replica].agent_pid);
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }
}
