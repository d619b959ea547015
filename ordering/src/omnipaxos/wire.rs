//! OmniPaxos's messages, cut into pieces that a connection takes.

use omnipaxos::messages::Message;
use pgbft_peer_limits::{Allowance, Budget};
use postcard::de_flavors::{Flavor, Slice};
use serde::Deserialize;

use super::state::Entry;

const VERSION: u8 = 1;
const PIECE_BYTES: usize = 1 << 20;
/// Room for a million entries. A snapshot holds a quarter of that at most.
const ALLOWANCE: Allowance = Allowance::flat(128 << 20);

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
        decode(&std::mem::take(&mut self.0)).map(Some).map_err(|_| Malformed)
    }
}

fn decode(bytes: &[u8]) -> postcard::Result<Message<Entry>> {
    let input = Input { bytes: Slice::new(bytes), budget: ALLOWANCE.start(bytes.len()) };
    Message::deserialize(&mut postcard::Deserializer::from_flavor(input))
}

/// Ends once the decoder has taken too much memory. Every item starts with a tag or a length, which
/// is popped.
struct Input<'a> {
    bytes: Slice<'a>,
    budget: Budget,
}

impl<'a> Flavor<'a> for Input<'a> {
    type Remainder = &'a [u8];
    type Source = &'a [u8];

    fn pop(&mut self) -> postcard::Result<u8> {
        self.budget.check().map_err(|_| postcard::Error::DeserializeUnexpectedEnd)?;
        self.bytes.pop()
    }

    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        self.bytes.try_take_n(count)
    }

    fn finalize(self) -> postcard::Result<&'a [u8]> {
        self.bytes.finalize()
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use omnipaxos::messages::sequence_paxos::{PaxosMessage, PaxosMsg};

    use super::*;

    fn arrives(entries: usize, entry: &'static [u8]) -> bool {
        let msg = PaxosMsg::ProposalForward(vec![Entry(Bytes::from_static(entry)); entries]);
        let pieces = cut(&Message::SequencePaxos(PaxosMessage { from: 1, to: 2, msg })).unwrap();
        let mut assembly = Assembly::default();
        pieces.iter().any(|piece| matches!(assembly.add(piece), Ok(Some(_))))
    }

    #[test]
    fn as_many_entries_as_a_snapshot_holds_arrive_and_millions_of_empty_ones_do_not() {
        assert!(arrives(1 << 18, b"x"));
        assert!(!arrives(5_000_000, b""));
    }
}
