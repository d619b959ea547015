//! What the journal and the chain share: a header that says whose file it is, and safe creation.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::FileExt,
    path::Path,
};

use super::block::Hash;

const MAGIC: &[u8; 8] = b"pgbftlog";
const VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 8 + 4 + 32 + 32 + 4;

/// Whose files these are.
#[derive(Clone, Copy)]
pub struct Owner {
    /// A digest of the cluster's id and its members' keys.
    pub cluster: Hash,
    pub public_key: [u8; 32],
}

impl Owner {
    pub fn header(&self) -> Vec<u8> {
        let mut header =
            [&MAGIC[..], &VERSION.to_le_bytes(), &self.cluster, &self.public_key].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        header
    }

    /// Refuses a file that this replica did not write.
    pub fn check(&self, file: &File, path: &Path) -> io::Result<()> {
        let mut header = [0; HEADER_BYTES];
        if file.read_exact_at(&mut header, 0).is_err() || !header.starts_with(MAGIC) {
            return Err(damaged(path, "it has no pgbft header"));
        }
        let (body, checksum) = header.split_at(HEADER_BYTES - 4);
        let problem = if checksum != crc32fast::hash(body).to_le_bytes() {
            return Err(damaged(path, "its header fails its checksum"));
        } else if body[8..12] != VERSION.to_le_bytes() {
            "was written by a newer pgbft"
        } else if body[12..44] != self.cluster {
            "belongs to another cluster"
        } else if body[44..] != self.public_key {
            "belongs to another replica"
        } else {
            return Ok(());
        };
        Err(io::Error::other(format!("{path:?} {problem}")))
    }
}

pub fn damaged(path: &Path, why: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{path:?} is damaged: {why}"))
}

/// Makes `directory` if need be, and keeps other processes out of it while the result is open.
pub fn claim(directory: &Path) -> io::Result<File> {
    fs::create_dir_all(directory)?;
    sync_parent(&fs::canonicalize(directory)?)?;
    let lock = File::create(directory.join("lock"))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::other("another process is using it"),
        TryLockError::Error(error) => error,
    })?;
    Ok(lock)
}

pub fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

/// Makes `path` hold `content` and then `zeros` zero bytes, durably, and all at once or not at all.
pub fn replace(path: &Path, content: &[u8], zeros: usize) -> io::Result<File> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    // Page by page: a large write is cached in large units, which each later sync would walk.
    let (mut rest, mut page) = (content.chain(io::repeat(0).take(zeros as u64)), Vec::new());
    while rest.by_ref().take(4096).read_to_end(&mut page)? > 0 {
        file.write_all(&page)?;
        page.clear();
    }
    file.sync_all()?;
    fs::rename(&draft, path)?;
    sync_parent(path)?;
    open(path)
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

/// The little-endian number at `offset`, if `bytes` reach that far.
pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}
