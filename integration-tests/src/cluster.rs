//! `pgbft dev` in a temporary directory.

mod faults;
mod shape;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use nix::{
    sys::signal::Signal,
    unistd::{User, geteuid},
};
use pgbft_protocol::{ReplicaId, Response, SecretKey, View};
use pgbft_transport::Endpoint;
use serde::Deserialize;
use tempfile::TempDir;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_postgres::Client;

pub use self::{
    faults::Victims,
    shape::{Shape, newer_postgres},
};
use crate::{Contents, Database, command::binary, processes, run, wait::PATIENCE, wait_until};

/// A cluster is dozens of processes, so few run at once. A test must not hold two.
pub(crate) static TURNS: Semaphore = Semaphore::const_new(2);

pub struct Setup {
    pub replicas: usize,
    /// The cluster's directory, inside a temporary one that only its owner can enter.
    pub directory: PathBuf,
    /// Whether to run as `nobody` when the tests run as root.
    pub ordinary_user: bool,
    /// The value of `PGBFT_LOG`, in place of the one that the tests run with.
    pub log_filter: Option<&'static str>,
    /// More options for `pgbft dev`.
    pub arguments: Vec<String>,
}

impl Setup {
    pub fn with(arguments: &[&str]) -> Self {
        Self { arguments: arguments.iter().map(|it| (*it).into()).collect(), ..Self::default() }
    }
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            replicas: 4,
            directory: "cluster".into(),
            ordinary_user: false,
            log_filter: None,
            arguments: Vec::new(),
        }
    }
}

/// What `pgbft status --json` prints.
#[derive(Debug, Deserialize)]
pub struct Status {
    pub epoch: Option<u64>,
    pub coordinator: Option<usize>,
    pub replicas: Vec<ReplicaStatus>,
}

#[derive(Debug, Deserialize)]
pub struct ReplicaStatus {
    pub id: usize,
    pub state: String,
    pub position: Option<u64>,
    pub dropped_messages: Option<u64>,
}

#[derive(Default, Deserialize)]
struct Manifest {
    url: String,
    metrics_url: String,
    replicas: Vec<ManifestReplica>,
}

#[derive(Deserialize)]
struct ManifestReplica {
    postgres_url: String,
    agent_pid: u32,
}

/// Replicas are named by their ids, which count from 0.
pub struct Cluster {
    dev: Option<Child>,
    manifest: Manifest,
    killed: BTreeSet<usize>,
    replicas: usize,
    directory: PathBuf,
    binary: PathBuf,
    user: Option<User>,
    log_filter: Option<&'static str>,
    arguments: Vec<String>,
    temporary: TempDir,
    _turn: SemaphorePermit<'static>,
}

impl Cluster {
    /// Four replicas, ready for clients.
    pub async fn start() -> Self {
        Self::start_with(Setup::default()).await
    }

    pub async fn start_with(setup: Setup) -> Self {
        let mut cluster = Self::stopped(setup).await;
        cluster.resume().await;
        cluster
    }

    /// A cluster that has never run.
    pub async fn stopped(setup: Setup) -> Self {
        let turn = TURNS.acquire().await.unwrap();
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let temporary =
            tempfile::Builder::new().prefix("pgbft-test-").permissions(private).tempdir();
        let temporary = temporary.unwrap();
        let (mut binary, mut user) = (binary(), None);
        if setup.ordinary_user && geteuid().is_root() {
            let nobody = User::from_name("nobody").unwrap().unwrap();
            chown(&temporary, Some(nobody.uid.as_raw()), Some(nobody.gid.as_raw())).unwrap();
            // The checkout may be out of that user's reach. A copy written by this process could
            // be open in a child that another test is spawning, and so be too busy to run.
            let copy = temporary.path().join("pgbft");
            let install = Command::new("install").arg(&binary).arg(&copy).status();
            assert!(install.unwrap().success());
            (binary, user) = (copy, Some(nobody));
        }
        Self {
            dev: None,
            manifest: Manifest::default(),
            killed: BTreeSet::new(),
            replicas: setup.replicas,
            directory: temporary.path().join(setup.directory),
            binary,
            user,
            log_filter: setup.log_filter,
            arguments: setup.arguments,
            temporary,
            _turn: turn,
        }
    }

    /// `pgbft SUBCOMMAND --dir DIR`, as the cluster's owner.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.arg(subcommand).arg("--dir").arg(&self.directory).current_dir(&self.temporary);
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    /// Starts `pgbft dev` without waiting for it.
    pub fn spawn(&mut self) {
        assert!(self.dev.is_none(), "the cluster is already running");
        let output = File::create(self.temporary.path().join("dev.log")).unwrap();
        let mut command = self.command("dev");
        command
            .args(["--port", "0", "--replicas", &self.replicas.to_string()])
            .args(&self.arguments);
        // An audit would fence a liar that a test still has a use for. `arguments` can turn it on.
        command.env("PGBFT_AUDIT_INTERVAL", "0");
        command.envs(self.log_filter.map(|filter| ("PGBFT_LOG", filter)));
        command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
        self.dev = Some(command.spawn().unwrap());
        self.killed.clear();
    }

