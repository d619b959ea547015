//! The task that joins consensus to entries, blocks and the consumer.
//!
//! Each input changes a little state, and [`Driver::advance`] then does whatever has become
//! possible. What is still missing after a tick is asked for again, so any message may be lost.

use std::{
    io,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;
use commonware_codec::{Decode, Encode};
use commonware_consensus::Viewable;
use commonware_cryptography::blake3::Digest;
use commonware_p2p::Receiver as _;
use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, interval},
};

use super::{
    Shared,
    block::{Block, Hash},
    catch_up::{self, CatchUp, Fetched},
    consensus::{self, Finalization},
    hooks::{Approve, Event, Propose},
    members::Members,
    network::Receiver,
    pace::{Pace, TICK},
    peers::Peers,
    store::{Ancestry, Store},
    wire::Message,
};
use crate::{Delivery, Height};

/// Past this much that is not final, only empty blocks get votes.
pub const UNFINALIZED_BYTES_MAX: usize = 8 * 1024 * 1024;
const STATUS_INTERVAL: Duration = Duration::from_millis(500);
/// A leader with no entries waits this long for earlier views to finalize, and then proposes an
/// empty block, whose finalization settles them.
const EMPTY_BLOCK_TICKS: u32 = 3;

pub struct Driver {
    members: Members,
    shared: Arc<Shared>,
    store: Store,
    peers: Peers,
    pace: Pace,
    catch_up: CatchUp,
    /// The highest finalization that consensus has reported.
    finalized: Option<Finalization>,
    /// The highest view known to have had a proposal, or to have failed.
    active_view: u64,
    term: u64,
    propose: Option<Propose>,
    propose_ticks: u32,
    approvals: Vec<Approve>,
    /// Blocks that consensus needs and that peers were asked for.
    wanted: Vec<Hash>,
    /// The height up to which the consumer has been served.
    delivered: u64,
}

impl Driver {
    pub fn new(
        members: Members,
        shared: Arc<Shared>,
        store: Store,
        peers: Peers,
        pace: Pace,
        deliver_after: Height,
    ) -> Self {
        Self {
            members,
            shared,
            store,
            peers,
            pace,
            catch_up: CatchUp::default(),
            finalized: None,
            active_view: 0,
            term: 1,
            propose: None,
            propose_ticks: 0,
            approvals: Vec::new(),
            wanted: Vec::new(),
            delivered: deliver_after.0,
        }
    }

    pub async fn run(
        mut self,
        mut events: mpsc::UnboundedReceiver<Event>,
        mut messages: Receiver,
        deliveries: mpsc::Sender<Delivery>,
    ) -> io::Result<()> {
        let (mut ticks, mut statuses) = (interval(TICK), interval(STATUS_INTERVAL));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        statuses.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let shared = self.shared.clone();
        self.peers.certificates.set_leading(self.leader() == self.members.me);
        loop {
            let undelivered = self.delivered < self.store.tip().header.filled;
            tokio::select! {
                Ok(permit) = deliveries.reserve(), if undelivered => {
                    if let Some(delivery) = self.next_delivery()? {
                        permit.send(delivery);
                    }
                }
                Some(event) = events.recv() => self.on_event(event),
                Ok((key, message)) = messages.recv() => {
                    match (self.members.index(&key), Message::decode(message.as_ref())) {
                        (Some(peer), Some(message)) => self.on_message(peer, message)?,
                        _ => shared.dropped.count(),
                    }
                }
                () = shared.submitted.notified() => {}
                _ = ticks.tick(), if self.is_busy() || self.peers.certificates.is_holding() => {
                    self.on_tick();
                }
                _ = statuses.tick() => {
                    self.peers.renew_allowances();
                    self.peers.broadcast(&Message::Status { view: self.finalized_view() });
                }
            }
            self.advance()?;
        }
    }

    /// No block below this is kept, served or fetched.
    fn horizon(&self) -> u64 {
        self.shared.horizon.load(Ordering::Relaxed).min(self.delivered)
    }

    fn finalized_view(&self) -> u64 {
        self.finalized.as_ref().map_or(0, |proof| proof.view().get())
    }

    /// Whether blocks are final that the chain lacks.
    fn is_behind(&self) -> bool {
        self.finalized_view() > self.store.tip().header.view
    }

    fn is_busy(&self) -> bool {
        self.active_view > self.finalized_view()
            || self.is_behind()
            || !self.shared.pool.lock().is_empty()
    }

    fn next_delivery(&mut self) -> io::Result<Option<Delivery>> {
        self.delivered += 1;
        let entries = self.store.chain.read(self.delivered)?.block.entries.clone();
        Ok((!entries.is_empty()).then_some(Delivery { height: Height(self.delivered), entries }))
    }

