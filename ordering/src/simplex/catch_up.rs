//! Fetching final blocks from peers, by height.
//!
//! One peer is asked at a time. Its blocks are staged until it shows a finalization for the last of
//! them, which vouches for the rest through their digests. A peer that fails to is passed over.

use std::{io, sync::Arc};

use bytes::Bytes;

use super::{
    block::{BLOCK_WEIGHT_MAX, Block},
    chain::Chain,
    members::Members,
    wire::Message,
};

/// Twice what voters let go unfinalized, so that a finalization always lies within reach.
const STAGED_BYTES_MAX: usize = 2 * super::driver::UNFINALIZED_BYTES_MAX;
const PATIENCE_TICKS: usize = 10;
const PATIENCE_TICKS_MAX: usize = 600;

/// The answer to a `Fetch`. It ends at a block with a finalization, if one fits.
pub fn serve(chain: &Chain, from: u64) -> io::Result<Message> {
    let (mut blocks, mut bytes, mut last_proof) = (Vec::new(), 0, None);
    for height in from.max(1)..=chain.height() {
        let link = chain.read(height)?;
        bytes += link.block.encoded.len() + 4;
        if bytes > BLOCK_WEIGHT_MAX && !blocks.is_empty() {
            break;
        }
        blocks.push(link.block.encoded.clone());
        last_proof = link.finalization.map(|proof| (blocks.len(), proof)).or(last_proof);
    }
    let (count, finalization) = last_proof.unzip();
    blocks.truncate(count.unwrap_or(usize::MAX));
    Ok(Message::Fetched { from, blocks, finalization })
}

pub enum Fetched {
    /// These blocks follow the tip or start at the horizon, and this is the last one's finalization.
    Final(Vec<Arc<Block>>, Bytes),
    /// More must follow before they can be believed.
    Staged,
    /// The answer was late, or the peer has nothing.
    Nothing,
    /// No correct peer sends this.
    Invalid,
}

struct Request {
    from: u64,
    /// The tip when it was sent. If the chain has grown since, the answer may overlap it. `None` if
    /// the blocks are to leave a gap.
    base: Option<Arc<Block>>,
}

#[derive(Default)]
pub struct CatchUp {
    peer: usize,
    request: Option<Request>,
    staged: Vec<Arc<Block>>,
    /// Since the peer last proved anything.
    waited_ticks: usize,
    /// Peers in a row that took too long. Each gets more time than the one before.
    timeouts: usize,
}

impl CatchUp {
    /// Whom to ask for what, unless an answer is still awaited. No block below `horizon` is wanted.
    pub fn ask(
        &mut self,
        tip: &Arc<Block>,
        horizon: u64,
        peers: &[usize],
    ) -> Option<(usize, Message)> {
        if self.request.is_some() {
            return None;
        }
        let peer = *peers.iter().filter(|&&peer| peer >= self.peer).min().or(peers.iter().min())?;
        let start = horizon.max(tip.header.height + 1);
        if peer != self.peer || self.staged.first().is_some_and(|b| b.header.height != start) {
            self.staged.clear();
        }
        let from = start + self.staged.len() as u64;
        let base = (start == tip.header.height + 1).then(|| tip.clone());
        (self.peer, self.request) = (peer, Some(Request { from, base }));
        Some((peer, Message::Fetch { from }))
    }

    pub fn tick(&mut self) {
        self.waited_ticks += 1;
        if self.waited_ticks > (PATIENCE_TICKS * (1 + self.timeouts)).min(PATIENCE_TICKS_MAX) {
            self.timeouts += 1;
            self.pass_over();
        }
    }

    pub fn receive(
        &mut self,
        members: &Members,
        tip: &Block,
        (peer, from): (usize, u64),
        blocks: Vec<Bytes>,
        finalization: Option<Bytes>,
    ) -> Fetched {
        let asked = |request: &mut Request| peer == self.peer && from == request.from;
        let Some(Request { base, .. }) = self.request.take_if(asked) else {
            return Fetched::Nothing;
        };
        if blocks.is_empty() {
            self.pass_over();
            return Fetched::Nothing;
        }
        let staged = self.stage(base.as_ref(), from, blocks).and_then(|last| match &finalization {
            Some(proof) => members.check_finalization(proof, &last).map(drop),
            None => Some(()),
        });
        if staged.is_none() {
            self.pass_over();
            return Fetched::Invalid;
        }
        let Some(finalization) = finalization else { return Fetched::Staged };
        let mut blocks = std::mem::take(&mut self.staged);
        blocks.retain(|block| block.header.height > tip.header.height);
        // Peers take turns, so that one that drips cannot hold this replica back.
        self.timeouts = 0;
        self.pass_over();
        match blocks.first() {
            Some(first) if first.header.parent == tip.digest || base.is_none() => {
                Fetched::Final(blocks, finalization)
            }
            _ => Fetched::Nothing,
        }
    }

