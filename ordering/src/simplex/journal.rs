//! What a replica must remember before it votes, in one file that costs one sync per vote.
//!
//! Consensus keeps its votes and certificates in named byte strings, one per view. They live here
//! in memory. [`Journal::sync`] appends what changed, with the blocks to be voted for, as one
//! checksummed frame, so that a restart finds the state of some one sync exactly.
//!
//! The file is filled with zeros ahead of time, so a sync changes no metadata. When it is used up,
//! [`Journal::rewrite`] replaces it by one whose first frame holds all that is still needed.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::{
    block::{self, Block},
    chain::Checkpoint,
    files::{self, Owner, damaged},
};

/// Frames start on a sector, so a torn write cannot harm the frame before.
const SECTOR_BYTES: usize = 512;
const SPARE_BYTES: usize = 4 * 1024 * 1024;
/// A frame starts with the file's salt, its length and its checksum.
const FRAME_HEAD_BYTES: usize = 16;

#[derive(BorshSerialize, BorshDeserialize)]
enum Change {
    /// Everything from `offset` on is now `bytes`.
    Tail {
        name: Vec<u8>,
        offset: u64,
        bytes: Vec<u8>,
    },
    Remove {
        name: Vec<u8>,
    },
    Block(Bytes),
    Checkpoint(Checkpoint),
}

#[derive(Default)]
struct Section {
    bytes: Vec<u8>,
    changed_from: Option<usize>,
}

/// What the last run left.
#[derive(Default)]
pub struct Recovered {
    /// `None` in a new directory.
    pub checkpoint: Option<Checkpoint>,
    pub blocks: Vec<Arc<Block>>,
    sections: BTreeMap<Vec<u8>, Section>,
}

impl Recovered {
    pub fn read(directory: &Path, owner: Owner) -> io::Result<Self> {
        let path = directory.join("journal");
        let mut recovered = Self::default();
        match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(recovered),
            file => owner.check(&file?, &path)?,
        }
        let content = fs::read(&path)?;
        let salt = content.get(SECTOR_BYTES..SECTOR_BYTES + 8).unwrap_or_default();
        let mut offset = SECTOR_BYTES;
        while let Some(body) = frame_at(&content, offset, salt) {
            recovered.apply(body).ok_or_else(|| damaged(&path, "a frame makes no sense"))?;
            offset += (FRAME_HEAD_BYTES + body.len()).next_multiple_of(SECTOR_BYTES);
        }
        // Each frame is synced before the next is written, so a crash tears only the last.
        let mut rest = (offset..content.len()).step_by(SECTOR_BYTES);
        let goes_on = rest.any(|at| frame_at(&content, at, salt).is_some());
        // No checksum covers the salt, so damage to it shows as a whole frame with another.
        let other_salt = content.get(offset..offset + 8).unwrap_or(salt);
        let salted_wrongly = frame_at(&content, offset, other_salt).is_some();
        if recovered.checkpoint.is_none() || goes_on || salted_wrongly {
            return Err(damaged(&path, format_args!("byte {offset} starts no whole frame")));
        }
        Ok(recovered)
    }

    fn apply(&mut self, frame: &[u8]) -> Option<()> {
        for change in borsh::from_slice::<Vec<Change>>(frame).ok()? {
            match change {
                Change::Tail { name, offset, bytes } => {
                    let section = &mut self.sections.entry(name).or_default().bytes;
                    section.truncate(usize::try_from(offset).ok()?);
                    section.extend(bytes);
                }
                Change::Remove { name } => drop(self.sections.remove(&name)),
                Change::Block(encoded) => self.blocks.push(Block::decode(encoded)?),
                Change::Checkpoint(checkpoint) => self.checkpoint = Some(checkpoint),
            }
        }
        Some(())
    }
}

pub struct Journal {
    path: PathBuf,
    owner: Owner,
    /// `None` until the first rewrite.
    file: Option<File>,
    /// Random, so that no entry can pass for a frame.
    salt: [u8; 8],
    end: usize,
    capacity: usize,
    sections: BTreeMap<Vec<u8>, Section>,
    unsynced: Vec<Change>,
    failure: Option<String>,
}

