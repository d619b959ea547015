//! What replicas say to each other beside votes: entries, blocks and catch-up.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::block::{self, BLOCK_WEIGHT_MAX, Hash};

pub const MESSAGE_BYTES_MAX: usize = BLOCK_WEIGHT_MAX + 64 * 1024;
const VERSION: u8 = 1;

#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub enum Message {
    /// Entries to order, unless a block above `height` already holds them.
    Submit { height: u64, entries: Vec<Bytes> },
    /// A proposal, or the answer to `Want`.
    Block(Bytes),
    /// Asks for a block that is not final yet, or only just.
    Want(Hash),
    /// The highest view that the sender's consensus has seen finalized.
    Status { view: u64 },
    /// Asks for final blocks from a height on.
    Fetch { from: u64 },
    /// Consecutive final blocks, and the finalization of the last, if the sender has it.
    Fetched { from: u64, blocks: Vec<Bytes>, finalization: Option<Bytes> },
}

impl Message {
    pub fn nothing_from(from: u64) -> Self {
        Self::Fetched { from, blocks: Vec::new(), finalization: None }
    }

    pub fn encode(&self) -> Vec<u8> {
        block::encode(&(VERSION, self))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (version, message): (u8, Self) = block::ALLOWANCE.decode(bytes).ok()?;
        (version == VERSION).then_some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fullest_messages_decode_and_a_flood_of_empty_entries_does_not() {
        let decodes = |message: Message| Message::decode(&message.encode()).is_some();
        let submit = |entry: &'static [u8], count| Message::Submit {
            height: 0,
            entries: vec![Bytes::from_static(entry); count],
        };
        assert!(decodes(submit(b"x", BLOCK_WEIGHT_MAX / block::weight(b"x"))));
        let empty = block::Block::genesis([0; 32]).encoded.clone();
        let blocks = vec![empty.clone(); MESSAGE_BYTES_MAX / empty.len()];
        assert!(decodes(Message::Fetched { from: 1, blocks, finalization: None }));
        assert!(!decodes(submit(b"", BLOCK_WEIGHT_MAX / 4)));
    }
}
