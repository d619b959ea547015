//! The two files through which an operator asks for a repair, and follows it.
//!
//! Only someone who can write to the agent's directory can ask: no peer or proxy can stop a replica
//! this way. `repair` is empty until the repair first changes something, and is removed at its end.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use borsh::{BorshDeserialize, BorshSerialize};
use pgbft_frames::Spool;
use pgbft_protocol::{FORMAT_VERSION, encode};

use crate::store::write_durably;

const REQUEST: &str = "repair";
const PROGRESS: &str = "repair.progress";
const TRUST: &str = "repair.trust";
const NOTES_MAX: usize = 1000;

/// Has the agent with this directory repair its replica, now or when it next starts.
pub fn request(directory: &Path) -> io::Result<()> {
    if !is_requested(directory) {
        let _ = fs::remove_file(directory.join(PROGRESS));
    }
    File::options().create(true).append(true).open(directory.join(REQUEST)).map(drop)
}

/// Lets the next repair copy from the only other replica what nothing else bears out.
pub fn trust_peer(directory: &Path) -> io::Result<()> {
    File::create(directory.join(TRUST)).map(drop)
}

pub fn is_requested(directory: &Path) -> bool {
    directory.join(REQUEST).exists()
}

#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Progress {
    pub doing: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// What it has changed so far.
    pub notes: Vec<String>,
    /// Why it has failed several times in a row.
    pub failure: Option<String>,
    pub ended: bool,
    /// Where the copy of what it overwrote is.
    pub backup: Option<String>,
}

impl Progress {
    /// `None` until the agent takes the request up.
    pub fn read(directory: &Path) -> Option<Self> {
        let (version, progress): (u8, Self) =
            borsh::from_slice(&fs::read(directory.join(PROGRESS)).ok()?).ok()?;
        (FORMAT_VERSION == version).then_some(progress)
    }
}

pub(super) struct Tracker {
    directory: PathBuf,
    progress: Progress,
    failed_repeatedly: bool,
    /// Without the part under way.
    done_bytes: u64,
}

impl Tracker {
    pub fn has_failed_repeatedly(&self) -> bool {
        self.failed_repeatedly
    }

    pub fn new(directory: &Path) -> Self {
        Self {
            directory: directory.into(),
            progress: Progress::default(),
            failed_repeatedly: false,
            done_bytes: 0,
        }
    }

    fn publish(&self) {
        let draft = self.directory.join(PROGRESS).with_extension("new");
        let written = fs::write(&draft, encode(&(FORMAT_VERSION, &self.progress)));
        let _ = written.and_then(|()| fs::rename(draft, self.directory.join(PROGRESS)));
    }

    /// From here on the replica must not serve until a repair has ended.
    pub fn mark_begun(&self) -> io::Result<()> {
        write_durably(&self.directory.join(REQUEST), Spool::Memory("begun\n".into()))
    }

    pub fn trusts_peer(&self) -> bool {
        self.directory.join(TRUST).exists()
    }

    pub fn has_begun(&self) -> bool {
        self.directory.join(REQUEST).metadata().is_ok_and(|file| file.len() > 0)
    }

    pub fn begin(&mut self, doing: &str) {
        self.progress.doing = doing.into();
        self.publish();
    }

    pub fn expect(&mut self, total_bytes: u64) {
        (self.progress.total_bytes, self.progress.failure) = (total_bytes, None);
        self.return_to(0);
    }

    pub fn done(&self) -> u64 {
        self.done_bytes
    }

    pub fn return_to(&mut self, done_bytes: u64) {
        (self.done_bytes, self.progress.done_bytes) = (done_bytes, done_bytes);
    }

    pub fn advance(&mut self, bytes: u64) {
        self.return_to(self.done_bytes + bytes);
    }

    pub fn advance_within(&mut self, bytes: u64) {
        self.progress.done_bytes = self.progress.done_bytes.max(self.done_bytes + bytes);
        self.publish();
    }

    pub fn note(&mut self, change: String) {
        tracing::warn!(?change, "repaired");
        if self.progress.notes.len() < NOTES_MAX {
            self.progress.notes.push(change);
        }
    }

    pub fn failed(&mut self, reason: String, repeatedly: bool) {
        (self.progress.failure, self.failed_repeatedly) =
            (repeatedly.then_some(reason), repeatedly);
        self.begin("waiting to try again");
    }

    pub fn end(mut self, failure: Option<String>, backup: Option<&Path>) -> io::Result<()> {
        let _ = fs::remove_file(self.directory.join(TRUST));
        fs::remove_file(self.directory.join(REQUEST))?;
        File::open(&self.directory)?.sync_all()?;
        let backup = backup.map(|path| path.display().to_string());
        self.progress = Progress { failure, backup, ended: true, ..self.progress };
        self.publish();
        Ok(())
    }
}
