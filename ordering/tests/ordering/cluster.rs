//! Replicas in one process, and what each has delivered.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::PathBuf,
    sync::atomic::{AtomicU8, Ordering},
    time::Duration,
};

use bytes::Bytes;
use commonware_codec::DecodeExt;
use commonware_cryptography::{Signer, ed25519::PrivateKey};
use pgbft_ordering::{Config, Delivery, Height, Log, Member, Running, simplex};
use tempfile::TempDir;
use tokio::time::timeout;

/// Only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn secret_key(id: usize) -> [u8; 32] {
    [id as u8 + 1; 32]
}

pub fn public_key(id: usize) -> [u8; 32] {
    let key = PrivateKey::decode(secret_key(id).to_vec()).unwrap().public_key();
    key.as_ref().try_into().unwrap()
}

/// A loopback address of its own, so that nothing else takes the port while its replica is down.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU8 = AtomicU8::new(2);
    let [.., high, low] = std::process::id().to_be_bytes();
    let ip = Ipv4Addr::new(127, high, low, NEXT.fetch_add(1, Ordering::Relaxed));
    TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap()
}

pub async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, wait).await.unwrap_or_else(|_| panic!("never happened: {what}"));
}

pub struct Cluster {
    running: Vec<Option<Running>>,
    pub members: Vec<Member>,
    pub delivered: Vec<Vec<Delivery>>,
    directory: TempDir,
    pub engine: fn(Config) -> Result<Running, pgbft_ordering::Error>,
}

impl Cluster {
    pub fn stopped(count: usize) -> Self {
        let filter = tracing_subscriber::EnvFilter::from_default_env();
        let _ = tracing_subscriber::fmt().with_env_filter(filter).try_init();
        let member = |id| Member { public_key: public_key(id), address: free_address() };
        Self {
            running: (0..count).map(|_| None).collect(),
            members: (0..count).map(member).collect(),
            delivered: vec![Vec::new(); count],
            directory: TempDir::new().unwrap(),
            engine: simplex::start,
        }
    }

    pub fn started(count: usize) -> Self {
        let mut cluster = Self::stopped(count);
        (0..count).for_each(|id| cluster.start(id));
        cluster
    }

    /// The replicas in the order in which they lead.
    pub fn leaders(&self) -> Vec<usize> {
        let mut ids: Vec<usize> = (0..self.members.len()).collect();
        ids.sort_by_key(|&id| self.members[id].public_key);
        ids.rotate_left(1);
        ids
    }

    pub fn directory(&self, id: usize) -> PathBuf {
        self.directory.path().join(id.to_string())
    }

    /// Resumes after what the replica has delivered.
    pub fn config(&self, id: usize) -> Config {
        Config {
            cluster_id: [7; 32],
            members: self.members.clone(),
            me: id,
            secret_key: secret_key(id),
            listen: self.members[id].address,
            directory: self.directory(id),
            deliver_after: self.delivered[id].last().map_or(Height(0), |last| last.height),
        }
    }

    pub fn start(&mut self, id: usize) {
        self.start_with(id, self.config(id));
    }

    pub fn start_with(&mut self, id: usize, config: Config) {
        self.running[id] = Some((self.engine)(config).unwrap());
    }

    /// Stopping writes nothing, so this leaves the files as `kill -9` would.
    pub fn stop(&mut self, id: usize) {
        self.running[id].take().unwrap().log.stop();
    }

    pub fn stop_all(&mut self) {
        let running = self.running.iter_mut().filter_map(Option::take);
        std::thread::scope(|scope| {
            for Running { log, .. } in running {
                scope.spawn(move || log.stop());
            }
        });
    }

    pub fn log(&self, id: usize) -> &dyn Log {
        self.running[id].as_ref().unwrap().log.as_ref()
    }

    pub fn submit(&self, id: usize, entry: impl Into<Bytes>) -> Bytes {
        let entry = entry.into();
        self.log(id).submit(entry.clone()).unwrap();
        entry
    }

    pub fn entries(&self, id: usize) -> Vec<Bytes> {
        self.delivered[id].iter().flat_map(|delivery| delivery.entries.clone()).collect()
    }

    /// Takes one delivery, and holds it against everything delivered anywhere so far.
    pub async fn receive(&mut self, id: usize) {
        let next = self.running[id].as_mut().unwrap().deliveries.recv();
        let delivery = timeout(PATIENCE, next).await.expect("no delivery").expect("log stopped");
        let position = self.delivered[id].len();
        assert!(!delivery.entries.is_empty());
        assert!(self.delivered[id].last().is_none_or(|last| last.height < delivery.height));
        for other in self.delivered.iter().filter_map(|other| other.get(position)) {
            assert!(*other == delivery, "replica {id} diverged at {:?}", delivery.height);
        }
        self.delivered[id].push(delivery);
    }

    pub async fn wait_at(&mut self, id: usize, entry: &Bytes) {
        while !self.delivered[id].iter().rev().any(|delivery| delivery.entries.contains(entry)) {
            self.receive(id).await;
        }
    }

    /// Waits until every running replica has delivered `entry`.
    pub async fn wait(&mut self, entry: &Bytes) {
        for id in 0..self.members.len() {
            if self.running[id].is_some() {
                self.wait_at(id, entry).await;
            }
        }
    }

    pub async fn order(&mut self, id: usize, entry: impl Into<Bytes>) -> Bytes {
        let entry = self.submit(id, entry);
        self.wait(&entry).await;
        entry
    }
}
