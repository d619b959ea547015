//! Bytes of any length, in memory while they are few and in a nameless file after that.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use bytes::{Bytes, BytesMut};
use pgbft_protocol::{BLOB_INLINE_BYTES_MAX, Blob, CHUNK_BYTES};

/// Collects bytes. [`finish`](Self::finish) makes them readable.
pub struct SpoolWriter {
    directory: Arc<Path>,
    file: Option<(File, u64)>,
    tail: BytesMut,
}

impl SpoolWriter {
    pub fn new(directory: Arc<Path>) -> Self {
        Self { directory, file: None, tail: BytesMut::new() }
    }

    pub fn bytes(&self) -> u64 {
        self.file.as_ref().map_or(0, |(_, bytes)| *bytes) + self.tail.len() as u64
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.tail.extend_from_slice(bytes);
        if self.tail.len() > CHUNK_BYTES { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> io::Result<()> {
        let (file, bytes) = match &mut self.file {
            Some(file) => file,
            None => self.file.insert((tempfile::tempfile_in(&self.directory)?, 0)),
        };
        file.write_all(&self.tail)?;
        *bytes += self.tail.len() as u64;
        self.tail = BytesMut::new();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Spool> {
        if self.file.is_some() {
            self.spill()?;
        }
        Ok(match self.file {
            Some((file, bytes)) => Spool::File(Arc::new(file), 0..bytes),
            None => Spool::Memory(self.tail.freeze()),
        })
    }
}

/// Cheap to clone; each clone is read on its own.
#[derive(Clone, Debug)]
pub enum Spool {
    Memory(Bytes),
    File(Arc<File>, std::ops::Range<u64>),
}

impl Default for Spool {
    fn default() -> Self {
        Self::Memory(Bytes::new())
    }
}

impl Spool {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let bytes = file.metadata()?.len();
        Ok(Self::File(Arc::new(file), 0..bytes))
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }

    /// Takes off the first `bytes` bytes, or all if there are fewer.
    pub fn split_to(&mut self, bytes: u64) -> Self {
        let bytes = bytes.min(self.bytes());
        match self {
            Self::Memory(all) => Self::Memory(all.split_to(bytes as usize)),
            Self::File(file, range) => {
                range.start += bytes;
                Self::File(file.clone(), range.start - bytes..range.start)
            }
        }
    }

    /// Takes off and reads up to `bytes_max` bytes; `None` at the end.
    pub fn next(&mut self, bytes_max: usize) -> io::Result<Option<Bytes>> {
        let chunk = match self.split_to(bytes_max as u64) {
            Self::Memory(bytes) => bytes,
            Self::File(file, range) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                file.read_exact_at(&mut bytes, range.start)?;
                bytes.into()
            }
        };
        Ok((!chunk.is_empty()).then_some(chunk))
    }

    /// The one way in which a record or a batch names these bytes.
    pub fn blob(&self) -> io::Result<Blob> {
        let (mut rest, bytes) = (self.clone(), self.bytes());
        if bytes <= BLOB_INLINE_BYTES_MAX as u64 {
            return Ok(Blob::Inline(rest.next(BLOB_INLINE_BYTES_MAX)?.unwrap_or_default()));
        }
        let mut hasher = blake3::Hasher::new();
        while let Some(chunk) = rest.next(CHUNK_BYTES)? {
            hasher.update(&chunk);
        }
        Ok(Blob::Stored { digest: hasher.finalize().into(), bytes })
    }
}
