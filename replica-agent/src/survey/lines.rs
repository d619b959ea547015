//! The content of a part: lines in COPY's text format.

use std::{
    cmp::Ordering,
    io::{self, BufRead, BufReader, Read},
};

use pgbft_frames::Spool;
use pgbft_protocol::CHUNK_BYTES;

const ESCAPES: [(u8, u8); 7] = [
    (b'\\', b'\\'),
    (8, b'b'),
    (12, b'f'),
    (b'\n', b'n'),
    (b'\r', b'r'),
    (b'\t', b't'),
    (11, b'v'),
];

pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match ESCAPES.iter().find(|(plain, _)| char::from(*plain) == character) {
            Some((_, letter)) => escaped.extend(['\\', char::from(*letter)]),
            None => escaped.push(character),
        }
    }
    escaped
}

pub fn unescape(line: &[u8]) -> impl Iterator<Item = u8> {
    let mut bytes = line.iter().copied();
    std::iter::from_fn(move || match bytes.next()? {
        b'\\' => {
            let letter = bytes.next()?;
            Some(ESCAPES.iter().find(|escape| escape.1 == letter).map_or(letter, |escape| escape.0))
        }
        byte => Some(byte),
    })
}

pub fn text(mut content: Spool) -> io::Result<String> {
    String::from_utf8(content.next(usize::MAX)?.unwrap_or_default().into())
        .map_err(io::Error::other)
}

struct Bytes(Spool);

impl Read for Bytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.next(buffer.len())?.unwrap_or_default().as_ref().read(buffer)
    }
}

/// Without their newlines.
pub fn split(content: Spool) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let capacity = content.bytes().min(CHUNK_BYTES as u64) as usize + 1;
    BufReader::with_capacity(capacity, Bytes(content)).split(b'\n')
}

/// Walks two sorted parts, and tells `differs` of each line that they do not hold equally often,
/// with how many more copies `wanted` has.
pub fn compare(
    found: Spool,
    wanted: Spool,
    mut differs: impl FnMut(&[u8], i64) -> io::Result<()>,
) -> io::Result<()> {
    let (mut found, mut wanted) = (split(found), split(wanted));
    let (mut ours, mut theirs) = (found.next().transpose()?, wanted.next().transpose()?);
    loop {
        let order = match (&ours, &theirs) {
            (None, None) => return Ok(()),
            (Some(a), Some(b)) if a == b => Ordering::Equal,
            (Some(a), Some(b)) => unescape(a).cmp(unescape(b)),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
        };
        let (line, mut count) = (if order.is_le() { ours.clone() } else { theirs.clone() }, 0);
        while ours == line {
            (ours, count) = (found.next().transpose()?, count - 1);
        }
        while theirs == line {
            (theirs, count) = (wanted.next().transpose()?, count + 1);
        }
        if count != 0 {
            differs(&line.unwrap_or_default(), count)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_difference_counts_copies_and_follows_the_servers_order() {
        let part = |lines: &[&str]| {
            let lines: String = lines.iter().map(|line| escape(line) + "\n").collect();
            Spool::Memory(lines.into())
        };
        let (found, wanted) =
            (part(&["a\tb", "a b", "c", "c", "e"]), part(&["a b", "c", "d", "d"]));
        let mut seen = Vec::new();
        let note = |line: &[u8], count| {
            seen.push((String::from_utf8(unescape(line).collect()).unwrap(), count));
            Ok(())
        };
        compare(found, wanted, note).unwrap();
        assert_eq!(
            seen,
            [("a\tb", -1), ("c", -1), ("d", 2), ("e", -1)].map(|(l, n)| (l.into(), n))
        );
    }
}
