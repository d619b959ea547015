//! The history as files that anyone can check with the cluster's public keys.
//!
//! Each file is lines of [printed] values: a seal, and then each entry that it names, followed by
//! the pieces of that entry's blobs. A file is named by its first position.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use pgbft_frames::SpoolWriter;
use pgbft_protocol::{
    CHUNK_BYTES, Cluster, Head, Keyring, Link, Position, Revision, Seal, Transaction, Vouched,
    printed,
};

use super::{Entry, Historian, stored_blobs};
use crate::store::write_durably;

const EXTENSION: &str = "history";
const SEAL: &str = "pgbft-history-1";
const ENTRY: &str = "entry";
const PIECE: &str = "blob";
/// An entry is at most one batch.
const LINE_BYTES_MAX: usize = 128 << 20;

/// What an archive covers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    /// The head before its first entry.
    pub after: Head,
    pub head: Head,
}

fn files(directory: &Path) -> Result<Vec<PathBuf>> {
    let entries = directory.read_dir().with_context(|| format!("cannot read {directory:?}"))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case(EXTENSION)));
    paths.sort();
    Ok(paths)
}

/// Adds what the cluster has after the archive's end, and returns the first and last positions added.
pub async fn extend(historian: &Historian<'_>, directory: &Path) -> Result<Option<[Position; 2]>> {
    let (mut head, goal) = (None, historian.end().await?);
    if let Some(last) = files(directory)?.last() {
        // A new entry must follow from this one, which is all the check that it needs here.
        let end = read_file(last, None, &mut |_| Ok(()));
        head = end.with_context(|| format!("cannot go on after {last:?}"))?.map(|it| it.head);
    }
    let mut added: Option<[Position; 2]> = None;
    loop {
        let next = head.unwrap_or_default().position.plus(1);
        let (seal, links) = historian.page(next).await?;
        let start = seal.value.first;
        ensure!(
            head.is_none() || start <= next,
            "too few replicas have positions {next} to {}; unless some are down, they have trimmed \
             those: begin a new archive, and archive more often or raise --log-kept",
            start.0 - 1
        );
        let (Some(first), Some(last)) = (links.first(), links.last()) else { return Ok(added) };
        let parent = first.certificate.header.parent;
        ensure!(head.is_none_or(|head| head == parent), "the archive is of another history");
        added = Some([added.map_or(start, |[first, _]| first), last.position()]);
        head = Some(last.certificate.head());

        let mut text = SpoolWriter::new(directory.into());
        put_line(&mut text, SEAL, &seal)?;
        for link in links {
            let Entry { link, transactions, blobs } = historian.entry(link).await?;
            put_line(&mut text, ENTRY, &(link, transactions))?;
            for (_, mut content) in blobs {
                while let Some(piece) = content.next(CHUNK_BYTES)? {
                    put_line(&mut text, PIECE, &piece)?;
                }
            }
        }
        let path = directory.join(format!("{:012}.{EXTENSION}", start.0));
        write_durably(&path, text.finish()?).with_context(|| format!("cannot write {path:?}"))?;
        // A busy cluster always has a few more.
        if head.is_some_and(|head| head.position >= goal) {
            return Ok(added);
        }
    }
}

fn put_line(text: &mut SpoolWriter, label: &str, value: &impl BorshSerialize) -> Result<()> {
    Ok(text.write((printed::print(label, value) + "\n").as_bytes())?)
}

/// Checks all of the archive, and gives `visit` each entry. `clusters` are the revisions of the cluster
/// file under which its files were made.
pub fn read(
    directory: &Path,
    clusters: &[Cluster],
    visit: impl FnMut(&Entry) -> Result<()>,
) -> Result<Extent> {
    let revisions = clusters.iter().map(|cluster| Revision::undated(cluster.clone().into()));
    read_under(directory, &revisions.collect(), visit)
}

/// Checks only who sealed each file.
pub fn check_seals(directory: &Path, keyring: &Keyring) -> Result<()> {
    files(directory)?.iter().try_for_each(|path| {
        let seal = Lines::open(path).and_then(|mut lines| read_seal(&mut lines, Some(keyring)));
        seal.map(drop).with_context(|| format!("{path:?}"))
    })
}

