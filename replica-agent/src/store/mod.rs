//! What the agent keeps on disk, beside the log's own files. `docs/storage.md` has the formats.

mod batches;
mod blobs;
mod checkpoint;
#[cfg(test)]
mod tests;

use std::{
    fs::File,
    io::{self, Write},
    path::Path,
};

pub use batches::Batches;
pub use blobs::Blobs;
pub use checkpoint::{Checkpoint, Mark};
use pgbft_frames::Spool;
use pgbft_protocol::CHUNK_BYTES;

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

/// Runs file work off the runtime's thread.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}
