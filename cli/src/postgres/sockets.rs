//! The private Unix sockets of the PostgreSQL servers that pgbft runs.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use pgbft_protocol::ReplicaId;
use tempfile::TempPath;

use super::Account;
use crate::files;

/// A socket's path has at most 103 bytes on macOS, and PostgreSQL adds "/.s.PGSQL.5432".
const PATH_BYTES_MAX: usize = 88;

pub struct Sockets {
    /// Short, and safe without quotes in a URL, a setting and a shell.
    pub path: PathBuf,
    /// A link to the real directory, where that one's path will not do.
    _alias: Option<TempPath>,
}

impl Sockets {
    pub fn prepare(directory: &Path, account: Account) -> Result<Self> {
        // The outer directory stays ours, so that no other process of PostgreSQL's user gets in.
        let real = directory.join("pg");
        files::create_private_directory(&real)?;
        fs::set_permissions(directory, fs::Permissions::from_mode(0o700))?;
        account.give(&real)?;
        if is_plain(&real) {
            return Ok(Self { path: real, _alias: None });
        }
        let temporary = Some(std::env::temp_dir()).filter(|t| is_plain(&t.join("pgbft-XXXXXX")));
        let alias = tempfile::Builder::new()
            .prefix("pgbft-")
            .make_in(temporary.unwrap_or("/tmp".into()), |alias| symlink(&real, alias))
            .context("cannot make a link in /tmp; choose a short, plain path with --dir")?
            .into_temp_path();
        Ok(Self { path: alias.to_path_buf(), _alias: Some(alias) })
    }

    /// The number in the name of a replica's socket. Nothing listens on that TCP port.
    pub fn port(id: ReplicaId) -> u16 {
        5432 + id.0
    }

    pub fn url(&self, id: ReplicaId) -> String {
        let (host, port) = (self.path.display(), Self::port(id));
        format!("postgresql:///postgres?host={host}&port={port}&user=postgres")
    }
}

fn is_plain(path: &Path) -> bool {
    let bytes = path.as_os_str().as_encoded_bytes();
    path.is_absolute()
        && bytes.len() <= PATH_BYTES_MAX
        && bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte))
}
