//! A file that grows at its end and is trimmed at its start, kept as segments.
//!
//! The segment that starts at offset 0 is `NAME`, and each later one `NAME.OFFSET`. No read or write
//! may span two.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::files;

pub struct Tape {
    path: PathBuf,
    /// Trimming leaves this much of the first segment.
    header_bytes: u64,
    first: File,
    later: BTreeMap<u64, File>,
}

impl Tape {
    /// `first` is the file at `path`.
    pub fn open(path: &Path, first: File, header_bytes: u64) -> io::Result<Self> {
        let mut later = BTreeMap::new();
        for entry in path.parent().unwrap_or(path).read_dir()? {
            let segment = entry?.path();
            let start = segment.extension().and_then(|start| start.to_str()?.parse().ok());
            if let Some(start) = start.filter(|_| segment.with_extension("") == path) {
                later.insert(start, files::open(&segment)?);
            }
        }
        Ok(Self { path: path.into(), header_bytes, first, later })
    }

    fn segment(&self, offset: u64) -> (u64, &File) {
        self.later.range(..=offset).next_back().map_or((0, &self.first), |(at, file)| (*at, file))
    }

    pub fn end(&self) -> io::Result<u64> {
        let (start, file) = self.segment(u64::MAX);
        Ok(start + file.metadata()?.len())
    }

    /// What was trimmed reads as the end of the file.
    pub fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let (start, file) = self.segment(offset);
        file.read_exact_at(bytes, offset - start)
    }

    pub fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (start, file) = self.segment(offset);
        file.write_all_at(bytes, offset - start)
    }

    pub fn truncate(&mut self, end: u64) -> io::Result<()> {
        for start in self.later.split_off(&end.saturating_add(1)).into_keys() {
            fs::remove_file(self.path.with_extension(start.to_string()))?;
        }
        let (start, file) = self.segment(end);
        file.set_len(end - start)
    }

    /// Earlier segments were synced before the next was begun.
    pub fn sync(&self) -> io::Result<()> {
        self.segment(u64::MAX).1.sync_data()
    }

    pub fn last_segment_bytes(&self) -> io::Result<u64> {
        Ok(self.segment(u64::MAX).1.metadata()?.len())
    }

    /// Begins a segment at `start`, which is the end or beyond.
    pub fn begin_segment(&mut self, start: u64) -> io::Result<()> {
        if start > self.segment(u64::MAX).0 {
            self.sync()?;
            let path = self.path.with_extension(start.to_string());
            self.later.insert(start, files::replace(&path, &[], 0)?);
        }
        Ok(())
    }

    /// Frees the segments that end at or before `offset`.
    pub fn trim(&mut self, offset: u64) -> io::Result<()> {
        let (kept, _) = self.segment(offset);
        if kept > 0 {
            self.first.set_len(self.header_bytes)?;
        }
        while let Some(oldest) = self.later.first_entry().filter(|oldest| *oldest.key() < kept) {
            fs::remove_file(self.path.with_extension(oldest.remove_entry().0.to_string()))?;
        }
        Ok(())
    }
}
