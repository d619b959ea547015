//! The files of a backup. The manifest is written last, so a backup that has one is complete.

use std::{
    fs::{File, OpenOptions},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::{progress::Progress, server::Locale};
use crate::files;

const FORMAT: u32 = 1;
const MANIFEST: &str = "backup.json";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub roles: Stored,
    pub databases: Vec<Archive>,
}

#[derive(Serialize, Deserialize)]
pub struct Archive {
    pub name: String,
    pub locale: Locale,
    pub stored: Stored,
    /// The length of the script that it holds, against which progress is shown.
    pub script_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Stored {
    file: String,
    pub bytes: u64,
    pub blake3: String,
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    format: u32,
    blake3: String,
    contents: Manifest,
}

#[derive(Deserialize)]
struct AnyFormat {
    format: u32,
}

impl Manifest {
    fn checksum(&self) -> Result<String> {
        Ok(blake3::hash(&serde_json::to_vec(self)?).to_string())
    }

    pub fn write(self, directory: &Path) -> Result<()> {
        let envelope = Envelope { format: FORMAT, blake3: self.checksum()?, contents: self };
        let text = serde_json::to_string_pretty(&envelope)? + "\n";
        files::write_private(&directory.join(MANIFEST), &text)
    }

    pub fn read(directory: &Path) -> Result<Self> {
        directory.read_dir().with_context(|| format!("cannot read the backup {directory:?}"))?;
        let path = directory.join(MANIFEST);
        ensure!(path.exists(), "{directory:?} is not a complete backup: it has no {MANIFEST}");
        let (text, damaged) = (files::read_text(&path)?, || format!("{path:?} is damaged"));
        let AnyFormat { format } = serde_json::from_str(&text).with_context(damaged)?;
        ensure!(format == FORMAT, "{directory:?} has format {format}; upgrade pgbft");
        let Envelope { blake3, contents, .. } =
            serde_json::from_str(&text).with_context(damaged)?;
        ensure!(contents.checksum()? == blake3, "{}: its checksum differs", damaged());
        Ok(contents)
    }
}

impl Stored {
    pub fn create(directory: &Path, file: &str, from: impl Read, shown: &Progress) -> Result<Self> {
        let path = directory.join(file);
        let write = || {
            let mut output =
                OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
            let sum = pour(from, &mut output, shown)?;
            output.sync_all().map(|()| sum)
        };
        let (bytes, blake3) = write().with_context(|| format!("cannot write {path:?}"))?;
        Ok(Self { file: file.into(), bytes, blake3 })
    }

    pub fn path(&self, directory: &Path) -> PathBuf {
        directory.join(Path::new(&self.file).file_name().unwrap_or_default())
    }

    pub fn verify(&self, directory: &Path) -> Result<()> {
        let (path, expected) = (self.path(directory), self.bytes);
        let unreadable = || format!("cannot read {path:?}");
        let bytes = path.metadata().with_context(unreadable)?.len();
        ensure!(bytes == expected, "{path:?} is damaged: it has {bytes} bytes, not {expected}");
        let progress = Progress::start(format!("verifying {path:?}"), Some(bytes))?;
        let sum = File::open(&path).and_then(|file| pour(file.take(bytes), io::sink(), &progress));
        let (_, blake3) = sum.with_context(unreadable)?;
        ensure!(blake3 == self.blake3, "{path:?} is damaged: its checksum differs");
        Ok(())
    }
}

/// Returns the length and the checksum of what passed.
fn pour(mut from: impl Read, mut to: impl Write, shown: &Progress) -> io::Result<(u64, String)> {
    let (mut hasher, mut buffer) = (blake3::Hasher::new(), vec![0; 1 << 16]);
    loop {
        let length = from.read(&mut buffer)?;
        if length == 0 {
            return Ok((hasher.count(), hasher.finalize().to_string()));
        }
        to.write_all(&buffer[..length])?;
        shown.reach(hasher.update(&buffer[..length]).count());
    }
}