    /// Starts `pgbft dev` and waits until it is ready. The proxy has a new port each time.
    pub async fn resume(&mut self) {
        self.spawn();
        wait_until("pgbft dev is ready", async || {
            assert_eq!(self.dev().try_wait().unwrap(), None, "pgbft dev ended");
            self.output().contains("psql -h")
        })
        .await;
        self.read_manifest();
    }

    fn read_manifest(&mut self) {
        let manifest = fs::read(self.directory.join("dev.json")).unwrap();
        self.manifest = serde_json::from_slice(&manifest).unwrap();
    }

    /// Presses Ctrl-C, and checks that everything stops.
    pub async fn stop(&mut self) {
        self.stop_by(Signal::SIGINT).await;
    }

    /// Checks that `signal` makes `pgbft dev` succeed, and that nothing outlives it.
    pub async fn stop_by(&mut self, signal: Signal) {
        let pid = self.dev().id();
        let family = processes::family(pid, None);
        processes::signal(pid, signal);
        wait_until("pgbft dev ends", async || self.dev().try_wait().unwrap().is_some()).await;
        assert_eq!(self.dev.take().unwrap().wait().unwrap().code(), Some(0));
        assert!(!self.output().contains("did not stop"), "a process had to be killed");
        let left: Vec<_> = family.into_iter().filter(|pid| processes::is_running(*pid)).collect();
        assert!(left.is_empty(), "processes outlived pgbft dev: {left:?}");
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.resume().await;
    }

    /// `kill -9` of `pgbft dev` alone.
    pub fn kill_dev(&mut self) {
        self.dev().kill().unwrap();
        self.dev.take().unwrap().wait().unwrap();
    }

    /// `kill -9` of every process at once, PostgreSQL's too.
    pub fn kill_everything(&mut self) {
        // Stopped first, so that none reacts to the end of another.
        for pid in processes::family(self.dev().id(), Some(Signal::SIGSTOP)).into_iter().rev() {
            processes::signal(pid, Signal::SIGKILL);
        }
        self.kill_dev();
    }

    /// `kill -9` of one agent, which stays down until the next start.
    pub async fn kill_agent(&mut self, replica: usize) {
        assert!(self.killed.insert(replica), "agent {replica} is already dead");
        self.signal_agent(replica, Signal::SIGKILL);
        self.agent(replica).wait_until_dead().await;
    }

    /// For SIGSTOP and SIGCONT.
    pub fn signal_agent(&self, replica: usize, signal: Signal) {
        processes::signal(self.manifest.replicas[replica].agent_pid, signal);
    }

    pub fn proxy(&self) -> Database {
        Database::at(&self.manifest.url)
    }

    /// A client of the proxy.
    pub async fn connect(&self) -> Client {
        self.proxy().connect().await
    }

    /// One replica's server, as its superuser.
    pub fn direct(&self, replica: usize) -> Database {
        Database::at(&self.manifest.replicas[replica].postgres_url)
    }

    /// Runs `sql` on one replica behind pgbft's back, once that replica has caught up.
    pub async fn tamper(&self, replica: usize, sql: &str) {
        self.settle().await;
        let client = self.direct(replica).connect().await;
        client.batch_execute("SET session_replication_role = replica").await.unwrap();
        client.batch_execute(sql).await.unwrap();
    }

    pub async fn status(&self) -> Status {
        let mut command = self.command("status");
        command.arg("--json");
        serde_json::from_str(&run(command, b"").await.success()).unwrap()
    }

    /// Each replica's state.
    pub async fn states(&self) -> Vec<String> {
        self.status().await.replicas.into_iter().map(|replica| replica.state).collect()
    }

    pub async fn suspects(&self) -> Vec<usize> {
        let replicas = self.status().await.replicas.into_iter();
        replicas.filter(|replica| replica.state == "suspect").map(|replica| replica.id).collect()
    }

    pub async fn coordinator(&self) -> usize {
        self.status().await.coordinator.expect("no coordinator is known")
    }

    /// The page at `metrics_url`.
    pub async fn metrics(&self) -> String {
        let url = self.manifest.metrics_url.strip_prefix("http://").unwrap();
        let (address, path) = url.split_at(url.find('/').unwrap());
        let (status, page) = crate::http_get(address, path).await;
        assert_eq!(status, 200, "{page}");
        page
    }

