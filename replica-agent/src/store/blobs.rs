//! COPY data and write sets too long for a batch, each in a file named by its digest.

use std::{
    io,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use pgbft_frames::Spool;
use pgbft_protocol::{Blob, Digest, Position};

use super::{Batches, blocking, write_durably};

/// A blob is stored, or found to be there, before the batch that names it. It is safe for this long.
const FRESH: Duration = Duration::from_secs(10);
/// And for this long if no batch has named it yet.
const ORPHAN_AGE_MAX: Duration = Duration::from_secs(6 * 3600);

#[derive(Clone)]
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
            (_, Ok(content)) => {
                if let Spool::File(file, _) = &content {
                    let _ = file.set_modified(SystemTime::now());
                }
                Self::name(content).await.is_ok_and(|found| found == *blob)
            }
            (_, Err(_)) => false,
        }
    }

    /// Frees the blobs that no batch after `horizon` needs, and returns their digests. It blocks.
    pub fn trim(&self, batches: &Batches, horizon: Position) -> io::Result<Vec<Digest>> {
        let (files, mut freed) = (Vec::from_iter(self.0.read_dir()?.flatten()), Vec::new());
        let uses = if files.is_empty() { Default::default() } else { batches.uses()? };
        for file in files {
            let mut digest = Digest::default();
            let _ = hex::decode_to_slice(file.file_name().as_encoded_bytes(), &mut digest.0);
            let age_max = match uses.get(&digest) {
                Some(last) if *last > horizon => continue,
                Some(_) => FRESH,
                None => ORPHAN_AGE_MAX,
            };
            let modified = file.metadata().and_then(|file| file.modified());
            if modified.is_ok_and(|at| at.elapsed().is_ok_and(|age| age > age_max)) {
                std::fs::remove_file(file.path())?;
                freed.push(digest);
            }
        }
        Ok(freed)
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
