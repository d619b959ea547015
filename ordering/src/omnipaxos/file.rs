//! The state on disk: a header, and then frames of changes. Each is synced before the next is begun.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::state::{Change, State};
use crate::simplex::files::{self, HEADER_BYTES, Owner, u32_at};

/// A length, a checksum of the body, and a checksum of those two.
const PREFIX_BYTES: usize = 12;
/// The file grows by this many zeros at a time, so that most syncs change no file size.
const GROWTH_BYTES: usize = 256 << 10;

pub struct StateFile {
    path: PathBuf,
    owner: Owner,
    file: File,
    end: usize,
    length: usize,
    /// Since the file was last written whole.
    pub appended_bytes: usize,
    _lock: File,
}

impl StateFile {
    pub fn open(directory: &Path, owner: Owner) -> io::Result<(Self, State)> {
        let (lock, path) = (files::claim(directory)?, directory.join("paxos"));
        let state = if path.exists() { read(&path, owner)? } else { State::default() };
        let (file, end) = write_whole(&path, owner, &state)?;
        Ok((Self { path, owner, file, end, length: end, appended_bytes: 0, _lock: lock }, state))
    }

    /// Returns once `state` would survive a power cut.
    pub fn save(&mut self, state: &mut State) -> io::Result<()> {
        let changes = std::mem::take(&mut state.unsaved);
        if changes.iter().any(|change| matches!(change, Change::Compact(_))) {
            (self.file, self.end) = write_whole(&self.path, self.owner, state)?;
            (self.length, self.appended_bytes) = (self.end, 0);
        } else if !changes.is_empty() {
            let (mut bytes, start) = (frame(&changes)?, self.end);
            self.end += bytes.len();
            self.appended_bytes += bytes.len();
            if self.end > self.length {
                self.length = self.end + GROWTH_BYTES;
                bytes.resize(self.length - start, 0);
            }
            self.file.write_all_at(&bytes, start as u64)?;
            self.file.sync_data()?;
        }
        Ok(())
    }
}

fn write_whole(path: &Path, owner: Owner, state: &State) -> io::Result<(File, usize)> {
    let content = [owner.header(), frame(&state.whole())?].concat();
    Ok((files::replace(path, &content, 0)?, content.len()))
}

fn frame(changes: &[Change]) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(changes).map_err(io::Error::other)?;
    let length = u32::try_from(body.len()).map_err(io::Error::other)?;
    let mut frame = [length, crc32fast::hash(&body)].map(u32::to_le_bytes).concat();
    frame.extend(crc32fast::hash(&frame).to_le_bytes());
    frame.extend(body);
    Ok(frame)
}

fn body_at(bytes: &[u8], offset: usize) -> Option<&[u8]> {
    let (prefix, rest) = bytes.get(offset..)?.split_at_checked(PREFIX_BYTES)?;
    let body = rest.get(..u32_at(prefix, 0)? as usize).filter(|body| !body.is_empty())?;
    let whole = u32_at(prefix, 8)? == crc32fast::hash(&prefix[..8])
        && u32_at(prefix, 4)? == crc32fast::hash(body);
    whole.then_some(body)
}

fn read(path: &Path, owner: Owner) -> io::Result<State> {
    owner.check(&files::open(path)?, path)?;
    let (bytes, mut state, mut end) = (fs::read(path)?, State::default(), HEADER_BYTES);
    while let Some(body) = body_at(&bytes, end) {
        let changes: Vec<Change> =
            postcard::from_bytes(body).map_err(|error| files::damaged(path, error))?;
        changes.into_iter().for_each(|change| state.apply(change));
        end += PREFIX_BYTES + body.len();
    }
    // A crash can tear only the last frame, and never the first.
    if end == HEADER_BYTES || (end..bytes.len()).any(|later| body_at(&bytes, later).is_some()) {
        return Err(files::damaged(
            path,
            format_args!("the frame at byte {end} fails its checksum"),
        ));
    }
    Ok(state)
}
