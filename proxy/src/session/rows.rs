//! A verified result, handed out a few rows at a time to a suspended portal or a cursor.

use std::io;

use pgbft_frames::Spool;
use pgbft_protocol::CHUNK_BYTES;

const SCAN_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct Rows {
    all: Spool,
    rest: Spool,
    /// How many rows come before `rest`.
    taken: u64,
    /// As PostgreSQL has it, a cursor that ran out of rows is past the last one, not on it.
    pub past_end: bool,
    pub scrolls: bool,
}

impl Rows {
    pub fn new(all: Spool, scrolls: bool) -> Self {
        Self { rest: all.clone(), all, taken: 0, past_end: false, scrolls }
    }

    /// What it holds in memory; a file counts as much as the most that is kept out of one.
    pub fn weight(&self) -> usize {
        self.all.bytes().min(CHUNK_BYTES as u64) as usize
    }

    /// The row that the cursor is on, counted from 1; 0 is before the first.
    pub fn position(&self) -> u64 {
        self.taken + u64::from(self.past_end)
    }

    /// The next `rows_max` rows, with the notices among them, and how many rows there were.
    pub fn take(&mut self, rows_max: u64) -> io::Result<(Spool, u64)> {
        let (mut rows, mut end) = (0, 0);
        let (mut window, mut window_start) = (bytes::Bytes::new(), 0);
        while rows < rows_max && end < self.rest.bytes() {
            let header = |window: &[u8], start: u64| {
                window.get((end - start) as usize..)?.first_chunk::<5>().copied()
            };
            if header(&window, window_start).is_none() {
                let mut from = self.rest.clone();
                from.split_to(end);
                (window, window_start) = (from.next(SCAN_BYTES)?.unwrap_or_default(), end);
            }
            let [tag, a, b, c, d] =
                header(&window, window_start).ok_or(io::ErrorKind::UnexpectedEof)?;
            rows += u64::from(tag == b'D');
            end += 1 + u64::from(u32::from_be_bytes([a, b, c, d]));
        }
        self.taken += rows;
        self.past_end |= rows < rows_max;
        Ok((self.rest.split_to(end), rows))
    }

    /// Puts the cursor on row `position`, or past the last if there are fewer.
    pub fn seek(&mut self, position: u64) -> io::Result<()> {
        if position < self.position() {
            (self.rest, self.taken, self.past_end) = (self.all.clone(), 0, false);
        }
        self.take(position.saturating_sub(self.position())).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use pgbft_frames::Frame;

    use super::*;

    #[test]
    fn rows_longer_than_a_scan_come_out_whole_and_in_order() {
        let frames: Vec<_> =
            (0..5).map(|row| Frame::new(b'D', &vec![row; SCAN_BYTES * row as usize / 2])).collect();
        let all: Vec<u8> = frames.iter().flat_map(|frame| frame.bytes().to_vec()).collect();
        let mut rows = Rows::new(Spool::Memory(all.into()), true);
        rows.seek(3).unwrap();
        let (mut fourth, count) = rows.take(1).unwrap();
        assert_eq!(
            (fourth.next(usize::MAX).unwrap().as_ref(), count),
            (Some(frames[3].bytes()), 1)
        );
        assert_eq!((rows.take(9).unwrap().1, rows.position()), (1, 6));
        rows.seek(1).unwrap();
        assert_eq!(rows.take(u64::MAX).unwrap().1, 4);
    }
}
