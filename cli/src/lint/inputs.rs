//! The files that the command line names, in the order in which migrations run.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use walkdir::{DirEntry, WalkDir};

const EXTENSIONS: [&str; 3] = ["sql", "psql", "pgsql"];
/// Directories that hold other people's files or a build's, unless they are named themselves.
const SKIPPED: [&str; 2] = ["node_modules", "target"];

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Input {
    Standard,
    File(PathBuf),
}

impl Input {
    pub fn name(&self) -> String {
        match self {
            Self::Standard => "-".into(),
            Self::File(path) => path.to_string_lossy().into(),
        }
    }

    pub fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Standard => Box::new(io::stdin()),
            Self::File(path) => Box::new(File::open(path)?),
        })
    }

    pub fn can_be_read_twice(&self) -> bool {
        matches!(self, Self::File(path) if path.is_file() && !path.starts_with("/dev"))
    }
}

/// Each input once, with directories searched. What is wrong with a directory goes to `problem`.
pub fn find(paths: &[PathBuf], mut problem: impl FnMut(String)) -> Vec<Input> {
    let mut inputs = Vec::new();
    for path in paths {
        if path == Path::new("-") {
            inputs.push(Input::Standard);
        } else if !path.is_dir() {
            inputs.push(Input::File(path.clone()));
        } else {
            let before = inputs.len();
            let walk = WalkDir::new(path).sort_by_key(|entry| natural_key(entry.file_name()));
            for entry in
                walk.into_iter().filter_entry(|entry| entry.depth() == 0 || !is_skipped(entry))
            {
                match entry {
                    Ok(entry) if is_sql(entry.path()) => {
                        let path = entry.path().strip_prefix(".").unwrap_or(entry.path());
                        inputs.push(Input::File(path.into()));
                    }
                    Ok(_) => {}
                    Err(error) => problem(format!("cannot search {path:?}: {error}")),
                }
            }
            if inputs.len() == before {
                problem(format!("there is no .sql, .psql or .pgsql file in {path:?}"));
            }
        }
    }
    let mut seen = HashSet::new();
    inputs.retain(|input| seen.insert(input.clone()));
    inputs
}

fn is_skipped(entry: &DirEntry) -> bool {
    let name = entry.file_name();
    name.as_encoded_bytes().starts_with(b".") || SKIPPED.iter().any(|skipped| name == *skipped)
}

fn is_sql(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)) && path.is_file()
}

/// Sorts `V2` before `V10`.
fn natural_key(name: &OsStr) -> Vec<Vec<u8>> {
    const DIGITS: usize = 32;
    let runs = name.as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let padded = |run: &[u8]| match run.iter().all(u8::is_ascii_digit) {
        true => [&[b'0'; DIGITS][run.len().min(DIGITS)..], run].concat(),
        false => run.to_vec(),
    };
    runs.map(padded).collect()
}
