//! Making data directories.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use super::{Account, Installation};
use crate::{files, process::Process};

/// In order of preference. All sort text by code point; the last knows the case of ASCII only.
const LOCALES: &[&[&str]] =
    &[&["--locale=C.UTF-8"], &["--locale=C", "--lc-ctype=en_US.UTF-8"], &["--locale=C"]];

/// The major version of PostgreSQL that made `data`.
pub fn data_version(data: &Path) -> Option<u32> {
    files::read_text(&data.join("PG_VERSION")).ok()?.trim().parse().ok()
}

/// Makes each of `directories` a new, durable data directory. initdb fills the first, and the
/// rest are copies, which is quicker. Every program that runs holds `lock` open.
pub async fn create_data_directories(
    postgres: &Installation,
    directories: &[PathBuf],
    log: &Path,
    lock: &File,
) -> Result<()> {
    let Some((first, rest)) = directories.split_first() else { return Ok(()) };
    let initdb = |data: &Path, arguments: &[&str]| {
        let data = postgres.account.reach(data)?;
        let mut command = postgres.server("initdb");
        command.arg("-D").arg(&data.path).args(arguments).stdin(lock.try_clone()?);
        Process::spawn("initdb", command, log, Signal::SIGKILL)
    };

    files::create_private_directory(first)?;
    postgres.account.give(first).with_context(|| format!("cannot change {first:?}'s owner"))?;
    let mut result = Ok(());
    for locale in LOCALES {
        let common = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync"];
        let mut process = initdb(first, &[&common, *locale].concat())?;
        result = process.finish().await;
        if result.is_ok() || !process.output().contains("invalid locale") {
            break;
        }
    }
    result?;

    for data in rest {
        copy(first, data, postgres.account).with_context(|| format!("cannot write {data:?}"))?;
    }
    let syncing = directories.iter().map(|data| initdb(data, &["--sync-only"]));
    for mut process in syncing.collect::<Result<Vec<_>>>()? {
        process.finish().await?;
    }
    Ok(())
}

fn copy(from: &Path, to: &Path, account: Account) -> io::Result<()> {
    let kind = from.symlink_metadata()?.file_type();
    if kind.is_dir() {
        fs::DirBuilder::new().mode(0o700).create(to)?;
        for entry in from.read_dir()? {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(&name), account)?;
        }
    } else if kind.is_file() {
        fs::copy(from, to)?;
    } else {
        return Err(io::Error::other(format!("{from:?} is not a plain file")));
    }
    account.give(to)
}