    /// The value of one series, named with its labels if it has any.
    pub async fn metric(&self, series: &str) -> f64 {
        let metrics = self.metrics().await;
        let value = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in:\n{metrics}")).parse().unwrap()
    }

    /// The most memory that the proxy or any agent has had at once, in bytes.
    pub fn peak_memory(&self) -> u64 {
        (0..self.replicas).map(Some).chain([None]).map(|it| self.memory(it, "VmHWM")).max().unwrap()
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn cluster_file(&self) -> pgbft_protocol::Cluster {
        pgbft::read_cluster(&self.directory.join("cluster.toml")).unwrap()
    }

    /// With this key, a test can be a proxy itself.
    pub fn proxy_key(&self) -> SecretKey {
        pgbft::read_key(&self.directory.join("proxy/key")).unwrap()
    }

    /// What this run of `pgbft dev` has printed.
    pub fn output(&self) -> String {
        read_log(&self.temporary.path().join("dev.log"))
    }

    /// The log of `proxy`, `agent-N` or `postgres-N`.
    pub fn log(&self, name: &str) -> String {
        read_log(&self.directory.join(format!("logs/{name}.log")))
    }

    /// The replicas whose agents have not been killed.
    pub fn live(&self) -> Vec<usize> {
        (0..self.replicas).filter(|replica| !self.killed.contains(replica)).collect()
    }

    /// The status is as old as the last heartbeat. A new link begins with a fresh one.
    pub async fn view(&self, replica: usize) -> Option<View> {
        let endpoint = Endpoint::new(self.cluster_file().into(), &self.proxy_key()).unwrap();
        let (_sender, mut receiver) = endpoint.connect(ReplicaId(replica as u16)).await.ok()?;
        let Ok(Response::View(view)) = receiver.recv().await else { return None };
        Some(view)
    }

    /// Waits until all live replicas are at one position, and returns it.
    pub async fn settle(&self) -> u64 {
        let mut settled = None;
        wait_until("the live replicas are at one position", async || {
            let failed =
                |replica: &usize| self.output().contains(&format!("agent {replica} failed: "));
            let gone = |replica: &usize| {
                !processes::is_running(self.manifest.replicas[*replica].agent_pid)
            };
            assert!(!self.live().iter().any(|it| failed(it) && gone(it)), "an agent has failed");
            let mut positions = BTreeSet::new();
            for replica in self.live() {
                positions.insert(self.view(replica).await.map(|view| view.position.0));
            }
            settled = positions.pop_first().flatten();
            settled.is_some() && positions.is_empty()
        })
        .await;
        settled.unwrap()
    }

    /// Checks that `sql` gives `expected` on each live replica's own server.
    pub async fn assert_everywhere(&self, sql: &str, expected: &[&str]) {
        self.settle().await;
        for replica in self.live() {
            assert_eq!(self.direct(replica).rows(sql).await, expected, "replica {replica}: {sql}");
        }
    }

    /// Checks that all live replicas hold the same roles, schemas and rows, and returns those.
    pub async fn assert_identical(&self) -> Contents {
        self.settle().await;
        let live = self.live();
        let first = Contents::of(&self.direct(live[0])).await;
        // Versions print a schema differently, so between them only the audit can compare it.
        let version =
            |id| fs::read(self.replica_directory(id).join("postgres/PG_VERSION")).unwrap();
        for &other in live[1..].iter().filter(|other| version(**other) == version(live[0])) {
            let differences = first.differences(&Contents::of(&self.direct(other)).await);
            assert!(differences.is_empty(), "replicas {} and {other}: {differences:#?}", live[0]);
        }
        if self.killed.is_empty() {
            self.assert_audit_passes().await;
        }
        first
    }

    fn dev(&mut self) -> &mut Child {
        self.dev.as_mut().expect("the cluster is not running")
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            print_tail("pgbft dev", &self.output());
            let replicas = 0..self.replicas;
            let names = replicas.flat_map(|id| [format!("agent-{id}"), format!("postgres-{id}")]);
            for name in ["proxy".to_owned()].into_iter().chain(names) {
                print_tail(&name, &self.log(&name));
            }
        }
        let Some(mut dev) = self.dev.take() else { return };
        let start = Instant::now();
        if matches!(dev.try_wait(), Ok(None)) {
            processes::signal(dev.id(), Signal::SIGINT);
        }
        while matches!(dev.try_wait(), Ok(None)) && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(10));
        }
        let _ = dev.kill();
        let _ = dev.wait();
    }
}

fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub(crate) fn print_tail(name: &str, log: &str) {
    let lines: Vec<_> = log.lines().collect();
    eprintln!("---- {name}\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
}
