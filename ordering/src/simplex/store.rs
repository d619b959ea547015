//! A replica's directory: the final chain, and the blocks that may yet join it.

use std::{
    collections::{HashMap, VecDeque},
    fs::File,
    io,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    block::{Block, Hash},
    chain::Chain,
    files::{self, Owner},
    journal::{Journal, Recovered},
};

/// Bounds what a restart has to scan.
const CHAIN_UNSYNCED_BYTES_MAX: u64 = 16 * 1024 * 1024;
/// How many blocks that nobody asked for are remembered, per peer.
const OFFERS_MAX: usize = 8;

/// How a block relates to the tip of the chain.
pub enum Ancestry {
    /// The blocks from just above the tip up to it. Empty for the tip itself.
    Rooted(Vec<Arc<Block>>),
    /// This block, or this ancestor of it, is not here.
    Missing(Hash),
    /// It does not descend from the tip.
    Stale,
}

struct Held {
    block: Arc<Block>,
    journaled: bool,
}

pub struct Store {
    pub chain: Chain,
    pub journal: Arc<Mutex<Journal>>,
    /// Blocks that consensus named, in views above the tip's.
    held: HashMap<Hash, Held>,
    offers: Vec<VecDeque<Arc<Block>>>,
    _lock: File,
}

impl Store {
    pub fn open(directory: &Path, owner: Owner, members: usize) -> io::Result<Self> {
        let lock = files::claim(directory)?;
        let mut recovered = Recovered::read(directory, owner)?;
        let genesis = Block::genesis(owner.cluster);
        let mut chain = Chain::open(directory, owner, genesis, recovered.checkpoint)?;
        let held: HashMap<_, _> = std::mem::take(&mut recovered.blocks)
            .into_iter()
            .filter(|block| block.header.view > chain.tip().block.header.view)
            .map(|block| (block.digest, Held { block, journaled: true }))
            .collect();
        let blocks = held.values().map(|held| &held.block);
        let journal = Journal::create(directory, owner, recovered, chain.sync()?, blocks)?;
        let (journal, offers) = (Arc::new(Mutex::new(journal)), vec![VecDeque::new(); members]);
        Ok(Self { chain, journal, held, offers, _lock: lock })
    }

    pub fn tip(&self) -> &Arc<Block> {
        &self.chain.tip().block
    }

    /// The tip, or a block that may come after it.
    pub fn find(&self, digest: &Hash) -> Option<&Arc<Block>> {
        let offered = || self.offers.iter().flatten().find(|block| block.digest == *digest);
        let tip = || Some(self.tip()).filter(|tip| tip.digest == *digest);
        self.held.get(digest).map(|held| &held.block).or_else(tip).or_else(offered)
    }

    pub fn ancestry(&self, mut digest: Hash) -> Ancestry {
        let (tip, mut blocks) = (self.tip(), Vec::new());
        while digest != tip.digest {
            let Some(block) = self.find(&digest) else { return Ancestry::Missing(digest) };
            digest = block.header.parent;
            if digest != tip.digest && block.header.height <= tip.header.height + 1 {
                return Ancestry::Stale;
            }
            blocks.push(block.clone());
        }
        blocks.reverse();
        Ancestry::Rooted(blocks)
    }

    pub fn offer(&mut self, peer: usize, block: Arc<Block>) {
        let offers = &mut self.offers[peer];
        if offers.len() == OFFERS_MAX {
            offers.pop_front();
        }
        offers.push_back(block);
    }

    /// Keeps a block in memory until the chain passes its view.
    pub fn hold(&mut self, block: Arc<Block>) {
        self.held.entry(block.digest).or_insert(Held { block, journaled: false });
    }

    /// Has a block reach the disk no later than this replica's next vote.
    pub fn persist(&mut self, block: &Arc<Block>) {
        let new = || Held { block: block.clone(), journaled: false };
        let held = self.held.entry(block.digest).or_insert_with(new);
        if !std::mem::replace(&mut held.journaled, true) {
            self.journal.lock().add_block(block);
        }
    }

    pub fn append(&mut self, blocks: &[Arc<Block>], finalization: &Bytes) -> io::Result<()> {
        let leaps = blocks.first().is_some_and(|first| first.header.parent != self.tip().digest);
        self.chain.append(blocks, finalization)?;
        if leaps {
            self.checkpoint()?;
        }
        let view = self.tip().header.view;
        self.held.retain(|_, held| held.block.header.view > view);
        self.offers.iter_mut().for_each(|offers| offers.retain(|block| block.header.view > view));
        Ok(())
    }

    /// Rewrites the journal if it is time to, and then frees blocks below `horizon`. Fails if the
    /// journal could not be written before.
    pub fn maintain(&mut self, horizon: u64) -> io::Result<()> {
        if self.journal.lock().is_full() || self.chain.unsynced_bytes() > CHAIN_UNSYNCED_BYTES_MAX {
            self.checkpoint()?;
            self.chain.trim(horizon)?;
        }
        self.journal.lock().check()
    }

    fn checkpoint(&mut self) -> io::Result<()> {
        let blocks = self.held.values().filter(|held| held.journaled).map(|held| &held.block);
        self.journal.lock().rewrite(self.chain.sync()?, blocks)
    }
}