    fn on_event(&mut self, event: Event) {
        let term = match event {
            Event::Propose(propose) => {
                let view = propose.view;
                (self.propose, self.propose_ticks) = (Some(propose), 0);
                consensus::term(view)
            }
            Event::Approve(approve) => {
                let view = approve.view;
                self.approvals.push(approve);
                self.active_view = self.active_view.max(view);
                consensus::term(view)
            }
            Event::Notarized { view } => {
                self.active_view = self.active_view.max(view);
                consensus::term(view)
            }
            Event::Nullified { view } => {
                self.active_view = self.active_view.max(view);
                consensus::term(view) + 1
            }
            Event::Finalized(proof) => {
                let view = proof.view().get();
                if view > self.finalized_view() {
                    self.finalized = Some(*proof);
                }
                consensus::term(view + 1)
            }
        };
        if term > self.term {
            self.term = term;
            self.shared.pool.lock().change_leader();
            self.peers.certificates.set_leading(self.leader() == self.members.me);
            let leader = self.members.addresses[self.leader()].ingress();
            tracing::info!(term, ?leader, "the ordered log has a new leader");
        }
    }

    fn on_message(&mut self, peer: usize, message: Message) -> io::Result<()> {
        match message {
            Message::Submit { height, entries } => {
                self.shared.pool.lock().receive(peer, height, entries);
            }
            Message::Block(encoded) => match Block::decode(encoded) {
                Some(block) if self.wanted.contains(&block.digest) => self.store.hold(block),
                Some(block) => self.store.offer(peer, block),
                None => self.shared.dropped.count(),
            },
            Message::Fetched { from, blocks, finalization } => {
                let (members, tip) = (&self.members, self.store.tip());
                match self.catch_up.receive(members, tip, (peer, from), blocks, finalization) {
                    Fetched::Final(blocks, finalization) => {
                        self.append(&blocks, &finalization)?;
                        self.fetch();
                    }
                    Fetched::Staged => self.fetch(),
                    Fetched::Nothing => {}
                    Fetched::Invalid => self.shared.dropped.count(),
                }
            }
            _ if !self.peers.may_ask(peer) => {}
            Message::Want(digest) => {
                if let Some(block) = self.store.find(&digest) {
                    self.peers.answer(peer, &Message::Block(block.encoded.clone()));
                }
            }
            Message::Fetch { from } if from < self.horizon() => {
                self.peers.answer(peer, &Message::nothing_from(from));
            }
            Message::Fetch { from } => match catch_up::serve(&self.store.chain, from) {
                Ok(answer) => self.peers.answer(peer, &answer),
                Err(error) => {
                    tracing::warn!(%error, "cannot serve a replica that is catching up");
                    self.peers.answer(peer, &Message::nothing_from(from));
                }
            },
            Message::Status { view } => {
                if let Some(proof) = self.best_finalization().filter(|p| p.view().get() > view) {
                    self.peers.remind(peer, proof);
                }
            }
        }
        Ok(())
    }

    /// Catching up can take the chain past what consensus has seen.
    fn best_finalization(&self) -> Option<Finalization> {
        if self.finalized_view() >= self.store.tip().header.view {
            return self.finalized.clone();
        }
        let encoded = self.store.chain.tip().finalization.clone()?;
        Finalization::decode_cfg(encoded, &self.members.count()).ok()
    }

    fn on_tick(&mut self) {
        self.peers.certificates.release();
        if !self.is_busy() {
            return;
        }
        // Without a quorum no leader could do better, so none is timed.
        let failed_terms = self.term.saturating_sub(consensus::term(self.finalized_view() + 1));
        let timed = self.peers.has_quorum() && self.pace.tick(failed_terms);
        self.propose_ticks = self.propose_ticks.saturating_add(1);
        self.ask_for_blocks();
        if self.is_behind() {
            self.catch_up.tick();
            self.fetch();
        }
        let retry = self.shared.pool.lock().tick(timed && !self.is_behind());
        if !retry.own.is_empty() {
            self.peers.broadcast(&self.submission(retry.own));
        }
        for entry in retry.relayed {
            let height = self.store.chain.height();
            self.peers.send(self.leader(), &Message::Submit { height, entries: vec![entry] });
        }
    }

    fn leader(&self) -> usize {
        consensus::leader(self.term, &self.members)
    }

    fn submission(&self, entries: Vec<Bytes>) -> Message {
        Message::Submit { height: self.store.chain.height().max(self.delivered), entries }
    }

    fn fetch(&mut self) {
        if self.is_behind()
            && let Some((peer, ask)) =
                self.catch_up.ask(self.store.tip(), self.horizon(), &self.peers.connected())
        {
            self.peers.send(peer, &ask);
        }
    }

