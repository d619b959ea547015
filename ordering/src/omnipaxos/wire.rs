//! OmniPaxos's messages, cut into pieces that a connection takes.

use omnipaxos::messages::Message;

use super::state::Entry;

const VERSION: u8 = 1;
const PIECE_BYTES: usize = 1 << 20;

/// Each piece starts with the version, its own number, and how many there are.
pub fn cut(message: &Message<Entry>) -> Option<Vec<Vec<u8>>> {
    let encoded = postcard::to_stdvec(message).ok()?;
    let count = u8::try_from(encoded.len().div_ceil(PIECE_BYTES)).ok()?;
    let piece = |(number, piece)| [&[VERSION, number, count][..], piece].concat();
    Some((0..count).zip(encoded.chunks(PIECE_BYTES)).map(piece).collect())
}

pub struct Malformed;

/// The pieces so far of one peer's message.
#[derive(Clone, Default)]
pub struct Assembly(Vec<u8>);

impl Assembly {
    /// A message that lacks a piece is lost, which OmniPaxos makes up for.
    pub fn add(&mut self, piece: &[u8]) -> Result<Option<Message<Entry>>, Malformed> {
        let [VERSION, number, count, piece @ ..] = piece else { return Err(Malformed) };
        if usize::from(*number) * PIECE_BYTES != self.0.len() {
            self.0 = Vec::new();
            if *number > 0 {
                return Ok(None);
            }
        }
        self.0.extend_from_slice(piece);
        if number.saturating_add(1) < *count {
            return Ok(None);
        }
        postcard::from_bytes(&std::mem::take(&mut self.0)).map(Some).map_err(|_| Malformed)
    }
}
