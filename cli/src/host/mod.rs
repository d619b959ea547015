//! The directory of one agent or proxy: its key, its copy of the cluster file, and its state.

mod agreed;
mod target;

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use pgbft_agent::ledger::revisions;
use pgbft_protocol::{Cluster, ClusterId, Revision, SecretKey};

pub use self::{agreed::keep_agreed, target::Target};
use crate::files;

const DIRECTORY_DEFAULT: &str = "/var/lib/pgbft";

#[derive(Clone, clap::Args)]
pub struct Host {
    /// The directory of this agent or proxy [default: /var/lib/pgbft]
    #[arg(long, env = "PGBFT_DIR")]
    dir: Option<PathBuf>,
    /// The cluster file [default: DIR/cluster.toml]
    #[arg(long, value_name = "FILE", env = "PGBFT_CLUSTER")]
    cluster: Option<PathBuf>,
    /// The private key, which says which replica or proxy this is [default: DIR/key]
    #[arg(long, value_name = "FILE", env = "PGBFT_KEY")]
    key: Option<PathBuf>,
    /// Where an agent keeps its own state [default: DIR/agent]
    #[arg(long, value_name = "DIR", env = "PGBFT_STATE_DIR", hide_short_help = true)]
    state_dir: Option<PathBuf>,
    /// Where a proxy keeps what is too large for memory [default: DIR/spool]
    #[arg(long, value_name = "DIR", env = "PGBFT_SPOOL_DIR", hide_short_help = true)]
    spool_dir: Option<PathBuf>,
}

/// A key, and the latest revision of the cluster that its host knows of, which lists it.
pub struct Member {
    pub cluster: Arc<Cluster>,
    pub key: SecretKey,
}

impl Host {
    pub fn directory(&self) -> &Path {
        self.dir.as_deref().unwrap_or(Path::new(DIRECTORY_DEFAULT))
    }

    fn chosen(&self, path: &Option<PathBuf>, default: &str) -> PathBuf {
        path.clone().unwrap_or_else(|| self.directory().join(default))
    }

    pub fn cluster_file(&self) -> PathBuf {
        self.chosen(&self.cluster, "cluster.toml")
    }

    pub fn key_file(&self) -> PathBuf {
        self.chosen(&self.key, "key")
    }

    /// It is used as soon as the cluster lists it.
    pub fn next_key_file(&self) -> PathBuf {
        self.key_file().with_added_extension("next")
    }

    pub fn state(&self) -> PathBuf {
        self.chosen(&self.state_dir, "agent")
    }

    pub fn spool(&self) -> PathBuf {
        self.chosen(&self.spool_dir, "spool")
    }

    /// A running agent holds this.
    pub fn agent_lock(&self) -> PathBuf {
        self.state().join("lock")
    }

    /// Root would leave files there that the owner cannot read.
    pub fn check_owner(&self) -> Result<()> {
        let key = self.key_file();
        let owner = key.metadata().or_else(|_| self.directory().metadata()).map(|it| it.uid());
        let Some(owner) = owner.ok().filter(|uid| *uid != 0 && nix::unistd::geteuid().is_root())
        else {
            return Ok(());
        };
        let user = nix::unistd::User::from_uid(owner.into()).ok().flatten();
        let name = user.map_or_else(|| format!("'#{owner}'"), |user| user.name);
        bail!("{key:?} is for the user {name}; run this with \"sudo -u {name}\"")
    }

    /// The revisions of `cluster` that this host has seen in force. Files that cannot be read are
    /// passed over.
    pub fn revisions(&self, cluster: ClusterId) -> Vec<Revision> {
        let (state, spool) = (self.state(), self.spool());
        let mut all = [revisions::all(&state, cluster), revisions::all(&spool, cluster)].concat();
        all.extend(agreed::stored(&spool, cluster).map(Revision::undated));
        all
    }

    /// Changes nothing, and fails if the state is another cluster's or a newer pgbft's.
    pub fn member(&self) -> Result<Member> {
        let (key_file, path) = (self.key_file(), self.cluster_file());
        let is_missing = |path: &Path| path.try_exists().is_ok_and(|exists| !exists);
        ensure!(
            !is_missing(&key_file),
            "there is no key {key_file:?}; make one with \"pgbft init\", or name its directory with \
             --dir"
        );
        ensure!(!is_missing(&path), "there is no cluster file {path:?}; put a copy of it there");
        let file = Arc::new(files::read_cluster(&path)?);
        let mut cluster = file.clone();
        // Where only one kind of state is named, the default place of the other is someone else's.
        if self.state_dir.is_some() || self.spool_dir.is_none() {
            cluster = pgbft_agent::newest_cluster(&self.state(), cluster)?;
        }
        if self.spool_dir.is_some() || self.state_dir.is_none() {
            cluster = agreed::newest(&self.spool(), cluster)?;
        }
        if let Some(edit) =
            cluster.differences(&file).first().filter(|_| cluster.revision == file.revision)
        {
            complain!(
                "{path:?} is not revision {} as it was agreed ({edit}); edits take effect only \
                 through \"pgbft cluster consent\"",
                file.revision
            );
        }
        let (own, next) = (files::read_key(&key_file)?, self.next_key()?);
        let next = next.filter(|next| cluster.lists(next.public()));
        if next.is_some() && Arc::ptr_eq(&cluster, &file) {
            complain!(
                "using the new key, which {path:?} lists; unless that revision is in force, put the \
                 earlier file back"
            );
        }
        let key = next.unwrap_or(own);
        ensure!(
            cluster.lists(key.public()),
            "revision {} of the cluster file {path:?} lists no replica and no proxy with the key in \
             {key_file:?}; it was replaced or revoked, or has yet to be added",
            cluster.revision
        );
        Ok(Member { cluster, key })
    }

    pub fn next_key(&self) -> Result<Option<SecretKey>> {
        let path = self.next_key_file();
        path.exists().then(|| files::read_key(&path)).transpose()
    }

    /// Puts the next key in the old one's place, if `in_force` lists it.
    pub fn retire_old_key(&self, in_force: &Cluster) -> Result<()> {
        if self.next_key()?.is_some_and(|next| in_force.lists(next.public())) {
            let path = self.key_file();
            std::fs::rename(self.next_key_file(), &path)
                .with_context(|| format!("cannot replace {path:?}"))?;
        }
        Ok(())
    }
}
