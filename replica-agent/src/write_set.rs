//! Reading write sets: sorted lines of kind, table, count and image, as `seal.sql` makes them.

use std::{collections::BTreeMap, io};

use bytes::BytesMut;
use pgbft_frames::{Spool, SpoolWriter};
use pgbft_protocol::{Blob, CHUNK_BYTES, Digest, TABLE_NAME_BYTES_MAX, WriteSet};

use crate::{
    agent::Agent,
    store::{Blobs, blocking},
    survey::lines,
};

/// Where a line of the trail gives its command's place in the order.
const TRAIL_PLACE: std::ops::Range<usize> = 2..12;
/// A longer trail must be in the same order too.
const TRAIL_LINES_MAX: usize = 100_000;

/// One line of a write set.
pub struct Change {
    pub kind: u8,
    pub table: String,
    /// How many copies of the image were added, or if negative removed.
    pub count: i64,
    pub image: Vec<u8>,
}

/// A table's truncation comes after its rows here, though it took effect before them.
pub fn changes(write_set: Spool) -> impl Iterator<Item = io::Result<Change>> {
    let parse = |line: Vec<u8>| {
        let mut fields = line.splitn(4, |byte| *byte == b'\t');
        let mut next = || fields.next().map(|field| lines::unescape(field).collect::<Vec<_>>());
        Some(Change {
            kind: *next()?.first()?,
            table: String::from_utf8(next()?).ok()?,
            count: String::from_utf8(next()?).ok()?.parse().ok()?,
            image: next()?,
        })
    };
    let malformed = || io::Error::other("a line of a write set is malformed");
    lines::split(write_set).map(move |line| parse(line?).ok_or_else(malformed))
}

/// Whether a replay's `lines` bear out the `claimed` write set.
pub async fn matches(agent: &Agent, lines: Spool, claimed: &WriteSet) -> io::Result<bool> {
    if changes_schema(&lines)? != claimed.schema {
        return Ok(false);
    }
    let same = Blobs::name(lines.clone()).await? == claimed.lines;
    if same || !claimed.schema {
        return Ok(same);
    }
    let theirs = agent.blobs.get(&claimed.lines)?;
    let ours = lines.clone();
    Ok(blocking(move || differ_only_in_order_of_trail(ours, theirs)).await?
        || Blobs::name(without_trail(agent, lines).await?).await? == claimed.lines)
}

/// Correct replicas can reach the same definitions by different commands. The coordinator then
/// proposes the transaction again without its trail.
pub async fn without_trail(agent: &Agent, mut lines: Spool) -> io::Result<Spool> {
    let mut kept = SpoolWriter::new(agent.database.spool_directory.clone());
    blocking(move || {
        let mut in_trail = None;
        while let Some(chunk) = lines.next(CHUNK_BYTES)? {
            for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
                if !*in_trail.get_or_insert(piece.starts_with(b"O")) {
                    kept.write(piece)?;
                }
                in_trail.take_if(|_| piece.ends_with(b"\n"));
            }
        }
        kept.finish()
    })
    .await
}

/// A routine that loops over a catalog meets its rows in another order on each replica.
fn differ_only_in_order_of_trail(ours: Spool, theirs: Spool) -> io::Result<bool> {
    let (mut ours, mut theirs) = (Lines::new(ours), Lines::new(theirs));
    let mut trails = [Vec::new(), Vec::new()];
    let command = |(mut beginning, rest): Line| {
        let place = beginning.get(TRAIL_PLACE).filter(|_| beginning.starts_with(b"O\t"))?;
        place.iter().all(u8::is_ascii_digit).then_some(())?;
        beginning.drain(TRAIL_PLACE);
        Some(Digest::of("command", &(beginning, rest)))
    };
    loop {
        match (ours.next()?, theirs.next()?) {
            (None, None) => break,
            (Some(a), Some(b)) if a == b => {}
            (a, b) => match (a.and_then(command), b.and_then(command)) {
                (Some(a), Some(b)) if trails[0].len() < TRAIL_LINES_MAX => {
                    trails[0].push(a);
                    trails[1].push(b);
                }
                _ => return Ok(false),
            },
        }
    }
    trails.iter_mut().for_each(|trail| trail.sort_unstable());
    Ok(trails[0] == trails[1])
}

/// Whether it may empty or rewrite a table, which older snapshots would then see as empty.
pub fn may_rewrite(lines: &Blob) -> bool {
    match lines {
        Blob::Inline(lines) => {
            lines.split(|byte| *byte == b'\n').any(|line| matches!(line, [b'D' | b'T', ..]))
        }
        Blob::Stored { .. } => true,
    }
}

/// Whether a schema change may alter who can log in, or with what settings.
pub fn may_change_logins(lines: &Blob) -> bool {
    let catalogs = ["pg_auth", "pg_db_role_setting", "pg_database", "pg_parameter_acl"];
    match lines {
        Blob::Inline(lines) => {
            let lines = String::from_utf8_lossy(lines);
            catalogs.iter().any(|catalog| lines.contains(catalog))
        }
        Blob::Stored { .. } => true,
    }
}

