//! Reading and writing the small files that pgbft keeps: keys and the cluster file.

use std::{
    fs::{DirBuilder, File},
    io::{Read, Write},
    os::{
        fd::AsFd,
        unix::fs::{DirBuilderExt, MetadataExt},
    },
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use pgbft_protocol::{Cluster, SecretKey, with_line_feeds};
use serde::{Deserialize, Serialize};

const TEXT_MIB_MAX: u64 = 1;
const KEY_FILE_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    secret_key: String,
}

/// Each line ends in LF, however it was saved. `-` is standard input.
pub fn read_text(path: &Path) -> Result<String> {
    Ok(with_line_feeds(&decode_text(path, read_within(path, TEXT_MIB_MAX)?)?))
}

pub fn read_within(path: &Path, mib_max: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let stdin = || std::io::stdin().as_fd().try_clone_to_owned().map(File::from);
    if path == "-" { stdin() } else { File::open(path) }
        .and_then(|file| file.take((mib_max << 20) + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {path:?}"))?;
    ensure!(
        bytes.len() as u64 <= mib_max << 20,
        "{path:?} is over {mib_max} MiB; is it the right file?"
    );
    Ok(bytes)
}

/// `bytes` were read from `path`.
pub fn decode_text(path: &Path, bytes: Vec<u8>) -> Result<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    // PowerShell's redirection writes UTF-16.
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let text = text.filter(|text| !text.contains('\0'));
    let text = text.with_context(|| format!("{path:?} is not UTF-8 text; save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

pub fn read_cluster(path: &Path) -> Result<Cluster> {
    parse_public(path, |text| parse_cluster(path, text))
}

/// `text` was read from `path`.
pub fn parse_cluster(path: &Path, text: &str) -> Result<Cluster> {
    ensure!(!text.trim().is_empty(), "the cluster file {path:?} is empty");
    Cluster::parse(text).map_err(|error| {
        let line = error.line_in(text).map(|line| format!(", line {line}"));
        anyhow!(
            "cluster file {path:?}{}: {}",
            line.unwrap_or_default(),
            error.to_string().trim_end()
        )
    })
}

/// A parser's message quotes the line at fault, so a key file is kept from it.
pub fn parse_public<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let text = read_text(path)?;
    ensure!(
        !text.lines().any(|line| line.trim_start().starts_with("secret_key")),
        "{path:?} is a private key, which must stay on its host; \"pgbft init\" prints the public entry"
    );
    parse(&text)
}

/// For output that is a file's content, of which nothing may be lost unnoticed.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = std::io::stdout();
    let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
    written.context("cannot write to standard output")
}

pub fn read_key(path: &Path) -> Result<SecretKey> {
    let text = read_text(path)?;
    ensure!(
        path.metadata()?.mode() & 0o077 == 0,
        "other users can reach the private key {path:?}; run \"chmod 600\" on it"
    );
    // The parser's own message would quote the secret.
    let not_a_key = || format!("{path:?} is not a pgbft key file");
    let KeyFile { version, secret_key } = toml::from_str(&text).ok().with_context(not_a_key)?;
    ensure!(version == KEY_FILE_VERSION, "{path:?} has format {version}; upgrade pgbft");
    SecretKey::from_hex(&secret_key).with_context(not_a_key)
}

pub fn write_key(path: &Path, key: &SecretKey) -> Result<()> {
    let file = KeyFile { version: KEY_FILE_VERSION, secret_key: key.to_hex() };
    write_private(path, &toml::to_string(&file)?)
}

/// Replaces `path` durably and all at once, with a file that only its owner can read.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let directory = path.parent().unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(directory)?.sync_all()
    };
    write().with_context(|| format!("cannot write {path:?}"))
}

/// Makes `path` and its missing parents, for their owner only.
pub fn create_private_directory(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("cannot create the directory {path:?}"))
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::PermissionsExt};

    use super::*;

    #[test]
    fn a_key_file_is_read_as_people_save_it_or_the_cause_is_named() {
        let directory = tempfile::tempdir().unwrap();
        let (path, key) = (directory.path().join("key"), SecretKey::from_seed([0xab; 32]));
        let error = || format!("{:#}", read_key(&path).err().unwrap());
        write_key(&path, &key).unwrap();
        let clean = fs::read_to_string(&path).unwrap();

        fs::write(&path, clean.replace('\n', "\r")).unwrap();
        assert_eq!(read_key(&path).unwrap().public(), key.public());

        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n").replace("ab", "AB"));
        fs::write(&path, &windows).unwrap();
        assert_eq!(read_key(&path).unwrap().public(), key.public());

        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(&path, &utf16).unwrap();
        assert_eq!(read_key(&path).unwrap().public(), key.public());
        fs::write(&path, &utf16[2..]).unwrap();
        assert!(error().contains("save it as UTF-8"));

        fs::write(&path, clean.replace('"', "")).unwrap();
        assert!(error().contains("not a pgbft key file") && !error().contains("abab"));

        fs::write(&path, clean).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
        assert!(error().contains("chmod 600"));
    }
}