    /// Returns the last block, if all are well formed and chained.
    fn stage(
        &mut self,
        base: Option<&Arc<Block>>,
        from: u64,
        blocks: Vec<Bytes>,
    ) -> Option<Arc<Block>> {
        for encoded in blocks {
            let block = Block::decode(encoded)?;
            let follows = |parent: &Arc<Block>| block.extends(parent, block.header.view);
            self.staged
                .last()
                .or(base)
                .map_or(block.header.height == from, follows)
                .then_some(())?;
            self.staged.push(block);
        }
        let bytes: usize = self.staged.iter().map(|block| block.encoded.len()).sum();
        self.staged.last().filter(|_| bytes <= STAGED_BYTES_MAX).cloned()
    }

    fn pass_over(&mut self) {
        *self = Self { peer: self.peer + 1, timeouts: self.timeouts, ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use commonware_codec::{DecodeExt, Encode};
    use commonware_consensus::{
        simplex::types::{Finalize, Proposal},
        types::{Epoch, Round, View},
    };
    use commonware_cryptography::{Signer, blake3::Digest, ed25519::PrivateKey};
    use commonware_parallel::Sequential;
    use commonware_utils::iter::NonEmpty;

    use super::*;
    use crate::{Config, Height, Member, simplex::consensus::Finalization};

    fn member(cluster: u8, me: usize) -> Members {
        let address = ([127, 0, 0, 1], 0).into();
        let members = (0..4).map(|id| {
            let key = PrivateKey::decode(vec![id; 32]).unwrap().public_key();
            Member { public_key: key.as_ref().try_into().unwrap(), address }
        });
        let config = Config {
            cluster_id: [cluster; 32],
            members: members.collect(),
            me,
            secret_key: [me as u8; 32],
            listen: address,
            directory: Default::default(),
            deliver_after: Height(0),
        };
        Members::new(&config).unwrap()
    }

    fn finalize(cluster: u8, block: &Block) -> Option<Bytes> {
        let round = Round::new(Epoch::zero(), View::new(block.header.view));
        let proposal = Proposal::new(round, View::zero(), Digest(block.digest));
        let vote = |id| Finalize::sign(&member(cluster, id).scheme, proposal.clone()).unwrap();
        let votes = NonEmpty::new(vote(0), (1..3).map(vote));
        let proof =
            Finalization::from_owned_finalizes(&member(cluster, 0).scheme, votes, &Sequential);
        Some(proof.unwrap().encode())
    }

    #[test]
    fn only_blocks_under_this_clusters_finalization_are_believed() {
        let (members, tip) = (member(1, 0), Block::genesis([0; 32]));
        let first = tip.child(1, vec!["first".into()]);
        let second = first.child(2, vec!["second".into()]);
        let forged = tip.child(1, vec!["forged".into()]);
        let mut catch_up = CatchUp::default();
        let mut answer = |blocks: &[&Block], proof| {
            let Some((peer, Message::Fetch { from })) = catch_up.ask(&tip, 0, &[1, 2, 3]) else {
                panic!("nobody was asked");
            };
            let blocks = blocks.iter().map(|block| block.encoded.clone()).collect();
            catch_up.receive(&members, &tip, (peer, from), blocks, proof)
        };
        assert!(matches!(answer(&[&forged], finalize(2, &forged)), Fetched::Invalid));
        assert!(matches!(answer(&[&forged], finalize(1, &first)), Fetched::Invalid));
        assert!(matches!(answer(&[&forged, &second], finalize(1, &second)), Fetched::Invalid));
        assert!(matches!(answer(&[&second], finalize(1, &second)), Fetched::Invalid));
        assert!(matches!(answer(&[&first], None), Fetched::Staged));
        let Fetched::Final(blocks, _) = answer(&[&second], finalize(1, &second)) else {
            panic!("true blocks were refused");
        };
        assert!(blocks.iter().map(|block| block.digest).eq([first.digest, second.digest]));
    }
}