/// The net effect of transactions that did not conflict. More than one must all be short.
pub fn merge(mut write_sets: Vec<Spool>) -> io::Result<Spool> {
    if let [only] = &mut write_sets[..] {
        return Ok(std::mem::take(only));
    }
    let read = |mut lines: Spool| Ok(lines.next(usize::MAX)?.unwrap_or_default());
    let write_sets = write_sets.into_iter().map(read).collect::<io::Result<Vec<_>>>()?;
    let mut counts = BTreeMap::<[&str; 3], i64>::new();
    for lines in &write_sets {
        for line in std::str::from_utf8(lines).map_err(io::Error::other)?.split_terminator('\n') {
            let [kind, table, count, image] = line.splitn(4, '\t').collect::<Vec<_>>()[..] else {
                return Err(io::Error::other("a line of a write set has too few fields"));
            };
            let sum = counts.entry([kind, table, image]).or_default();
            *sum = sum.saturating_add(count.parse().map_err(io::Error::other)?);
        }
    }
    let line = |([kind, table, image], count): ([&str; 3], i64)| {
        format!("{kind}\t{table}\t{count}\t{image}\n")
    };
    Ok(Spool::Memory(
        counts.into_iter().filter(|(_, count)| *count != 0).map(line).collect::<String>().into(),
    ))
}

/// Whether a write set's first line, and so the write set, tells of a schema change.
pub fn changes_schema(write_set: &Spool) -> io::Result<bool> {
    Ok(write_set.clone().next(1)?.is_some_and(|first| first[0] == b'D'))
}

/// The first table on which two write sets differ.
pub fn first_difference(ours: Spool, theirs: Spool) -> io::Result<Option<String>> {
    let (mut ours, mut theirs) = (Lines::new(ours), Lines::new(theirs));
    loop {
        let line = match (ours.next()?, theirs.next()?) {
            (None, None) => return Ok(None),
            (Some(a), Some(b)) if a == b || (a.0[0], b.0[0]) == (b'O', b'O') => continue,
            // Both are sorted, so the lesser line is the one that the other side lacks.
            (Some(a), Some(b)) => a.min(b),
            (Some(line), None) | (None, Some(line)) => line,
        };
        let table = line
            .0
            .split(|byte| *byte == b'\t')
            .nth(1)
            .filter(|_| line.0[0] != b'O')
            .unwrap_or_default();
        let mut table = String::from_utf8_lossy(table).into_owned();
        table.truncate(table.floor_char_boundary(TABLE_NAME_BYTES_MAX));
        return Ok(Some(table).filter(|table| !table.is_empty()));
    }
}

/// Its beginning, which is never empty, and the digest of the rest: it may be as long as a row.
type Line = (Vec<u8>, Digest);

struct Lines {
    rest: Spool,
    chunk: BytesMut,
}

impl Lines {
    fn new(rest: Spool) -> Self {
        Self { rest, chunk: BytesMut::new() }
    }

    fn next(&mut self) -> io::Result<Option<Line>> {
        let (mut beginning, mut hasher) = (Vec::new(), blake3::Hasher::new());
        loop {
            if self.chunk.is_empty() {
                let Some(chunk) = self.rest.next(CHUNK_BYTES)? else { break };
                self.chunk = chunk.into();
            }
            let end = self.chunk.iter().position(|byte| *byte == b'\n');
            let piece = self.chunk.split_to(end.map_or(self.chunk.len(), |end| end + 1));
            let (kept, rest) =
                piece.split_at(piece.len().min(2 * TABLE_NAME_BYTES_MAX - beginning.len()));
            beginning.extend(kept);
            hasher.update(rest);
            if end.is_some() {
                break;
            }
        }
        Ok((!beginning.is_empty()).then(|| (beginning, hasher.finalize().into())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn difference(ours: &'static str, theirs: &'static str) -> Option<String> {
        first_difference(Spool::Memory(ours.into()), Spool::Memory(theirs.into())).unwrap()
    }

    #[test]
    fn merging_adds_up_the_counts_of_one_row() {
        let write_sets =
            ["R\ta\t-1\t(1)\nR\ta\t1\t(2)\nT\tb\t1\t\n", "R\ta\t-2\t(1)\nR\ta\t-1\t(2)\n"];
        let mut merged = merge(write_sets.map(|lines| Spool::Memory(lines.into())).into()).unwrap();
        assert_eq!(merged.next(CHUNK_BYTES).unwrap().unwrap(), "R\ta\t-3\t(1)\nT\tb\t1\t\n");
    }

    #[test]
    fn a_trail_may_come_in_another_order_but_not_with_other_commands() {
        let long = "x".repeat(300);
        let lines = |places: [&str; 2], commands: [&str; 2]| {
            let line = |n: usize| format!("O\t{:0>10}\t1\t{long}{}\n", places[n], commands[n]);
            Spool::Memory(format!("D\tt\t1\tDROP\n{}{}R\tt\t1\t(1)\n", line(0), line(1)).into())
        };
        let agrees = |theirs| differ_only_in_order_of_trail(lines(["1", "2"], ["a", "b"]), theirs);
        assert!(agrees(lines(["1", "7"], ["b", "a"])).unwrap());
        assert!(!agrees(lines(["1", "2"], ["b", "b"])).unwrap());
        assert!(!agrees(lines(["1", "\t"], ["a", "b"])).unwrap());
        assert!(!agrees(Spool::Memory("D\tt\t1\tDROP\nR\tt\t1\t(1)\n".into())).unwrap());
    }

    #[test]
    fn the_named_table_is_the_first_whose_rows_differ() {
        let both = "R\ta\t1\t(1)\nR\tb\t1\t(1)\n";
        assert_eq!(difference(both, both), None);
        assert_eq!(difference(both, "R\ta\t1\t(1)\nR\tb\t1\t(2)\n").unwrap(), "b");
        assert_eq!(difference(both, "R\tb\t1\t(1)\n").unwrap(), "a");
        assert_eq!(difference("", both).unwrap(), "a");
    }
}
