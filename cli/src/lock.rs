//! Files whose locks show that a directory is in use.

use std::{
    fs::{File, TryLockError},
    io,
    os::unix::fs::OpenOptionsExt,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};

/// Longer than [`is_held`] holds a lock when it looks at it.
pub const PROBE_TIME_MAX: Duration = Duration::from_millis(200);
const ORPHAN_TIME_MAX: Duration = Duration::from_secs(60);

pub fn open(path: &Path) -> Result<File> {
    match File::options().create(true).read(true).append(true).mode(0o600).open(path) {
        Ok(file) => Ok(file),
        Err(error) => bail!("cannot write {path:?}: {error}; choose another directory with --dir"),
    }
}

pub async fn take_within(file: &File, patience: Duration) -> Result<bool> {
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::WouldBlock) if start.elapsed() > patience => return Ok(false),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(10)).await,
            Err(TryLockError::Error(error)) => return Err(error).context("cannot lock a file"),
        }
    }
}

pub fn is_held(path: &Path) -> io::Result<bool> {
    match File::open(path) {
        Ok(lock) => Ok(matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// Every child inherits this lock, so it is free only once all of an earlier run's have ended.
pub async fn for_children(directory: &Path) -> Result<File> {
    let children = open(&directory.join("children.lock"))?;
    ensure!(
        take_within(&children, ORPHAN_TIME_MAX).await?,
        "processes of an earlier run still use {directory:?}; end those that have its \
         children.lock open (\"fuser\" lists them)"
    );
    Ok(children)
}
