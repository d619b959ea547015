//! Runs a signed record's steps again, and compares the replies with the ones that the client saw.

use std::{collections::HashMap, io};

use bytes::BytesMut;
use pgbft_frames::{Report, Spool};
use pgbft_protocol::{
    Blob, CHUNK_BYTES, Digest, Draws, Expect, Record, Step, TABLE_NAME_BYTES_MAX,
};

use crate::backend::{Broken, Discard, Transaction};

/// Where a replay finds what is not in the record.
pub struct Inputs<'a> {
    pub blob: &'a (dyn Fn(&Blob) -> io::Result<Spool> + Sync),
    pub draws: &'a [Draws],
    pub check_snapshot: bool,
    /// It has committed elsewhere, so it must finish however slow this replica is.
    pub decided: bool,
}

pub struct Replayed {
    pub replies_match: bool,
    /// Of each step that ran.
    pub replies: Vec<Digest>,
    /// An error that the client did not see. It ended the replay.
    pub surprise: Option<Report>,
    /// `None` unless it reached its seal.
    pub write_set: Option<Spool>,
    /// What it drew for itself, if it speculated.
    pub draws: Vec<Draws>,
}

pub async fn replay(
    transaction: &mut Transaction,
    record: &Record,
    inputs: Inputs<'_>,
) -> Result<Replayed, Broken> {
    let draws: HashMap<u32, &[u8]> = inputs.draws.iter().map(|d| (d.step, &d.lines[..])).collect();
    let steps: Vec<_> =
        (0_u32..).zip(&record.steps).filter(|(_, (_, e))| *e != Expect::Skip).collect();
    let (replies, surprise, write_set) = Default::default();
    let mut replayed =
        Replayed { replies_match: true, replies, surprise, write_set, draws: Vec::new() };
    // The server skips the rest of a pipeline after an error, so each expected error ends one.
    for pipeline in steps.split_inclusive(|(_, (_, expect))| matches!(expect, Expect::Error(_))) {
        for (place, (index, (step, _))) in pipeline.iter().enumerate() {
            let copy = step.copy().map(inputs.blob).transpose()?;
            // The first step of a later pipeline finds the transaction failed.
            if inputs.decided && (place > 0 || replayed.replies.is_empty()) {
                transaction.queue_no_timeouts();
            }
            if *step == Step::Seal && inputs.check_snapshot {
                transaction.queue_snapshot_check();
            }
            transaction.queue_step(step, copy, draws.get(index).copied().unwrap_or_default())?;
            transaction.end_step(place + 1 == pipeline.len());
        }
        for (index, (step, expect)) in pipeline {
            let result = transaction.read_step(step, &mut Discard).await?;
            let seen = match expect {
                Expect::Success(_) if result.catalog_only && result.error.is_none() => *expect,
                _ => result.expect(),
            };
            replayed.replies_match &= seen == *expect;
            replayed.replies.push(if let Expect::Success(digest) = seen {
                digest
            } else {
                result.digest
            });
            replayed.write_set = result.write_set;
            if !result.draws.is_empty() {
                replayed.draws.push(Draws { step: *index, lines: result.draws });
            }
            if result.error.is_some()
                && !matches!((seen, expect), (Expect::Error(_), Expect::Error(_)))
            {
                replayed.surprise = result.error;
                return match transaction.backend.finish().await {
                    Ok(()) | Err(Broken::Refused(_)) => Ok(replayed),
                    Err(broken) => Err(broken),
                };
            }
        }
    }
    Ok(replayed)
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
            (Some(a), Some(b)) if a == b => continue,
            // Both are sorted, so the lesser line is the one that the other side lacks.
            (Some(a), Some(b)) => a.min(b),
            (Some(line), None) | (None, Some(line)) => line,
        };
        let table = line.0.split(|byte| *byte == b'\t').nth(1).unwrap_or_default();
        let mut table = String::from_utf8_lossy(table).into_owned();
        table.truncate(table.floor_char_boundary(TABLE_NAME_BYTES_MAX));
        return Ok(Some(table).filter(|table| !table.is_empty()));
    }
}

/// Reads each line as its beginning and its digest, since a line may be as long as a row.
struct Lines {
    rest: Spool,
    chunk: BytesMut,
}

impl Lines {
    fn new(rest: Spool) -> Self {
        Self { rest, chunk: BytesMut::new() }
    }

    fn next(&mut self) -> io::Result<Option<(Vec<u8>, Digest)>> {
        let (mut beginning, mut hasher) = (Vec::new(), blake3::Hasher::new());
        loop {
            if self.chunk.is_empty() {
                let Some(chunk) = self.rest.next(CHUNK_BYTES)? else { break };
                self.chunk = chunk.into();
            }
            let end = self.chunk.iter().position(|byte| *byte == b'\n');
            let piece = self.chunk.split_to(end.map_or(self.chunk.len(), |end| end + 1));
            hasher.update(&piece);
            beginning.extend(piece.iter().take(2 * TABLE_NAME_BYTES_MAX - beginning.len()));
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
    fn the_named_table_is_the_first_whose_rows_differ() {
        let both = "R\ta\t1\t(1)\nR\tb\t1\t(1)\n";
        assert_eq!(difference(both, both), None);
        assert_eq!(difference(both, "R\ta\t1\t(1)\nR\tb\t1\t(2)\n").unwrap(), "b");
        assert_eq!(difference(both, "R\tb\t1\t(1)\n").unwrap(), "a");
        assert_eq!(difference("", both).unwrap(), "a");
    }
}
