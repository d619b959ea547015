//! Turns a file's bytes into UTF-8 with LF line ends, a chunk at a time.

use std::borrow::Cow;
use std::io::{self, Read};

const CHUNK_BYTES: usize = 64 << 10;
/// How much of the start of a file decides what kind of file it is.
const SAMPLE_BYTES: usize = 1024;

#[derive(Clone, Copy)]
enum Encoding {
    /// UTF-8, or Latin-1 in each line that is not valid UTF-8.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

pub struct Decoder<R> {
    input: R,
    encoding: Option<Encoding>,
    /// Read, and not yet decoded.
    raw: Vec<u8>,
    /// Decoded, with the file's own line ends.
    decoded: String,
    ends_lines_with_cr: Option<bool>,
}

impl<R: Read> Decoder<R> {
    pub fn new(input: R) -> Self {
        let (raw, decoded) = (Vec::new(), String::new());
        Self { input, encoding: None, raw, decoded, ends_lines_with_cr: None }
    }

    /// Appends the next chunk to `text`, and tells whether it was the last.
    pub fn read(&mut self, text: &mut String) -> io::Result<bool> {
        let mut chunk = (&mut self.input).take(CHUNK_BYTES as u64);
        let is_last = chunk.read_to_end(&mut self.raw)? < CHUNK_BYTES;
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => {
                let (encoding, mark_bytes) = detect(&self.raw)?;
                self.raw.drain(..mark_bytes);
                *self.encoding.insert(encoding)
            }
        };
        let used = match encoding {
            Encoding::Bytes => decode_bytes(&self.raw, is_last, &mut self.decoded),
            Encoding::Utf16(unit) => decode_utf16(&self.raw, unit, is_last, &mut self.decoded),
        };
        self.raw.drain(..used);

        // The LF of a final CR may be in the next chunk.
        let whole = self.decoded.strip_suffix('\r').filter(|_| !is_last).unwrap_or(&self.decoded);
        let only_cr = || whole.contains('\r') && !whole.contains('\n');
        let mut clean = Cow::Borrowed(whole);
        if clean.contains('\r') {
            clean = clean.replace("\r\n", "\n").into();
        }
        if *self.ends_lines_with_cr.get_or_insert_with(only_cr) {
            clean = clean.replace('\r', "\n").into();
        }
        // Concatenated files have byte-order marks between them.
        if clean.contains('\u{FEFF}') {
            clean = clean.trim_start_matches('\u{FEFF}').replace("\n\u{FEFF}", "\n").into();
        }
        text.push_str(&clean);
        self.decoded.drain(..whole.len());
        Ok(is_last)
    }
}

/// The encoding of a file that starts with `start`, and the length of its byte-order mark.
fn detect(start: &[u8]) -> io::Result<(Encoding, usize)> {
    let refuse = |reason| Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    let (little, big) = (Encoding::Utf16(u16::from_le_bytes), Encoding::Utf16(u16::from_be_bytes));
    let sample = start.get(..SAMPLE_BYTES).unwrap_or(start);
    match sample {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => refuse("it is UTF-32; save it as UTF-8"),
        [0xEF, 0xBB, 0xBF, ..] => Ok((Encoding::Bytes, 3)),
        [0xFF, 0xFE, ..] => Ok((little, 2)),
        [0xFE, 0xFF, ..] => Ok((big, 2)),
        [b'P', b'G', b'D', b'M', b'P', ..] => {
            refuse("it is a pg_dump archive; pipe it through \"pg_restore --file -\"")
        }
        [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] | [b'P', b'K', 3, 4, ..] => {
            refuse("it is compressed; decompress it first")
        }
        _ if !sample.contains(&0) => Ok((Encoding::Bytes, 0)),
        _ => {
            let pairs = sample.as_chunks::<2>().0;
            let much_is_ascii = |unit: fn([u8; 2]) -> u16| {
                let ascii = pairs.iter().filter(|&&pair| matches!(unit(pair), 1..0x80)).count();
                ascii * 4 > pairs.len() && !pairs.contains(&[0, 0])
            };
            match (much_is_ascii(u16::from_le_bytes), much_is_ascii(u16::from_be_bytes)) {
                (true, false) => Ok((little, 0)),
                (false, true) => Ok((big, 0)),
                _ => refuse("it holds NUL bytes, so it is not SQL in UTF-8, UTF-16 or Latin-1"),
            }
        }
    }
}

/// Returns how many bytes it used: whole lines if there are any, or else whole characters.
fn decode_bytes(raw: &[u8], is_last: bool, text: &mut String) -> usize {
    let last_character = || raw.iter().rev().take(4).position(|&byte| byte >= 0xC0);
    let used = match memchr::memrchr(b'\n', raw) {
        _ if is_last => raw.len(),
        Some(line_end) => line_end + 1,
        None => raw.len() - last_character().map_or(0, |back| back + 1),
    };
    match str::from_utf8(&raw[..used]) {
        Ok(valid) => text.push_str(valid),
        Err(_) => {
            for line in raw[..used].split_inclusive(|&byte| byte == b'\n') {
                match str::from_utf8(line) {
                    Ok(valid) => text.push_str(valid),
                    Err(_) => text.extend(line.iter().copied().map(char::from)),
                }
            }
        }
    }
    used
}

fn decode_utf16(raw: &[u8], unit: fn([u8; 2]) -> u16, is_last: bool, text: &mut String) -> usize {
    let pairs = match raw.as_chunks::<2>().0 {
        [whole @ .., last] if !is_last && matches!(unit(*last), 0xD800..0xDC00) => whole,
        all => all,
    };
    let characters = char::decode_utf16(pairs.iter().copied().map(unit));
    text.extend(characters.map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER)));
    2 * pairs.len()
}