    fn ask_for_blocks(&mut self) {
        self.wanted.clear();
        if let Some(proof) = self.finalized.as_ref().filter(|_| self.is_behind()) {
            // The rest comes by height. This one only tells how far behind the chain is.
            let digest = proof.proposal.payload.0;
            if self.store.find(&digest).is_none() {
                self.peers.broadcast(&Message::Want(digest));
            }
            return;
        }
        // An unchecked proposal may name any parent. Only the one that consensus names is followed.
        let parents = self.approvals.iter().map(|approve| approve.parent.unwrap_or(approve.digest));
        for digest in parents.chain(self.propose.as_ref().map(|propose| propose.parent)) {
            if let Ancestry::Missing(digest) = self.store.ancestry(digest) {
                self.wanted.push(digest);
            }
        }
        let proposals = self.approvals.iter().map(|approve| approve.digest);
        let absent = proposals.filter(|digest| self.store.find(digest).is_none());
        let mut missing: Vec<Hash> = absent.chain(self.wanted.iter().copied()).collect();
        missing.sort_unstable();
        missing.dedup();
        missing.into_iter().for_each(|digest| self.peers.broadcast(&Message::Want(digest)));
    }

    fn advance(&mut self) -> io::Result<()> {
        self.store.maintain(self.horizon())?;
        self.extend_chain()?;
        for approve in std::mem::take(&mut self.approvals) {
            match self.judge(&approve) {
                Some(verdict) => drop(approve.reply.send(verdict)),
                None if approve.reply.is_closed() => {}
                None => self.approvals.push(approve),
            }
        }
        loop {
            let Some(entries) = self.shared.pool.lock().take_unsent() else { break };
            self.peers.send(self.leader(), &self.submission(entries));
        }
        if let Some(propose) = self.propose.take().filter(|propose| !propose.reply.is_closed()) {
            // A vote is sent once, so a proposal that too few hear waits out the timeout.
            match self.build(&propose).filter(|_| self.peers.has_quorum()) {
                Some(block) => {
                    self.store.persist(&block);
                    self.active_view = self.active_view.max(propose.view);
                    self.peers.broadcast(&Message::Block(block.encoded.clone()));
                    let _ = propose.reply.send(Digest(block.digest));
                }
                None => self.propose = Some(propose),
            }
        }
        Ok(())
    }

    fn extend_chain(&mut self) -> io::Result<()> {
        let Some(proof) = self.finalized.as_ref().filter(|_| self.is_behind()) else {
            return Ok(());
        };
        let digest = proof.proposal.payload.0;
        if let Some(block) = self.store.find(&digest) {
            self.shared.known.fetch_max(block.header.filled, Ordering::Relaxed);
        }
        match self.store.ancestry(digest) {
            Ancestry::Rooted(blocks) => self.append(&blocks, &proof.encode()),
            Ancestry::Missing(_) => Ok(()),
            Ancestry::Stale => Err(io::Error::other(
                "a quorum finalized a block that conflicts with this replica's chain",
            )),
        }
    }

    fn append(&mut self, blocks: &[Arc<Block>], finalization: &Bytes) -> io::Result<()> {
        self.store.append(blocks, finalization)?;
        self.shared.known.fetch_max(self.store.tip().header.filled, Ordering::Relaxed);
        let mut pool = self.shared.pool.lock();
        blocks.iter().for_each(|block| pool.settle(block));
        Ok(())
    }

    /// Whether to vote for a block, or `None` if it is too early to say.
    fn judge(&mut self, approve: &Approve) -> Option<bool> {
        let block = self.store.find(&approve.digest)?.clone();
        let Ancestry::Rooted(mut blocks) =
            self.store.ancestry(approve.parent.unwrap_or(approve.digest))
        else {
            return None;
        };
        if approve.parent.is_some() {
            let parent = blocks.last().unwrap_or(self.store.tip());
            if !block.extends(parent, approve.view) {
                self.shared.dropped.count();
                return Some(false);
            }
            if self.shared.pool.lock().leader_is_overdue() {
                tracing::warn!("the leader of the ordered log keeps entries waiting");
                return Some(false);
            }
            if !block.entries.is_empty() && !has_room(&blocks) {
                return None;
            }
            blocks.push(block);
        }
        blocks.iter().for_each(|block| self.store.persist(block));
        Some(true)
    }

    fn build(&self, propose: &Propose) -> Option<Arc<Block>> {
        let Ancestry::Rooted(blocks) = self.store.ancestry(propose.parent) else { return None };
        let parent = blocks.last().unwrap_or(self.store.tip());
        let pool = self.shared.pool.lock();
        let entries = match has_room(&blocks) && !pool.is_empty() {
            true => pool.fill(parent.header.height, blocks.iter().map(Arc::as_ref)),
            false => Vec::new(),
        };
        let unsettled = self.active_view > self.finalized_view();
        let due = !entries.is_empty() || (unsettled && self.propose_ticks >= EMPTY_BLOCK_TICKS);
        due.then(|| parent.child(propose.view, entries))
    }
}

fn has_room(unfinalized: &[Arc<Block>]) -> bool {
    unfinalized.iter().map(|block| block.encoded.len()).sum::<usize>() < UNFINALIZED_BYTES_MAX
}
