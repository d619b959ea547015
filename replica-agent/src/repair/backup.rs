//! A copy of what one repair overwrites.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    time::SystemTime,
};

use pgbft_frames::Spool;
use pgbft_protocol::{CHUNK_BYTES, Clock};

use crate::{site::Site, store, survey::lines};

const REPAIRS_KEPT: usize = 8;

pub struct Backup {
    /// Made when there is something to keep.
    directory: PathBuf,
    databases: usize,
}

impl Backup {
    pub fn new(agent_directory: &Path) -> Self {
        let name = Clock::of(SystemTime::now()).to_string();
        Self { directory: agent_directory.join("overwritten").join(name), databases: 0 }
    }

    pub fn path(&self) -> Option<&Path> {
        Some(self.directory.as_path()).filter(|directory| directory.exists())
    }

    fn place(&self, name: impl AsRef<Path>) -> io::Result<PathBuf> {
        fs::create_dir_all(&self.directory)?;
        store::keep_newest(self.directory.parent().unwrap_or(&self.directory), REPAIRS_KEPT)?;
        Ok(self.directory.join(name))
    }

    fn append(&self, name: &str, heading: &str, mut content: Spool) -> io::Result<()> {
        if content.bytes() > 0 {
            let mut file = File::options().create(true).append(true).open(self.place(name)?)?;
            file.write_all(heading.as_bytes())?;
            while let Some(chunk) = content.next(CHUNK_BYTES)? {
                file.write_all(&chunk)?;
            }
            file.sync_all()?;
        }
        Ok(())
    }

    pub fn keep_rows(&self, database: &str, images: Spool) -> io::Result<()> {
        self.append("rows", &format!("database\t{}\n", lines::escape(database)), images)
    }

    pub fn keep_server(&self, lines: &[&String]) -> io::Result<()> {
        let lines: String = lines.iter().map(|line| format!("{line}\n")).collect();
        self.append("server", "", Spool::Memory(lines.into()))
    }

    /// As much as pg_dump can read of it.
    pub async fn keep_database(&mut self, site: &Site, database: &str) -> io::Result<()> {
        self.databases += 1;
        let file = File::create(self.place(format!("database-{}.sql", self.databases))?)?;
        let mut pg_dump = site.pg_dump(database);
        pg_dump.arg("--create").stdout(file.try_clone()?);
        if !pg_dump.status().await?.success() {
            tracing::warn!(?database, "the copy of a database is incomplete");
        }
        file.sync_all()
    }

    /// Moves `path` here.
    pub fn take(&self, path: &Path) -> io::Result<()> {
        fs::rename(path, self.place(path.file_name().unwrap_or_default())?)
    }
}
