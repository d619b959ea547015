//! Batches, appended to one file for each range of positions.
//!
//! A certificate names a batch that n−f replicas stored, so these files and the log are the durable
//! copy of every commit. An entry is a version, a length, the batch's digest, a checksum of those,
//! and the batch. A batch checks itself: its header names the digest of each transaction. The link
//! of each position is an entry too, under a digest of the position, and ends with its own digest.

use std::{
    collections::HashMap,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use pgbft_protocol::{Batch, Blob, Digest, FORMAT_VERSION, Link, Position, encode};

use super::blocking;

const SEGMENT_POSITIONS: u64 = 4096;
const PAGE_BYTES_MAX: usize = 4 << 20;
const SEGMENTS_OPEN_MAX: usize = 4;
const PREFIX_BYTES: usize = 1 + 4 + 32 + 4;
/// Files grow by this many zeros at a time, so that most syncs change no file size.
const GROWTH_BYTES: usize = 256 << 10;

pub struct Batches {
    directory: PathBuf,
    /// The most recently used last.
    open: Mutex<Vec<Segment>>,
    /// The last position whose batch names each blob. `None` until the files have been read for that.
    uses: Mutex<Option<HashMap<Digest, Position>>>,
    /// They are written with the next batch, which spares a commit the wait.
    unwritten: Mutex<Vec<Link>>,
    /// Of batches and the blobs that they name, since this was last taken.
    pub stored_bytes: AtomicU64,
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
        let (open, uses, unwritten, stored_bytes) = Default::default();
        Ok(Arc::new(Self { directory: directory.into(), open, uses, unwritten, stored_bytes }))
    }

    /// With `durably`, returns only once the batch would survive a power cut.
    pub async fn put(self: &Arc<Self>, batch: Arc<Batch>, durably: bool) -> io::Result<()> {
        let this = self.clone();
        blocking(move || {
            this.write_links()?;
            this.with_segment(batch.header.position(), |segment| {
                if segment.read(batch.header.digest())?.is_none() {
                    let blobs: u64 =
                        stored_blobs(&batch).map(|(_, bytes)| bytes).fold(0, u64::saturating_add);
                    this.stored_bytes.fetch_add(
                        segment
                            .append(batch.header.digest(), &encode(&batch))?
                            .saturating_add(blobs),
                        Ordering::Relaxed,
                    );
                    this.note_uses(&batch);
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

    pub fn note_link(&self, link: Link) {
        self.unwritten.lock().push(link);
    }

    fn write_links(&self) -> io::Result<()> {
        // One stays in the list until it is written, so that whoever comes next finds it.
        let first = || self.unwritten.lock().first().cloned();
        while let Some(link) = first() {
            self.with_segment(link.position(), |segment| match segment.link(link.position())? {
                Some(_) => Ok(0),
                None => segment.append(link_key(link.position()), &encode(&(&link, link.digest()))),
            })?;
            self.unwritten.lock().retain(|other| other.position() != link.position());
        }
        Ok(())
    }

    /// Makes all that it was given durable. It blocks.
    pub fn sync(&self) -> io::Result<()> {
        self.write_links()?;
        self.open.lock().iter().try_for_each(|segment| segment.file.sync_data())
    }

    /// Up to `count` links in a row, from the first that it has in `range`.
    pub async fn links(
        self: &Arc<Self>,
        range: std::ops::RangeInclusive<u64>,
        count: u64,
    ) -> io::Result<Vec<Link>> {
        let this = self.clone();
        blocking(move || {
            this.write_links()?;
            let (mut numbers, mut links, mut bytes) = (this.segments()?, Vec::new(), 0);
            numbers.sort_unstable();
            let positions = numbers.into_iter().flat_map(|number| {
                let first = number.saturating_mul(SEGMENT_POSITIONS);
                first.max(*range.start())
                    ..=first.saturating_add(SEGMENT_POSITIONS - 1).min(*range.end())
            });
            for position in positions.map(Position) {
                let follows =
                    links.last().is_none_or(|it: &Link| it.position().plus(1) == position);
                if !follows || links.len() as u64 == count || bytes > PAGE_BYTES_MAX {
                    break;
                }
                let link = this.with_segment(position, |segment| segment.link(position))?;
                bytes += borsh::object_length(&link)?;
                links.extend(link);
            }
            Ok(links)
        })
        .await
    }

    fn note_uses(&self, batch: &Batch) {
        if let Some(uses) = self.uses.lock().as_mut() {
            for (digest, _) in stored_blobs(batch) {
                let last = uses.entry(digest).or_default();
                *last = batch.header.position().max(*last);
            }
        }
    }

    fn segments(&self) -> io::Result<Vec<u64>> {
        let names = self.directory.read_dir()?.flatten().map(|entry| entry.file_name());
        Ok(names.filter_map(|name| name.to_str()?.parse().ok()).collect())
    }

    /// The last position that needs each blob. It blocks.
    pub fn uses(&self) -> io::Result<HashMap<Digest, Position>> {
        if let Some(uses) = self.uses.lock().clone() {
            return Ok(uses);
        }
        *self.uses.lock() = Some(HashMap::new());
        let read = |number| {
            let segment = Segment::open(&self.path(number), number)?;
            for digest in segment.index.keys() {
                segment.read(*digest)?.inspect(|batch| self.note_uses(batch));
            }
            Ok(())
        };
        let read = self.segments().and_then(|all| all.into_iter().try_for_each(read));
        read.inspect_err(|_| *self.uses.lock() = None)?;
        Ok(self.uses.lock().clone().unwrap_or_default())
    }

    /// Frees the files that hold nothing after `horizon`, and forgets the `freed` blobs. It blocks.
    pub fn trim(&self, horizon: Position, freed: &[Digest]) -> io::Result<()> {
        if let Some(uses) = self.uses.lock().as_mut() {
            uses.retain(|digest, last| *last > horizon || !freed.contains(digest));
        }
        let first = horizon.plus(1).0 / SEGMENT_POSITIONS;
        self.open.lock().retain(|segment| segment.number >= first);
        let mut old = self.segments()?.into_iter().filter(|number| *number < first);
        old.try_for_each(|number| std::fs::remove_file(self.path(number)))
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
            open.remove(0).file.sync_data()?;
        }
        open.push(segment);
        result
    }
}

fn stored_blobs(batch: &Batch) -> impl Iterator<Item = (Digest, u64)> {
    let blobs = batch.transactions.iter().flat_map(|transaction| transaction.blobs());
    blobs.filter_map(|blob| match *blob {
        Blob::Stored { digest, bytes } => Some((digest, bytes)),
        Blob::Inline(_) => None,
    })
}

fn link_key(position: Position) -> Digest {
    Digest::of("position", &position)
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

    /// Returns its length.
    fn append(&mut self, digest: Digest, body: &[u8]) -> io::Result<u64> {
        let bytes = u32::try_from(body.len()).map_err(io::Error::other)?;
        let mut entry = prefix(bytes, digest);
        entry.extend_from_slice(body);
        let end = self.end + entry.len() as u64;
        if end > self.file_bytes {
            entry.resize(entry.len() + GROWTH_BYTES, 0);
        }
        self.file.write_all_at(&entry, self.end)?;
        self.file_bytes = self.file_bytes.max(self.end + entry.len() as u64);
        self.index.insert(digest, (self.end + PREFIX_BYTES as u64, bytes));
        self.end = end;
        Ok(bytes.into())
    }

    fn entry<T: borsh::BorshDeserialize>(&self, digest: Digest) -> io::Result<Option<T>> {
        let Some(&(offset, bytes)) = self.index.get(&digest) else { return Ok(None) };
        let mut body = vec![0; bytes as usize];
        self.file.read_exact_at(&mut body, offset)?;
        Ok(borsh::from_slice(&body).ok())
    }

    /// A damaged batch counts as absent, and is fetched again.
    fn read(&self, digest: Digest) -> io::Result<Option<Batch>> {
        let whole = |batch: &Batch| batch.header.digest() == digest && batch.is_well_formed();
        Ok(self.entry(digest)?.filter(whole))
    }

    fn link(&self, position: Position) -> io::Result<Option<Link>> {
        let stored: Option<(Link, Digest)> = self.entry(link_key(position))?;
        Ok(stored.filter(|(link, digest)| link.digest() == *digest).map(|(link, _)| link))
    }
}
