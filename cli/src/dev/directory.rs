//! The directory of a local cluster: what is where, and who is using it.

use std::{
    env,
    fs::File,
    io::Write,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pgbft_protocol::ReplicaId;

use super::Manifest;
use crate::{files, lock, postgres::Installation};

/// The text of `dev.lock`, which marks a directory as a local cluster's.
const FORMAT: &str = "pgbft dev directory, format 1";
/// A link, in a replica's directory.
const PROGRAMS: &str = "pg-bin";

#[derive(clap::Args)]
pub struct DirectoryOption {
    /// The cluster's directory [default: ~/.local/share/pgbft/dev]
    #[arg(long, env = "PGBFT_DIR")]
    dir: Option<PathBuf>,
}

impl DirectoryOption {
    pub fn resolve(&self) -> Result<Directory> {
        Directory::choose(self.dir.as_deref())
    }
}

pub struct Directory(pub PathBuf);

/// The right to run the cluster in a directory.
pub struct Claim {
    _dev: File,
    /// Every child inherits this lock, so it is free only once all of them have ended.
    pub children: File,
}

impl Directory {
    pub fn choose(given: Option<&Path>) -> Result<Self> {
        let data_home = || {
            let chosen = env::var_os("XDG_DATA_HOME").map(PathBuf::from);
            chosen.filter(|path| path.is_absolute()).or(Some(env::home_dir()?.join(".local/share")))
        };
        let path = given.map(PathBuf::from).or_else(|| Some(data_home()?.join("pgbft/dev")));
        let path = path.context("this user has no home directory; name a directory with --dir")?;
        Ok(Self(std::path::absolute(path)?))
    }

    pub fn cluster_file(&self) -> PathBuf {
        self.0.join("cluster.toml")
    }

    pub fn dev_json(&self) -> PathBuf {
        self.0.join("dev.json")
    }

    pub fn logs(&self) -> PathBuf {
        self.0.join("logs")
    }

    pub fn log(&self, name: &str) -> PathBuf {
        self.logs().join(format!("{name}.log"))
    }

    pub fn sockets(&self) -> PathBuf {
        self.0.join("sockets")
    }

    pub fn proxy(&self) -> PathBuf {
        self.0.join("proxy")
    }

    pub fn proxy_key(&self) -> PathBuf {
        self.proxy().join("key")
    }

    pub fn replica(&self, id: ReplicaId) -> PathBuf {
        self.0.join(format!("replica-{id}"))
    }

    pub fn replica_key(&self, id: ReplicaId) -> PathBuf {
        self.replica(id).join("key")
    }

    pub fn agent_state(&self, id: ReplicaId) -> PathBuf {
        self.replica(id).join("agent")
    }

    pub fn postgres_data(&self, id: ReplicaId) -> PathBuf {
        self.replica(id).join("postgres")
    }

    /// The programs that the replica's server is to run, as far as that was ever chosen.
    pub fn programs(&self, id: ReplicaId) -> Option<PathBuf> {
        let path = self.replica(id).join(PROGRAMS);
        path.read_link().ok()
    }

    pub fn remember_programs(&self, id: ReplicaId, postgres: &Installation) -> Result<()> {
        let path = self.replica(id).join(PROGRAMS);
        let _ = std::fs::remove_file(&path);
        std::os::unix::fs::symlink(postgres.bin(), &path)
            .with_context(|| format!("cannot write {path:?}"))
    }

    /// Has `pgbft dev` start whichever of the replica's processes is down.
    pub fn revival(&self, id: ReplicaId) -> PathBuf {
        self.replica(id).join("revive")
    }

    /// Fails unless a cluster is up here.
    pub fn running(&self) -> Result<Manifest> {
        let path = &self.0;
        ensure!(
            self.is_in_use()?,
            "no cluster is running in {path:?}; start one with \"pgbft dev\", or name its directory \
             with --dir"
        );
        Manifest::read(self)?
            .with_context(|| format!("the cluster in {path:?} is still starting; try again"))
    }

    fn lock_file(&self) -> PathBuf {
        self.0.join("dev.lock")
    }

    /// Whether a `pgbft dev` has claimed the directory.
    fn is_in_use(&self) -> Result<bool> {
        let held = lock::is_held(&self.lock_file());
        held.map_err(|error| anyhow!("cannot read {:?}: {error}; run this as its owner", self.0))
    }

    /// Takes the directory, making it if need be. One that is refused is left as it was.
    pub async fn claim(&self) -> Result<Claim> {
        let path = &self.0;
        self.check_ours()?;
        let mut dev = lock::open(&self.lock_file())?;
        ensure!(
            lock::take_within(&dev, lock::PROBE_TIME_MAX).await?,
            "{path:?} is in use by another \"pgbft dev\"; stop that one, or choose another \
             directory with --dir"
        );
        match files::read_text(&self.lock_file())?.trim() {
            "" => writeln!(dev, "{FORMAT}").and_then(|()| dev.sync_all())?,
            FORMAT => {}
            _ => bail!(
                "{path:?} was not made by this version of pgbft; upgrade pgbft, or choose \
                 another directory with --dir"
            ),
        }
        let _ = std::fs::remove_file(self.dev_json());
        let children = lock::for_children(path).await?;
        files::create_private_directory(&self.logs())?;
        Ok(Claim { _dev: dev, children })
    }

    fn check_ours(&self) -> Result<()> {
        const ADVICE: &str = "choose another directory with --dir";
        let path = &self.0;
        if let Ok(lock) = self.lock_file().symlink_metadata() {
            let ours = lock.uid() == nix::unistd::geteuid().as_raw();
            ensure!(ours, "{path:?} is another user's cluster; run this as its owner, or {ADVICE}");
            return Ok(());
        }
        let entries = files::create_private_directory(path).and_then(|()| Ok(path.read_dir()?));
        let mut entries = match entries {
            Ok(entries) => entries.flatten().map(|entry| entry.file_name()),
            Err(error) => bail!("cannot use {path:?}: {}; {ADVICE}", error.root_cause()),
        };
        // A fresh disk, a file manager or the shell's redirection leaves these.
        let harmless = |name: &str| {
            ["lost+found", ".DS_Store", "dev.lock"].contains(&name) || name.ends_with(".log")
        };
        if let Some(name) = entries.find(|name| !name.to_str().is_some_and(harmless)) {
            bail!("{path:?} holds {name:?} and is not a pgbft cluster; {ADVICE}, new or empty");
        }
        Ok(())
    }
}