impl Journal {
    /// Starts a fresh file that holds the recovered votes, and `blocks`.
    pub fn create<'a>(
        directory: &Path,
        owner: Owner,
        recovered: Recovered,
        checkpoint: Checkpoint,
        blocks: impl Iterator<Item = &'a Arc<Block>>,
    ) -> io::Result<Self> {
        let mut journal = Self {
            path: directory.join("journal"),
            owner,
            file: None,
            salt: [0; 8],
            end: 0,
            capacity: 0,
            sections: recovered.sections,
            unsynced: Vec::new(),
            failure: None,
        };
        journal.rewrite(checkpoint, blocks)?;
        Ok(journal)
    }

    /// Replaces the file. Of the blocks added so far, only `blocks` are kept.
    pub fn rewrite<'a>(
        &mut self,
        checkpoint: Checkpoint,
        blocks: impl Iterator<Item = &'a Arc<Block>>,
    ) -> io::Result<()> {
        self.check()?;
        self.unsynced = blocks.map(|block| Change::Block(block.encoded.clone())).collect();
        self.unsynced.push(Change::Checkpoint(checkpoint));
        self.sections.values_mut().for_each(|section| section.changed_from = Some(0));
        self.salt = rand::random();
        let mut content = self.owner.header();
        content.resize(SECTOR_BYTES, 0);
        content.extend(self.take_frame().unwrap_or_default());
        self.end = content.len();
        self.capacity = self.end + SPARE_BYTES;
        let written =
            files::replace(&self.path, &content, SPARE_BYTES).map(|file| self.file = Some(file));
        self.remember(written)
    }

    /// Whether it is time to rewrite. Until then the journal works on, only slower.
    pub fn is_full(&self) -> bool {
        self.end + 16 * 1024 > self.capacity || self.unsynced.len() > 4096
    }

    /// Makes every change so far durable.
    pub fn sync(&mut self) -> io::Result<()> {
        self.check()?;
        let (Some(frame), Some(file)) = (self.take_frame(), &self.file) else { return Ok(()) };
        let written = file.write_all_at(&frame, self.end as u64).and_then(|()| file.sync_data());
        self.end += frame.len();
        self.remember(written)
    }

    /// Fails for good once a write has failed, since nobody knows what reached the disk.
    pub fn check(&self) -> io::Result<()> {
        self.failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }

    pub fn add_block(&mut self, block: &Block) {
        self.unsynced.push(Change::Block(block.encoded.clone()));
    }

    pub fn names(&self) -> Vec<Vec<u8>> {
        self.sections.keys().cloned().collect()
    }

    pub fn section(&self, name: &[u8]) -> Option<&[u8]> {
        self.sections.get(name).map(|section| section.bytes.as_slice())
    }

    /// A section, created if need be, for the caller to change from `offset` on.
    pub fn edit(&mut self, name: &[u8], offset: usize) -> &mut Vec<u8> {
        let section = self.sections.entry(name.to_vec()).or_default();
        let from = section.changed_from.unwrap_or(section.bytes.len());
        section.changed_from = Some(from.min(offset));
        &mut section.bytes
    }

    pub fn remove(&mut self, name: &[u8]) {
        self.sections.remove(name);
        self.unsynced.push(Change::Remove { name: name.to_vec() });
    }

    fn remember(&mut self, result: io::Result<()>) -> io::Result<()> {
        self.failure = result.err().map(|error| format!("cannot write {:?}: {error}", self.path));
        self.check()
    }

    fn take_frame(&mut self) -> Option<Vec<u8>> {
        let mut changes = std::mem::take(&mut self.unsynced);
        for (name, section) in &mut self.sections {
            if let Some(offset) = section.changed_from.take() {
                let bytes = section.bytes.get(offset..).unwrap_or_default().to_vec();
                changes.push(Change::Tail { name: name.clone(), offset: offset as u64, bytes });
            }
        }
        if changes.is_empty() {
            return None;
        }
        let body = block::encode(&changes);
        let (length, checksum) = (body.len() as u32, crc32fast::hash(&body));
        let mut frame =
            [&self.salt[..], &length.to_le_bytes(), &checksum.to_le_bytes(), &body].concat();
        frame.resize(frame.len().next_multiple_of(SECTOR_BYTES), 0);
        Some(frame)
    }
}

fn frame_at<'a>(content: &'a [u8], offset: usize, salt: &[u8]) -> Option<&'a [u8]> {
    let frame = content.get(offset..)?.strip_prefix(salt)?;
    let body = frame.get(8..)?.get(..files::u32_at(frame, 0)? as usize)?;
    (!body.is_empty() && files::u32_at(frame, 4)? == crc32fast::hash(body)).then_some(body)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const OWNER: Owner = Owner { cluster: [1; 32], public_key: [2; 32] };

    fn state(sections: &BTreeMap<Vec<u8>, Section>) -> Vec<(Vec<u8>, Vec<u8>)> {
        sections.iter().map(|(name, section)| (name.clone(), section.bytes.clone())).collect()
    }

    fn create(directory: &Path) -> Journal {
        Journal::create(directory, OWNER, Recovered::default(), Checkpoint::EMPTY, [].iter())
            .unwrap()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 12,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_crash_leaves_the_last_sync_whatever_sectors_of_the_next_are_lost(
            steps in prop::collection::vec((0..12u8, 0..3u8, 0..1500usize, 1..900usize), 1..30),
            lost in any::<u64>(),
        ) {
            let directory = tempfile::tempdir().unwrap();
            let (mut journal, mut synced) = (create(directory.path()), Vec::new());
            for (step, &(kind, name, offset, length)) in steps.iter().enumerate() {
                match kind {
                    0 => journal.rewrite(Checkpoint::EMPTY, [].iter()).unwrap(),
                    1..=4 => journal.sync().unwrap(),
                    5 => journal.remove(&[name]),
                    _ => {
                        let section = journal.edit(&[name], offset);
                        section.resize(offset, 0);
                        section.resize(offset + length, step as u8 + 1);
                    }
                }
                if kind <= 4 {
                    synced = state(&journal.sections);
                }
            }
            journal.edit(b"last", 0).resize(2000, 9);
            let start = journal.end;
            journal.sync().unwrap();
            let recover = || state(&Recovered::read(directory.path(), OWNER).unwrap().sections);
            prop_assert_eq!(recover(), state(&journal.sections));

            // The last sector always holds some of the frame, and is always lost.
            let sectors = (start..journal.end).step_by(SECTOR_BYTES).rev().enumerate();
            for (_, at) in sectors.filter(|(n, _)| (lost | 1) >> (n % 64) & 1 == 1) {
                journal.file.as_ref().unwrap().write_all_at(&[0; SECTOR_BYTES], at as u64).unwrap();
            }
            prop_assert_eq!(recover(), synced);
        }
    }

    #[test]
    fn one_failed_write_fails_every_later_sync() {
        let directory = tempfile::tempdir().unwrap();
        let mut journal = create(directory.path());
        let writable = journal.file.replace(File::open(&journal.path).unwrap());
        journal.edit(b"view", 0).push(1);
        assert!(journal.sync().is_err());
        journal.file = writable;
        assert!(journal.sync().is_err() && journal.check().is_err());
    }
}
