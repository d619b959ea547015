//! Decoding that stops once it has taken too much memory.
//!
//! An item of a list can be one byte on the wire and hundreds in memory, so a limit on a message's
//! length bounds little. Here the decoder's own allocations are counted, and checked whenever it
//! asks for more input. That holds for every type, a dependency's too, with nothing to declare.

use std::io::{self, Read};

use borsh::BorshDeserialize;

use crate::meter;

/// How much more memory than its own length an encoding may decode to.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    /// For any encoding, however short.
    pub bytes_min: usize,
    /// On top of that, for each of its bytes.
    pub per_byte: usize,
    /// For both together.
    pub bytes_max: usize,
}

impl Allowance {
    pub const fn flat(bytes: usize) -> Self {
        Self { bytes_min: bytes, per_byte: 0, bytes_max: bytes }
    }

    /// The most memory that an encoding of `length` bytes may decode to.
    pub fn limit(self, length: usize) -> usize {
        let earned = length.saturating_mul(self.per_byte).saturating_add(self.bytes_min);
        length.saturating_add(earned.min(self.bytes_max))
    }

    /// Counts what this thread allocates from now on, so the decoder must not yield.
    pub fn start(self, length: usize) -> Budget {
        Budget { start: meter::reading(), limit: self.limit(length) }
    }

    /// Decodes all of `bytes` as borsh. Past the allowance it fails with
    /// [`io::ErrorKind::OutOfMemory`].
    pub fn decode<T: BorshDeserialize>(self, bytes: &[u8]) -> io::Result<T> {
        self.decode_and_weigh(bytes).map(|(value, _)| value)
    }

    /// Also returns the memory that the value holds.
    pub fn decode_and_weigh<T: BorshDeserialize>(self, bytes: &[u8]) -> io::Result<(T, usize)> {
        let mut input = Input { bytes, budget: self.start(bytes.len()) };
        let value = T::deserialize_reader(&mut input)?;
        input.budget.check()?;
        if !input.bytes.is_empty() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "bytes follow its end"));
        }
        Ok((value, input.budget.spent()))
    }
}

/// One decoding's share of memory.
pub struct Budget {
    start: usize,
    limit: usize,
}

impl Budget {
    fn spent(&self) -> usize {
        usize::try_from(meter::reading().wrapping_sub(self.start).cast_signed()).unwrap_or(0)
    }

    pub fn check(&self) -> io::Result<()> {
        if self.spent() <= self.limit {
            return Ok(());
        }
        let message = format!("it decodes to more than its limit of {} bytes", self.limit);
        Err(io::Error::new(io::ErrorKind::OutOfMemory, message))
    }
}

struct Input<'a> {
    bytes: &'a [u8],
    budget: Budget,
}

impl Read for Input<'_> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.budget.check()?;
        self.bytes.read(buffer)
    }

    #[inline]
    fn read_exact(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        self.budget.check()?;
        self.bytes.read_exact(buffer)
    }
}
