//! A cluster as operators set one up: a directory and a process for each host, all on loopback.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    net::TcpListener,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::sync::SemaphorePermit;

use crate::{
    Database, Output,
    cluster::{TURNS, print_tail},
    pgbft, processes, run, wait_until,
};

pub const REPLICAS: [&str; 4] = ["db0", "db1", "db2", "db3"];

/// A host is named by its directory. Those whose names begin with `db` are replicas.
pub struct Hosts {
    running: BTreeMap<String, Child>,
    /// The first of three for each host: a proxy's or an agent's, the log's, and the metrics'.
    ports: BTreeMap<String, u16>,
    root: TempDir,
    _turn: SemaphorePermit<'static>,
}

impl Hosts {
    /// Four replicas and the proxy `app`, each with its key and the cluster file. None runs yet.
    pub async fn found() -> Self {
        Self::found_with(&REPLICAS, &[]).await
    }

    /// `options` are those of `pgbft init cluster`.
    pub async fn found_with(replicas: &[&str], options: &[&str]) -> Self {
        let root = tempfile::Builder::new().prefix("pgbft-test-").tempdir().unwrap();
        let (running, ports) = Default::default();
        let mut hosts = Self { running, ports, root, _turn: TURNS.acquire().await.unwrap() };
        let (names, mut command) = ([replicas, &["app"]].concat(), pgbft());
        command.args(["init", "cluster"]).args(options);
        for name in &names {
            let path = hosts.path(&format!("{name}.toml"));
            fs::write(&path, hosts.init(name).await).unwrap();
            command.arg(path);
        }
        let file = run(command, b"").await.success();
        names.iter().for_each(|name| hosts.install(name, &file));
        hosts
    }

    /// Gives `host` new ports, and a key unless it has one. Returns its entry.
    pub async fn init(&mut self, host: &str) -> String {
        let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
        // Below those that `pgbft dev` and outgoing connections take.
        let mut tries = std::iter::repeat_with(|| 3 * rand::random_range(2400..3300_u16));
        let usable = |port: &u16| {
            (*port..port + 3).all(is_free) && !self.ports.values().any(|used| used == port)
        };
        let port = tries.find(usable).unwrap();
        self.ports.insert(host.into(), port);
        let address = format!("127.0.0.1:{port}");
        match host.starts_with("db") {
            true => {
                self.run(host, &["init", "replica", "--name", host, "--address", &address]).await
            }
            false => self.run(host, &["init", "proxy", "--name", host]).await,
        }
        .success()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.path().join(relative)
    }

    pub fn install(&self, host: &str, cluster_file: &str) {
        fs::write(self.path(host).join("cluster.toml"), cluster_file).unwrap();
    }

    pub fn command(&self, host: &str, arguments: &[&str]) -> Command {
        let mut command = pgbft();
        command.args(arguments).env("PGBFT_DIR", self.path(host)).current_dir(&self.root);
        command.env("PGBFT_METRICS_LISTEN", self.metrics_address(host));
        command
    }

    pub fn metrics_address(&self, host: &str) -> String {
        format!("127.0.0.1:{}", self.ports[host] + 2)
    }

    pub async fn run(&self, host: &str, arguments: &[&str]) -> Output {
        run(self.command(host, arguments), b"").await
    }

    pub fn spawn(&mut self, host: &str, options: &[&str]) {
        let listen = format!("--listen=127.0.0.1:{}", self.ports[host]);
        let role = if host.starts_with("db") { vec!["agent"] } else { vec!["proxy", &listen] };
        let mut command = self.command(host, &[&role, options].concat());
        let log = File::create(self.path(&format!("{host}.log"))).unwrap();
        let child = command.stdin(Stdio::null()).stderr(log).spawn().unwrap();
        assert!(self.running.insert(host.into(), child).is_none(), "{host} is already running");
    }

    pub async fn start(&mut self, hosts: &[&str]) {
        hosts.iter().for_each(|host| self.spawn(host, &[]));
        self.wait_until_ready(hosts).await;
    }

    pub async fn wait_until_ready(&mut self, hosts: &[&str]) {
        for host in hosts {
            wait_until(&format!("{host} is ready"), async || {
                assert_eq!(self.child(host).try_wait().unwrap(), None, "{host} ended");
                self.run(host, &["health", "--ready"]).await.code == Some(0)
            })
            .await;
        }
    }

    /// Sends SIGTERM, and checks that it succeeds and leaves nothing behind.
    pub async fn stop(&mut self, host: &str) {
        let pid = self.child(host).id();
        let family = processes::family(pid, None);
        processes::signal(pid, Signal::SIGTERM);
        assert_eq!(self.wait_for_end(host).await, Some(0), "{}", self.log(host));
        assert!(!family.into_iter().any(processes::is_running));
    }

    /// Its exit code.
    pub async fn wait_for_end(&mut self, host: &str) -> Option<i32> {
        let what = format!("{host} ends");
        wait_until(&what, async || self.child(host).try_wait().unwrap().is_some()).await;
        self.running.remove(host).unwrap().wait().unwrap().code()
    }

    /// Of its latest run.
    pub fn log(&self, host: &str) -> String {
        fs::read_to_string(self.path(&format!("{host}.log"))).unwrap_or_default()
    }

    pub fn proxy(&self, host: &str) -> Database {
        Database::at(&format!("postgresql://postgres@127.0.0.1:{}/postgres", self.ports[host]))
    }

    /// A replica's own server.
    pub fn direct(&self, host: &str) -> Database {
        let sockets = self.path(host).join("sockets/pg");
        Database::at(&format!(
            "postgresql:///postgres?host={}&port=5432&user=postgres",
            sockets.display()
        ))
    }

    fn child(&mut self, host: &str) -> &mut Child {
        self.running.get_mut(host).unwrap_or_else(|| panic!("{host} is not running"))
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.ports.keys().for_each(|host| print_tail(host, &self.log(host)));
        }
        for child in self.running.values_mut() {
            if matches!(child.try_wait(), Ok(None)) {
                processes::signal(child.id(), Signal::SIGINT);
            }
        }
        self.running.values_mut().for_each(|child| drop(child.wait()));
    }
}
