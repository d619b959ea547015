//! Every revision of the cluster file that was in force, each in a file named by its number.
//!
//! An agent and a proxy keep them alike. One that is damaged counts as absent, and is fetched again.

use std::{io, path::Path};

use pgbft_protocol::{ClusterId, Revision};

use super::{read_sealed, write_sealed};

/// Within an agent's directory, or a proxy's spool.
pub const DIRECTORY: &str = "revisions";
const FORMAT: u8 = 1;

/// It blocks.
pub fn keep(directory: &Path, revision: &Revision) -> io::Result<()> {
    let directory = directory.join(DIRECTORY);
    std::fs::create_dir_all(&directory)?;
    write_sealed(&directory.join(revision.number().to_string()), FORMAT, revision)
}

fn read(path: &Path) -> Option<Revision> {
    borsh::from_slice(&read_sealed(path, FORMAT).ok()??.1).ok()
}

pub fn get(directory: &Path, cluster: ClusterId, number: u32) -> Option<Revision> {
    let revision = read(&directory.join(DIRECTORY).join(number.to_string()));
    revision.filter(|it| (it.cluster.id, it.number()) == (cluster, number))
}

/// Those in `directory` itself, which may be a copy.
pub fn within(directory: &Path) -> impl Iterator<Item = Revision> + use<> {
    let files = directory.read_dir().into_iter().flatten().flatten();
    let is_numbered = |name: &str| name.parse::<u32>().is_ok();
    let files = files.filter(move |file| file.file_name().to_str().is_some_and(is_numbered));
    files.filter_map(|file| read(&file.path()))
}

/// The oldest first.
pub fn all(directory: &Path, cluster: ClusterId) -> Vec<Revision> {
    let mut all: Vec<_> =
        within(&directory.join(DIRECTORY)).filter(|it| it.cluster.id == cluster).collect();
    all.sort_by_key(Revision::number);
    all
}
