//! Nets and sorts a large write set, by a merge sort on disk. The server takes several times as long.

use std::{cmp::Reverse, collections::BinaryHeap, io, path::Path, sync::Arc};

use bytes::{Buf, Bytes, BytesMut};
use pgbft_frames::{Spool, SpoolWriter};

use super::raw_rows::{entry, put_line};

/// How much is sorted in memory at a time.
pub const RUN_BYTES: usize = 2 << 20;
/// A merge holds an entry and a read of each run, so what passes either limit is left to the server.
const RUNS_MAX: usize = 512;
const ENTRY_BYTES_MAX: usize = 64 << 10;
const READ_BYTES: usize = 16 << 10;
/// What an entry takes in memory, besides its text.
const ENTRY_OVERHEAD_BYTES: usize = 48;

type Change = (Vec<u8>, i8);

pub struct Netting {
    directory: Arc<Path>,
    run_bytes: usize,
    run: Vec<Change>,
    held_bytes: usize,
    /// Sorted runs, end to end. Each change is its length, its sign and its entry.
    spilled: SpoolWriter,
    run_lengths: Vec<u64>,
    overwhelmed: bool,
}

impl Netting {
    pub fn new(directory: Arc<Path>, run_bytes: usize) -> Self {
        let spilled = SpoolWriter::new(directory.clone());
        let (run, held_bytes, run_lengths, overwhelmed) = Default::default();
        Self { directory, run_bytes, run, held_bytes, spilled, run_lengths, overwhelmed }
    }

    /// Takes a row of `pg_bft.sealed_images`, with NULL as empty.
    pub fn add(&mut self, row: &[Bytes]) -> io::Result<()> {
        let [kind, relation, before, after] = row else {
            return Err(io::Error::other("a captured change has the wrong number of fields"));
        };
        for (marked, sign) in [(before, -1), (after, 1)] {
            self.overwhelmed |= relation.len() + marked.len() > ENTRY_BYTES_MAX
                || self.run_lengths.len() == RUNS_MAX;
            if let Some(image) = marked.get(1..).filter(|_| !self.overwhelmed) {
                let entry = entry(kind, relation, image);
                self.held_bytes += entry.len() + ENTRY_OVERHEAD_BYTES;
                self.run.push((entry, sign));
            }
        }
        if self.held_bytes > self.run_bytes { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> io::Result<()> {
        let start = self.spilled.bytes();
        self.run.sort_unstable();
        for (entry, sign) in self.run.drain(..) {
            self.spilled.write(&(entry.len() as u32).to_be_bytes())?;
            self.spilled.write(&sign.to_be_bytes())?;
            self.spilled.write(&entry)?;
        }
        self.run_lengths.push(self.spilled.bytes() - start);
        self.held_bytes = 0;
        Ok(())
    }

    /// The lines, which stop once they pass `bytes_max`; `None` if the server must make them. It blocks.
    pub fn finish(mut self, bytes_max: u64) -> io::Result<Option<Spool>> {
        if self.overwhelmed {
            return Ok(None);
        }
        self.spill()?;
        let mut spilled = self.spilled.finish()?;
        let run = |length: &u64| Run { unread: spilled.split_to(*length), read: BytesMut::new() };
        let mut runs: Vec<Run> = self.run_lengths.iter().map(run).collect();
        let mut fronts = BinaryHeap::new();
        for (index, run) in runs.iter_mut().enumerate() {
            fronts.extend(run.next()?.map(|change| Reverse((change, index))));
        }
        let (mut lines, mut line, mut count) = (SpoolWriter::new(self.directory), Vec::new(), 0);
        while let Some(Reverse(((entry, sign), index))) = fronts.pop()
            && lines.bytes() <= bytes_max
        {
            count += i64::from(sign);
            fronts.extend(runs[index].next()?.map(|change| Reverse((change, index))));
            if fronts.peek().is_none_or(|Reverse(((next, _), _))| *next != entry) {
                line.clear();
                put_line(&mut line, &entry, std::mem::take(&mut count));
                lines.write(&line)?;
            }
        }
        lines.finish().map(Some)
    }
}

struct Run {
    unread: Spool,
    read: BytesMut,
}

impl Run {
    fn next(&mut self) -> io::Result<Option<Change>> {
        loop {
            if let Some(&[a, b, c, d, sign]) = self.read.first_chunk()
                && let Some(entry) = self.read[5..].get(..u32::from_be_bytes([a, b, c, d]) as usize)
            {
                let entry = entry.to_vec();
                self.read.advance(5 + entry.len());
                return Ok(Some((entry, sign as i8)));
            }
            let Some(chunk) = self.unread.next(READ_BYTES)? else { return Ok(None) };
            self.read.extend_from_slice(&chunk);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::{super::raw_rows, *};

    fn net(changes: &[(String, String)], run_bytes: usize, bytes_max: u64) -> Option<Vec<u8>> {
        let mut netting = Netting::new(std::env::temp_dir().into(), run_bytes);
        let marked =
            |image: &String| if image.is_empty() { "".into() } else { format!(" {image}").into() };
        for (before, after) in changes {
            netting.add(&["R".into(), "t".into(), marked(before), marked(after)]).unwrap();
        }
        let mut lines = netting.finish(bytes_max).unwrap()?;
        Some(lines.next(usize::MAX).unwrap().unwrap_or_default().to_vec())
    }

    #[test]
    fn what_would_not_fit_a_merge_is_left_to_the_server() {
        let change = |bytes| (String::new(), "x".repeat(bytes));
        assert!(net(&[change(ENTRY_BYTES_MAX - 2)], RUN_BYTES, u64::MAX).is_some());
        assert!(net(&[change(ENTRY_BYTES_MAX)], RUN_BYTES, u64::MAX).is_none());
        assert_eq!(net(&vec![change(1); RUNS_MAX], 1, u64::MAX).unwrap(), b"R\tt\t512\tx\n");
        assert!(net(&vec![change(1); RUNS_MAX + 1], 1, u64::MAX).is_none());
    }

    #[test]
    fn lines_stop_just_past_the_limit() {
        let changes = ["a", "b", "c"].map(|image| (String::new(), image.to_owned()));
        assert_eq!(net(&changes, RUN_BYTES, 8).unwrap(), b"R\tt\t1\ta\nR\tt\t1\tb\n");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn runs_of_any_length_give_the_lines_of_one_sort(
            changes in prop::collection::vec(("[a\\\\\t\né]{0,2}", "[a\\\\\t\né]{0,2}"), 1..200),
            run_bytes in 1..2000usize,
        ) {
            let raw: String = changes.iter().map(|(old, new)| format!("\0t\0{old}\0{new}")).collect();
            prop_assert_eq!(net(&changes, run_bytes, u64::MAX), raw_rows::write_set(raw.as_bytes()));
        }
    }
}
