//! Batches, appended to one file for each range of positions.
//!
//! A certificate names a batch that n−f replicas stored, so these files and the log are the durable
//! copy of every commit. An entry is a version, a length, the batch's digest, a checksum of those,
//! and the batch. A batch checks itself: its header names the digest of each transaction.

use std::{
    collections::HashMap,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use pgbft_protocol::{Batch, Digest, FORMAT_VERSION, Position, encode};

use super::blocking;

const SEGMENT_POSITIONS: u64 = 4096;
const SEGMENTS_OPEN_MAX: usize = 4;
const PREFIX_BYTES: usize = 1 + 4 + 32 + 4;
/// Files grow by this many zeros at a time, so that most syncs change no file size.
const GROWTH_BYTES: usize = 256 << 10;

pub struct Batches {
    directory: PathBuf,
    /// The most recently used last.
    open: Mutex<Vec<Segment>>,
}

struct Segment {
    number: u64,
    file: File,
    /// The offset and length of each batch.
    index: HashMap<Digest, (u64, u32)>,
    end: u64,
    file_bytes: u64,
}

impl Batches {
    pub fn open(directory: &Path) -> io::Result<Arc<Self>> {
        std::fs::create_dir_all(directory)?;
        Ok(Arc::new(Self { directory: directory.into(), open: Mutex::default() }))
    }

    /// With `durably`, returns only once the batch would survive a power cut.
    pub async fn put(self: &Arc<Self>, batch: Arc<Batch>, durably: bool) -> io::Result<()> {
        let this = self.clone();
        blocking(move || {
            this.with_segment(batch.header.position(), |segment| {
                if segment.read(batch.header.digest())?.is_none() {
                    segment.append(&batch)?;
                }
                if durably { segment.file.sync_data() } else { Ok(()) }
            })
        })
        .await
    }

    pub async fn get(
        self: &Arc<Self>,
        position: Position,
        digest: Digest,
    ) -> io::Result<Option<Batch>> {
        let this = self.clone();
        blocking(move || match this.path(position.0 / SEGMENT_POSITIONS).exists() {
            true => this.with_segment(position, |segment| segment.read(digest)),
            false => Ok(None),
        })
        .await
    }

    fn path(&self, number: u64) -> PathBuf {
        self.directory.join(format!("{number:012}"))
    }

    fn with_segment<T>(
        &self,
        position: Position,
        work: impl FnOnce(&mut Segment) -> io::Result<T>,
    ) -> io::Result<T> {
        let (number, mut open) = (position.0 / SEGMENT_POSITIONS, self.open.lock());
        let mut segment = match open.iter().position(|segment| segment.number == number) {
            Some(index) => open.remove(index),
            None => {
                let segment = Segment::open(&self.path(number), number)?;
                File::open(&self.directory)?.sync_all()?;
                segment
            }
        };
        let result = work(&mut segment);
        if open.len() == SEGMENTS_OPEN_MAX {
            open.remove(0);
        }
        open.push(segment);
        result
    }
}

fn prefix(bytes: u32, digest: Digest) -> Vec<u8> {
    let mut prefix = encode(&(FORMAT_VERSION, bytes, digest));
    let checksum = blake3::hash(&prefix);
    prefix.extend_from_slice(&checksum.as_bytes()[..4]);
    prefix
}

impl Segment {
    /// Reads up to the first entry that a crash tore, which the next append overwrites.
    fn open(path: &Path, number: u64) -> io::Result<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let file_bytes = file.metadata()?.len();
        let (mut index, mut end, mut found) = (HashMap::new(), 0, [0; PREFIX_BYTES]);
        while end + PREFIX_BYTES as u64 <= file_bytes {
            file.read_exact_at(&mut found, end)?;
            let (_, bytes, digest, _): (u8, u32, Digest, u32) = borsh::from_slice(&found)?;
            let start = end + PREFIX_BYTES as u64;
            if prefix(bytes, digest) != found || start + u64::from(bytes) > file_bytes {
                break;
            }
            index.insert(digest, (start, bytes));
            end = start + u64::from(bytes);
        }
        Ok(Self { number, file, index, end, file_bytes })
    }

    fn append(&mut self, batch: &Batch) -> io::Result<()> {
        let (body, digest) = (encode(batch), batch.header.digest());
        let bytes = u32::try_from(body.len()).map_err(io::Error::other)?;
        let mut entry = prefix(bytes, digest);
        entry.extend_from_slice(&body);
        let end = self.end + entry.len() as u64;
        if end > self.file_bytes {
            entry.resize(entry.len() + GROWTH_BYTES, 0);
        }
        self.file.write_all_at(&entry, self.end)?;
        self.file_bytes = self.file_bytes.max(self.end + entry.len() as u64);
        self.index.insert(digest, (self.end + PREFIX_BYTES as u64, bytes));
        self.end = end;
        Ok(())
    }

    /// A damaged batch counts as absent, and is fetched again.
    fn read(&self, digest: Digest) -> io::Result<Option<Batch>> {
        let Some(&(offset, bytes)) = self.index.get(&digest) else { return Ok(None) };
        let mut body = vec![0; bytes as usize];
        self.file.read_exact_at(&mut body, offset)?;
        let whole = |batch: &Batch| batch.header.digest() == digest && batch.is_well_formed();
        Ok(borsh::from_slice(&body).ok().filter(whole))
    }
}
