//! Finding PostgreSQL's programs.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, bail};
use pgbft_protocol::MAJOR_VERSION_MIN;

use super::Account;

/// Where packages put each version: a parent, and how the names of its children start.
const USUAL_PLACES: &[(&str, &str)] = &[
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/usr/lib", "postgresql"),
    ("/usr/local", "pgsql"),
    ("/opt/homebrew/opt", "postgresql"),
    ("/usr/local/opt", "postgresql"),
    ("/Applications/Postgres.app/Contents/Versions", ""),
];

/// One version of PostgreSQL, and the user who runs its servers.
#[derive(Clone)]
pub struct Installation {
    bin: PathBuf,
    pub(crate) version: u32,
    pub(crate) account: Account,
}

impl Installation {
    /// Looks in `chosen` alone if there is one, or else on PATH and then in the usual places.
    /// Existing data needs the major version that made it, which is `needed`.
    pub fn find(chosen: Option<&Path>, needed: Option<u32>) -> Result<Self> {
        let places = match chosen {
            Some(bin) => vec![bin.to_owned()],
            None => env::split_paths(&env::var_os("PATH").unwrap_or_default())
                .chain(usual_places())
                .collect(),
        };
        let mut unfit = None;
        for bin in places.iter().filter_map(|bin| bin.canonicalize().ok()) {
            let Some(version) = server_version(&bin) else { continue };
            if needed.map_or(version >= MAJOR_VERSION_MIN, |needed| version == needed) {
                return Ok(Self { bin, version, account: Account::find()? });
            }
            unfit.get_or_insert(format!("{bin:?} has version {version}"));
        }
        let wanted = match needed {
            Some(needed) => format!("PostgreSQL {needed}, which made this cluster's data,"),
            None => format!("PostgreSQL {MAJOR_VERSION_MIN} or later"),
        };
        let seen = unfit.or(chosen.map(|bin| format!("{bin:?} lacks postgres or initdb")));
        bail!(
            "{wanted} was not found{}; install its server (\"apt install postgresql\"), or name \
             its bin directory with --pg-bin",
            seen.map(|seen| format!(" ({seen})")).unwrap_or_default()
        )
    }

    pub fn bin(&self) -> &Path {
        &self.bin
    }

    /// A client program such as psql, which ignores the user's `PG*` settings.
    pub fn client(&self, name: &str) -> Command {
        let beside = self.bin.join(name);
        let mut command = Command::new(if beside.exists() { beside } else { name.into() });
        let kept = ["PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"];
        let kept = kept.into_iter().filter_map(|name| Some((name, env::var_os(name)?)));
        command.env_clear().envs(kept).env("LC_ALL", "C").env("TZ", "UTC");
        command
    }

    /// A program that touches a data directory.
    pub(crate) fn server(&self, name: &str) -> Command {
        let mut command = self.client(name);
        self.account.runs(command.current_dir("/"));
        command
    }
}

/// Newest first within each parent.
fn usual_places() -> impl Iterator<Item = PathBuf> {
    USUAL_PLACES.iter().flat_map(|(parent, prefix)| {
        let children = Path::new(parent).read_dir().into_iter().flatten().flatten();
        let matching = children.filter(|c| c.file_name().to_string_lossy().starts_with(prefix));
        let mut places: Vec<_> = matching.map(|child| child.path().join("bin")).collect();
        places.sort_by(|a, b| b.cmp(a));
        places
    })
}

fn server_version(bin: &Path) -> Option<u32> {
    if !bin.join("initdb").is_file() {
        return None;
    }
    let output = Command::new(bin.join("postgres")).arg("--version").output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    text.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse().ok()
}
