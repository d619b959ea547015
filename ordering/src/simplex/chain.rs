//! The final blocks, on disk.
//!
//! `chain` holds one checksummed record per block, and `index` the offset of each. Neither is
//! synced as it grows: the journal holds every block voted for since the last [`Checkpoint`].

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::{
    block::{self, Block},
    files::{self, HEADER_BYTES, Owner, damaged},
    tape::Tape,
    wire::MESSAGE_BYTES_MAX,
};

/// Blocks are freed in runs of at least this much.
const SEGMENT_BYTES_MIN: u64 = 1 << 20;

/// How much of the chain is known to be on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Checkpoint {
    height: u64,
    bytes: u64,
}

impl Checkpoint {
    pub const EMPTY: Self = Self { height: 0, bytes: HEADER_BYTES as u64 };
}

/// A final block. One without a finalization is final because a later block descends from it.
#[derive(Clone)]
pub struct Link {
    pub block: Arc<Block>,
    pub finalization: Option<Bytes>,
}

pub struct Chain {
    path: PathBuf,
    file: Tape,
    index: Tape,
    /// Has a finalization, unless it is the genesis block.
    tip: Link,
    bytes: u64,
    synced_bytes: u64,
}

impl Chain {
    /// Opens the chain, and drops what a crash tore above `checkpoint`. Without a checkpoint the
    /// directory must be new.
    pub fn open(
        directory: &Path,
        owner: Owner,
        genesis: Arc<Block>,
        checkpoint: Option<Checkpoint>,
    ) -> io::Result<Self> {
        let path = directory.join("chain");
        let file = match files::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => match checkpoint {
                None => files::replace(&path, &owner.header(), 0)?,
                Some(_) => return Err(damaged(directory, "its chain file is missing")),
            },
            file => file?,
        };
        owner.check(&file, &path)?;
        let file = Tape::open(&path, file, Checkpoint::EMPTY.bytes)?;
        let length = file.end()?;
        if checkpoint.is_none() && length > Checkpoint::EMPTY.bytes {
            return Err(damaged(directory, "its journal file is missing"));
        }
        let Checkpoint { height, bytes } = checkpoint.unwrap_or(Checkpoint::EMPTY);
        let index_path = directory.join("index");
        let index = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&index_path)?;
        let index = Tape::open(&index_path, index, 0)?;
        if length < bytes || index.end()? / 8 < height {
            return Err(damaged(directory, "its chain or index file was cut short"));
        }
        let tip = Link { block: genesis, finalization: None };
        let mut chain = Self { path, file, index, tip, bytes, synced_bytes: bytes };
        chain.tip = chain.read(height)?;
        chain.recover_tail()?;
        Ok(chain)
    }

    fn recover_tail(&mut self) -> io::Result<()> {
        let (mut offset, mut parent) = (self.bytes, self.tip.block.digest);
        while let Some((link, end)) = self.read_at(offset)? {
            if link.block.header.parent != parent {
                break;
            }
            self.write_index(&link.block, offset)?;
            (offset, parent) = (end, link.block.digest);
            if link.finalization.is_some() {
                (self.tip, self.bytes) = (link, end);
            }
        }
        self.file.truncate(self.bytes)?;
        self.index.truncate(self.height() * 8)
    }

    pub fn tip(&self) -> &Link {
        &self.tip
    }

    pub fn height(&self) -> u64 {
        self.tip.block.header.height
    }

    pub fn unsynced_bytes(&self) -> u64 {
        self.bytes - self.synced_bytes
    }

    /// Appends consecutive blocks, with the `finalization` of the last. If they leave a gap after the
    /// tip, they outlast a crash only with the next [`Checkpoint`].
    pub fn append(&mut self, blocks: &[Arc<Block>], finalization: &Bytes) -> io::Result<()> {
        if let Some(first) = blocks.first().filter(|b| b.header.height > self.height() + 1) {
            self.index.begin_segment((first.header.height - 1) * 8)?;
        }
        for (position, block) in blocks.iter().enumerate() {
            let finalization = (position + 1 == blocks.len()).then(|| finalization.clone());
            let body = block::encode(&(&block.encoded, &finalization));
            let (length, checksum) = (body.len() as u32, crc32fast::hash(&body));
            let record = [&length.to_le_bytes()[..], &checksum.to_le_bytes(), &body].concat();
            self.file.write_all_at(&record, self.bytes)?;
            self.write_index(block, self.bytes)?;
            self.bytes += record.len() as u64;
            self.tip = Link { block: block.clone(), finalization };
        }
        Ok(())
    }

    /// The block at `height`, which is at most the tip's.
    pub fn read(&self, height: u64) -> io::Result<Link> {
        if height == self.height() {
            return Ok(self.tip.clone());
        }
        match self.read_at(self.offset(height)?)? {
            Some((link, _)) if link.block.header.height == height => Ok(link),
            _ => Err(damaged(&self.path, format_args!("block {height} fails its checksum"))),
        }
    }

    pub fn sync(&mut self) -> io::Result<Checkpoint> {
        self.file.sync()?;
        self.index.sync()?;
        if self.file.last_segment_bytes()? >= SEGMENT_BYTES_MIN {
            self.file.begin_segment(self.bytes)?;
            self.index.begin_segment(self.height() * 8)?;
        }
        self.synced_bytes = self.bytes;
        Ok(Checkpoint { height: self.height(), bytes: self.bytes })
    }

    /// Frees blocks below `height`. The journal must hold a checkpoint of the tip.
    pub fn trim(&mut self, height: u64) -> io::Result<()> {
        let height = height.min(self.height());
        // An earlier run may have freed that very block, or a gap may hide it.
        let Some(Ok(offset)) = (height > 0).then(|| self.offset(height)) else { return Ok(()) };
        if self.read_at(offset)?.is_some_and(|(link, _)| link.block.header.height == height) {
            self.file.trim(offset)?;
            self.index.trim((height - 1) * 8)?;
        }
        Ok(())
    }

    fn offset(&self, height: u64) -> io::Result<u64> {
        let mut offset = [0; 8];
        let read = self.index.read_exact_at(&mut offset, height.saturating_sub(1) * 8);
        read.map_err(|error| damaged(&self.path, format_args!("block {height}: {error}")))?;
        let offset = Some(u64::from_le_bytes(offset)).filter(|offset| *offset < self.bytes);
        offset.ok_or_else(|| damaged(&self.path, format_args!("block {height} is indexed wrongly")))
    }

    fn write_index(&self, block: &Block, offset: u64) -> io::Result<()> {
        self.index.write_all_at(&offset.to_le_bytes(), block.header.height.saturating_sub(1) * 8)
    }

    /// The record at `offset` and where it ends, if it is whole.
    fn read_at(&self, offset: u64) -> io::Result<Option<(Link, u64)>> {
        let read = |offset, length| {
            let mut bytes = vec![0; length];
            match self.file.read_exact_at(&mut bytes, offset) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
                result => result.map(|()| Some(bytes)),
            }
        };
        let Some(head) = read(offset, 8)? else { return Ok(None) };
        let length = files::u32_at(&head, 0).unwrap_or(0) as usize;
        let link = read(offset + 8, length.min(MESSAGE_BYTES_MAX))?
            .filter(|body| files::u32_at(&head, 4) == Some(crc32fast::hash(body)))
            .and_then(|body| borsh::from_slice(&body).ok())
            .and_then(|(block, finalization)| {
                Some(Link { block: Block::decode(block)?, finalization })
            });
        Ok(link.map(|link| (link, offset + 8 + length as u64)))
    }
}
