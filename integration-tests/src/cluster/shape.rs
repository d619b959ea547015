//! The kinds of cluster that tests can ask for.

use std::path::PathBuf;

use pgbft::postgres::Installation;

use super::{Cluster, Setup};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Bft,
    Omnipaxos,
    Detect,
    /// BFT, on the usual PostgreSQL and on a newer one in turn.
    Mixed,
}

impl Shape {
    /// The one in `PGBFT_TEST_PROFILE`, for the tests that `scripts/test-profiles` runs.
    pub fn chosen() -> Self {
        match std::env::var("PGBFT_TEST_PROFILE").as_deref() {
            Err(_) | Ok("bft") => Self::Bft,
            Ok("omnipaxos") => Self::Omnipaxos,
            Ok("detect") => Self::Detect,
            Ok("mixed") => Self::Mixed,
            Ok(other) => {
                panic!("PGBFT_TEST_PROFILE is bft, omnipaxos, detect or mixed, not {other}")
            }
        }
    }

    pub async fn start(self) -> Cluster {
        let (replicas, option) = match self {
            Self::Bft => return Cluster::start().await,
            Self::Omnipaxos => (3, "--profile=omnipaxos".into()),
            Self::Detect => (2, "--profile=detect".into()),
            Self::Mixed => {
                let (old, new) = (crate::database::POSTGRES.bin(), newer_postgres());
                (4, format!("--pg-bin={},{}", old.display(), new.display()))
            }
        };
        Cluster::start_with(Setup { replicas, arguments: vec![option], ..Setup::default() }).await
    }
}

/// `scripts/test` installs it.
pub fn newer_postgres() -> PathBuf {
    let given = std::env::var_os("PGBFT_TEST_NEWER_PG_BIN").map(PathBuf::from);
    let found = Installation::find(given.as_deref(), given.is_none().then_some(18));
    found.expect("set PGBFT_TEST_NEWER_PG_BIN to PostgreSQL 18's programs").bin().into()
}

impl Cluster {
    /// Starts a stopped cluster, whose replicas take turns at `programs`. `None` is the usual ones.
    pub async fn resume_on(&mut self, programs: &[Option<PathBuf>]) {
        let usual = crate::database::POSTGRES.bin();
        let text = |bin: &Option<PathBuf>| bin.as_deref().unwrap_or(usual).display().to_string();
        self.arguments.retain(|argument| !argument.starts_with("--pg-bin="));
        self.arguments
            .push(format!("--pg-bin={}", Vec::from_iter(programs.iter().map(text)).join(",")));
        self.resume().await;
    }

    /// Takes all data from a replica, whose processes it kills.
    pub async fn wipe(&self, replica: usize) {
        let processes = self.agent(replica).and(self.server(replica));
        processes.signal(nix::sys::signal::Signal::SIGKILL);
        processes.wait_until_dead().await;
        for directory in ["agent", "postgres"] {
            std::fs::remove_dir_all(self.replica_directory(replica).join(directory)).unwrap();
        }
    }

    pub fn size(&self) -> usize {
        self.replicas
    }

    pub async fn assert_healthy(&self) {
        assert_eq!(self.states().await, vec!["healthy"; self.replicas]);
    }

    /// Runs `pgbft` on this cluster.
    pub async fn pgbft(&self, subcommand: &str, arguments: &[&str]) -> crate::Output {
        let mut command = self.command(subcommand);
        command.args(arguments);
        crate::run(command, b"").await
    }
}
