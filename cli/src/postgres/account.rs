//! The user who runs PostgreSQL, which refuses to run as root.
//!
//! That user usually cannot enter the directories above root's data, and must not be let in. So a
//! server inherits an open descriptor of each directory that it needs, and is given the path
//! `/proc/self/fd/N`, which leads there without passing through the parents.

use std::{
    fs::File,
    io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{fs::lchown, process::CommandExt},
    },
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use nix::unistd::{User, dup, geteuid};

#[derive(Clone, Copy)]
pub enum Account {
    Ours,
    Other { uid: u32, gid: u32 },
}

/// A directory as a server sees it. Keep it until the server has been spawned.
pub struct Reachable {
    pub path: PathBuf,
    _inherited: Option<OwnedFd>,
}

impl Account {
    pub fn find() -> Result<Self> {
        if !geteuid().is_root() {
            return Ok(Self::Ours);
        }
        ensure!(
            Path::new("/proc/self/fd").is_dir(),
            "PostgreSQL cannot run as root here; run pgbft as an ordinary user"
        );
        let user =
            ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok()?);
        let user = user.context("PostgreSQL cannot run as root; add a user named postgres")?;
        Ok(Self::Other { uid: user.uid.as_raw(), gid: user.gid.as_raw() })
    }

    pub fn runs(self, command: &mut Command) {
        if let Self::Other { uid, gid } = self {
            command.uid(uid).gid(gid);
        }
    }

    pub fn give(self, path: &Path) -> io::Result<()> {
        match self {
            Self::Ours => Ok(()),
            Self::Other { uid, gid } => lchown(path, Some(uid), Some(gid)),
        }
    }

    pub fn reach(self, directory: &Path) -> Result<Reachable> {
        let opened = File::open(directory).with_context(|| format!("cannot open {directory:?}"))?;
        if let Self::Ours = self {
            return Ok(Reachable { path: directory.to_owned(), _inherited: None });
        }
        // Unlike the original, a duplicate stays open across exec.
        let inherited = dup(opened)?;
        let path = format!("/proc/self/fd/{}", inherited.as_raw_fd()).into();
        Ok(Reachable { path, _inherited: Some(inherited) })
    }
}
