//! One replica's proof that some rows are, or are not, in a state that f+1 replicas vouch for.
//!
//! Each database's tables that opt in are one Jellyfish Merkle tree, from a row's table and primary
//! key to its image.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use jmt::{KeyHash, RootHash, SimpleHasher, proof::SparseMerkleProof};

use crate::{Cluster, Digest, Position, ReplicaId, Signable, Signed};

pub const PROOF_KEYS_MAX: usize = 100;

pub struct TreeHasher(blake3::Hasher);

impl SimpleHasher for TreeHasher {
    fn new() -> Self {
        Self(blake3::Hasher::new())
    }

    fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    fn finalize(self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

/// Where the row with `key` is in the tree. `table` is as write sets name it.
pub fn leaf(table: &str, key: &[Vec<u8>]) -> KeyHash {
    KeyHash(Digest::of("leaf", &(table, key)).0)
}

/// A replica's word on one database's tree.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Root {
    pub database: String,
    pub position: Position,
    pub digest: Digest,
    /// No definition or privilege changed after this, up to `position`.
    pub defined: Position,
}

impl Signable for Root {
    const KIND: &'static str = "root";
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Question {
    pub database: String,
    pub role: String,
    pub table: String,
    pub keys: Vec<Vec<Vec<u8>>>,
    pub least: Position,
    /// Only the state at `least` will do, since the transaction has already seen it.
    pub exact: bool,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Proof {
    pub roots: BTreeMap<ReplicaId, Signed<Root>>,
    /// For each key, the row's image if there is one, and its path to the root.
    pub rows: Vec<(Option<Vec<u8>>, SparseMerkleProof<TreeHasher>)>,
}

/// Why a proof is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Flaw {
    #[error("too few replicas vouch for its state")]
    Unvouched,
    #[error("its state is older than one that was already seen")]
    Stale,
    #[error("its state is not the one that the transaction has seen")]
    Mixed,
    #[error("a row, or its absence, is not of the state that is vouched for")]
    Row,
}

impl Proof {
    /// The state that its rows are from.
    pub fn check(&self, cluster: &Cluster, question: &Question) -> Result<Root, Flaw> {
        let roots = || self.roots.values().map(|signed| &signed.value);
        // One of the signers is correct, so the latest is late enough.
        let root = roots().max_by_key(|root| root.defined).ok_or(Flaw::Unvouched)?;
        let same = |other: &Root| {
            (&other.database, other.position, other.digest)
                == (&question.database, root.position, root.digest)
        };
        let is_in = |(key, (image, path)): (&Vec<Vec<u8>>, &(Option<_>, SparseMerkleProof<_>))| {
            path.verify(RootHash(root.digest.0), leaf(&question.table, key), image.as_ref()).is_ok()
        };
        if self.roots.len() < cluster.witnesses()
            || !roots().all(same)
            || !self.roots.iter().all(|(replica, signed)| cluster.is_signer(*replica, signed))
        {
            Err(Flaw::Unvouched)
        } else if root.position < question.least {
            Err(Flaw::Stale)
        } else if question.exact && root.position != question.least {
            Err(Flaw::Mixed)
        } else if self.rows.len() != question.keys.len()
            || !question.keys.iter().zip(&self.rows).all(is_in)
        {
            Err(Flaw::Row)
        } else {
            Ok(root.clone())
        }
    }
}