/// Like [`read`], with all that is known of the revisions.
pub fn read_under(
    directory: &Path,
    keyring: &Keyring,
    mut visit: impl FnMut(&Entry) -> Result<()>,
) -> Result<Extent> {
    let mut whole: Option<Extent> = None;
    for path in files(directory)? {
        let mut before = whole.map(|whole| whole.head);
        let mut follow = |entry: &Entry| {
            let (parent, position) = (entry.link.certificate.header.parent, entry.link.position());
            match before.replace(entry.link.certificate.head()) {
                Some(head) if head.position < parent.position => {
                    bail!(
                        "the entries from {} to {} are dropped",
                        head.position.plus(1),
                        parent.position
                    )
                }
                Some(head) if head.position > parent.position => {
                    bail!("entry {position} is out of order")
                }
                Some(head) if head != parent => bail!("entry {position} is of another history"),
                _ => visit(entry),
            }
        };
        let part =
            read_file(&path, Some(keyring), &mut follow).with_context(|| format!("{path:?}"))?;
        whole = part.map(|part| Extent { head: part.head, ..whole.unwrap_or(part) }).or(whole);
    }
    whole.with_context(|| format!("{directory:?} holds no history; \"pgbft archive\" writes it"))
}

struct Lines(BufReader<File>);

impl Lines {
    fn open(path: &Path) -> Result<Self> {
        Ok(Self(BufReader::new(File::open(path)?)))
    }

    /// A line ends at either CR or LF. Blank lines are passed over.
    fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        loop {
            let buffer = self.0.fill_buf()?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\r' | b'\n'));
            let (taken, is_last) = (end.map_or(buffer.len(), |at| at + 1), buffer.is_empty());
            line.extend_from_slice(&buffer[..taken]);
            self.0.consume(taken);
            if end.is_none() && !is_last && line.len() < LINE_BYTES_MAX {
                continue;
            }
            if !line.trim_ascii().is_empty() {
                return Ok(Some(line));
            }
            if is_last {
                return Ok(None);
            }
            line.clear();
        }
    }

    fn parse<T: BorshDeserialize>(&mut self, label: &str) -> Result<Option<T>> {
        Ok(self.next()?.and_then(|line| printed::parse(label, &line)))
    }
}

fn read_seal(lines: &mut Lines, keyring: Option<&Keyring>) -> Result<Seal> {
    let line = lines.next()?.unwrap_or_default();
    ensure!(!line.contains(&0), "it is not UTF-8 text; save it as UTF-8");
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
    let seal: Vouched<Seal> =
        printed::parse(SEAL, line).context("its seal is damaged, or a newer pgbft wrote it")?;
    if let Some(keyring) = keyring {
        let last = seal.value.first.plus(seal.value.links.len().saturating_sub(1) as u64);
        keyring.vouching(&seal, last).context("its seal is refused")?;
    }
    Ok(seal.value)
}

fn read_file(
    path: &Path,
    keyring: Option<&Keyring>,
    visit: &mut dyn FnMut(&Entry) -> Result<()>,
) -> Result<Option<Extent>> {
    let mut lines = Lines::open(path)?;
    let (seal, mut extent) = (read_seal(&mut lines, keyring)?, None);
    for (position, digest) in (0..).map(|n| seal.first.plus(n)).zip(&seal.links) {
        let line = lines.next()?.with_context(|| format!("entry {position} is dropped"))?;
        let changed = || format!("entry {position} is changed");
        let (link, transactions): (Link, Vec<Arc<Transaction>>) =
            printed::parse(ENTRY, &line).with_context(changed)?;
        if link.digest() != *digest {
            ensure!(seal.links.contains(&link.digest()), changed());
            ensure!(link.position() > position, "entry {} is repeated", link.position());
            while let Some(line) = lines.next()? {
                let later: Option<(Link, Vec<Arc<Transaction>>)> = printed::parse(ENTRY, &line);
                let is_it = later.is_some_and(|(later, _)| later.digest() == *digest);
                ensure!(!is_it, "entry {position} is out of order: it follows {}", link.position());
            }
            bail!("entry {position} is dropped");
        }
        ensure!(link.transactions().eq(transactions.iter().map(|it| it.digest())), changed());
        let mut blobs = Vec::new();
        for blob in stored_blobs(&transactions) {
            let mut content = SpoolWriter::new(std::env::temp_dir().into());
            while content.bytes() < blob.bytes() {
                content.write(&lines.parse::<Vec<u8>>(PIECE)?.with_context(changed)?)?;
            }
            let content = content.finish()?;
            ensure!(content.clone().blob()? == blob, changed());
            blobs.push((blob, content));
        }
        let (after, head) = (link.certificate.header.parent, link.certificate.head());
        extent = Some(Extent { head, ..extent.unwrap_or(Extent { after, head }) });
        visit(&Entry { link, transactions, blobs })?;
    }
    ensure!(lines.next()?.is_none(), "something is added after its last entry");
    Ok(extent)
}
