//! COPY data and write sets too long for a batch, each in a file named by its digest.

use std::{
    io,
    path::{Path, PathBuf},
};

use pgbft_frames::Spool;
use pgbft_protocol::{Blob, Digest};

use super::{blocking, write_durably};

pub struct Blobs(PathBuf);

impl Blobs {
    pub fn open(directory: &Path) -> io::Result<Self> {
        std::fs::create_dir_all(directory)?;
        Ok(Self(directory.into()))
    }

    pub fn read(&self, digest: Digest) -> io::Result<Spool> {
        Spool::open(&self.0.join(digest.to_hex()))
    }

    pub fn get(&self, blob: &Blob) -> io::Result<Spool> {
        match blob {
            Blob::Inline(bytes) => Ok(Spool::Memory(bytes.clone())),
            Blob::Stored { digest, .. } => self.read(*digest),
        }
    }

    /// Whether `blob` is here and undamaged.
    pub async fn has(&self, blob: &Blob) -> bool {
        match (blob, self.get(blob)) {
            (Blob::Inline(_), _) => true,
            (_, Ok(content)) => Self::name(content).await.is_ok_and(|found| found == *blob),
            (_, Err(_)) => false,
        }
    }

    /// How a record or a batch names `content`.
    pub async fn name(content: Spool) -> io::Result<Blob> {
        match content {
            Spool::Memory(_) => content.blob(),
            Spool::File(..) => blocking(move || content.blob()).await,
        }
    }

    /// Stores `content` durably, unless it is short enough to travel inline.
    pub async fn put(&self, content: Spool) -> io::Result<Blob> {
        let blob = Self::name(content.clone()).await?;
        if let Blob::Stored { digest, .. } = &blob {
            let path = self.0.join(digest.to_hex());
            blocking(move || write_durably(&path, content)).await?;
        }
        Ok(blob)
    }
}
