//! Packs the sequence values that a statement drew into the lines that `pg_bft.feed` takes.

use std::{collections::BTreeMap, fmt::Write};

use bytes::Bytes;
use pgbft_protocol::DRAWS_BYTES_MAX;

/// What a run adds to the packed form, beside its sequence's name.
const RUN_BYTES: usize = 40;

#[derive(Default)]
pub struct DrawLog {
    /// By the sequence's name in hexadecimal.
    runs: BTreeMap<String, Vec<Run>>,
    bytes: usize,
}

struct Run {
    first: i64,
    last: i64,
    delta: i64,
    count: u64,
}

impl DrawLog {
    /// Takes the message of a notice that reports a draw.
    pub fn add(&mut self, message: &[u8]) -> Option<()> {
        let (value, name) = std::str::from_utf8(message).ok()?.split_once(' ')?;
        let value: i64 = value.parse().ok()?;
        if self.is_over_limit() || !name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return None;
        }
        let runs = self.runs.entry(name.to_owned()).or_default();
        if let Some(run) = runs.last_mut()
            && let Some(delta) = value.checked_sub(run.last)
            && (run.count == 1 || run.delta == delta)
        {
            (run.last, run.delta, run.count) = (value, delta, run.count + 1);
        } else {
            runs.push(Run { first: value, last: value, delta: 1, count: 1 });
            self.bytes += name.len() + RUN_BYTES;
        }
        Some(())
    }

    pub fn is_over_limit(&self) -> bool {
        self.bytes > DRAWS_BYTES_MAX
    }

    pub fn lines(&self) -> Bytes {
        let mut lines = String::new();
        for (name, runs) in &self.runs {
            for Run { first, delta, count, .. } in runs {
                let _ = writeln!(lines, "{name} {first} {delta} {count}");
            }
        }
        lines.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evenly_spaced_draws_pack_into_one_run_for_each_sequence() {
        let mut log = DrawLog::default();
        for message in ["1 aa", "10 bb", "2 aa", "5 bb", "3 aa", "7 aa", "x aa", "4 a\n"] {
            log.add(message.as_bytes());
        }
        assert_eq!(log.lines(), "aa 1 1 3\naa 7 1 1\nbb 10 -5 2\n");
    }
}
