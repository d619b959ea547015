//! What consensus orders: a list of entries, chained to its parent by digest.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use pgbft_peer_limits::Allowance;

use crate::ENTRY_BYTES_MAX;

/// A BLAKE3 digest, of a block or of an entry.
pub type Hash = [u8; 32];

/// The most that a block's entries may weigh.
pub const BLOCK_WEIGHT_MAX: usize = 1024 * 1024;
const BLOCK_BYTES_MAX: usize = BLOCK_WEIGHT_MAX + 128;
/// For a block or a message. An entry weighs more than it adds in memory, so the fullest valid one
/// takes far less.
pub const ALLOWANCE: Allowance = Allowance::flat(4 * BLOCK_WEIGHT_MAX);
const VERSION: u8 = 1;

/// What an entry counts against every limit: its bytes, and a share for keeping track of it.
pub fn weight(entry: &[u8]) -> usize {
    entry.len() + 128
}

/// A block's place in the chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Header {
    pub view: u64,
    pub height: u64,
    /// The highest height, up to this one, that holds entries.
    pub filled: u64,
    pub parent: Hash,
}

/// A well-formed block, with its encoding and the digest of that.
#[derive(Debug)]
pub struct Block {
    pub header: Header,
    pub entries: Vec<Bytes>,
    pub digest: Hash,
    pub encoded: Bytes,
}

impl Block {
    /// The block at height 0, which is never stored or sent.
    pub fn genesis(cluster_id: Hash) -> Arc<Self> {
        Self::new(Header { parent: cluster_id, ..Header::default() }, Vec::new())
    }

    pub fn child(&self, view: u64, entries: Vec<Bytes>) -> Arc<Self> {
        Self::new(self.child_header(view, entries.is_empty()), entries)
    }

    /// Whether this is a block that `parent` may have as its child in `view`.
    pub fn extends(&self, parent: &Self, view: u64) -> bool {
        self.header == parent.child_header(view, self.entries.is_empty())
    }

    pub fn decode(encoded: Bytes) -> Option<Arc<Self>> {
        if encoded.len() > BLOCK_BYTES_MAX {
            return None;
        }
        let (version, header, entries): (u8, Header, Vec<Bytes>) =
            ALLOWANCE.decode(&encoded).ok()?;
        let valid = version == VERSION
            && entries.iter().all(|entry| entry.len() <= ENTRY_BYTES_MAX)
            && entries.iter().map(|entry| weight(entry)).sum::<usize>() <= BLOCK_WEIGHT_MAX;
        valid.then(|| Arc::new(Self { header, entries, digest: hash(&encoded), encoded }))
    }

    fn new(header: Header, entries: Vec<Bytes>) -> Arc<Self> {
        let encoded = Bytes::from(encode(&(VERSION, header, &entries)));
        Arc::new(Self { header, entries, digest: hash(&encoded), encoded })
    }

    fn child_header(&self, view: u64, empty: bool) -> Header {
        let height = self.header.height.saturating_add(1);
        let filled = if empty { self.header.filled } else { height };
        Header { view, height, filled, parent: self.digest }
    }
}

pub fn hash(bytes: &[u8]) -> Hash {
    blake3::hash(bytes).into()
}

/// Borsh fails only on a list of 2^32 items, which every limit in this crate rules out.
pub fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).unwrap_or_default()
}
