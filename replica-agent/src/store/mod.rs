//! What the agent keeps on disk, beside the log's own files. `docs/storage.md` has the formats.

mod batches;
mod blobs;
mod checkpoint;
mod retention;
pub mod revisions;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

pub use batches::Batches;
pub use blobs::Blobs;
pub use checkpoint::{Checkpoint, Mark};
use pgbft_frames::Spool;
use pgbft_protocol::{CHUNK_BYTES, encode};
pub use retention::{Milestone, Retention};

/// Writes a file that, after any crash, is either whole or absent.
pub fn write_durably(path: &Path, mut content: Spool) -> io::Result<()> {
    let directory = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    while let Some(chunk) = content.next(CHUNK_BYTES)? {
        file.write_all(&chunk)?;
    }
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(directory)?.sync_all()
}

#[derive(Debug, thiserror::Error)]
#[error("{} is damaged; run \"pgbft repair\" for this replica", .0.display())]
pub struct Damaged(pub std::path::PathBuf);

/// Writes a version, `value` and a checksum.
pub fn write_sealed(path: &Path, format: u8, value: &impl borsh::BorshSerialize) -> io::Result<()> {
    let mut bytes = encode(&(format, value));
    bytes.extend_from_slice(blake3::hash(&bytes).as_bytes());
    write_durably(path, Spool::Memory(bytes.into()))
}

/// The version and the value's bytes; `None` if there is no such file.
pub fn read_sealed(path: &Path, format_max: u8) -> anyhow::Result<Option<(u8, Vec<u8>)>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => anyhow::Context::with_context(read, || format!("cannot read {}", path.display()))?,
    };
    match bytes.split_last_chunk::<32>().filter(|(body, sum)| blake3::hash(body) == **sum) {
        Some(([format, body @ ..], _)) if *format <= format_max => Ok(Some((*format, body.into()))),
        Some(_) => {
            anyhow::bail!("{} was written by a newer pgbft; upgrade this one", path.display())
        }
        None => Err(Damaged(path.into()).into()),
    }
}

/// Removes all but the `count` entries of `directory` whose names sort last.
pub fn keep_newest(directory: &Path, count: usize) -> io::Result<()> {
    let mut paths: Vec<_> = directory.read_dir()?.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    let remove = |path| fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
    paths.iter().rev().skip(count).try_for_each(remove)
}

/// Runs file work off the runtime's thread.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}
