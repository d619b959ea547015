//! Entries that wait to be ordered, in one bounded queue per member.

use std::collections::{HashMap, HashSet, VecDeque};

use bytes::Bytes;

use super::block::{BLOCK_WEIGHT_MAX, Block, Hash, hash, weight};
use crate::{ENTRY_BYTES_MAX, Error};

const OWN_WEIGHT_MAX: usize = 8 * 1024 * 1024;
/// A peer's queue also takes the one entry that it may relay for each other member.
const PEER_WEIGHT_MAX: usize = OWN_WEIGHT_MAX + 16 * ENTRY_BYTES_MAX;
const RECENT_MAX: usize = 8192;
/// A queue whose first entry has waited this many ticks is sent again.
const RETRY_TICKS: u32 = 3;
/// The leader owes a queue one tick for each that it waits, and is forgiven this many whenever the
/// queue's first entry is ordered. Past the limit it is taken to censor, or to crawl.
const CREDIT_TICKS: u32 = 3;
const DEBT_TICKS_MAX: u32 = 30;

#[derive(Default)]
struct Queue {
    entries: VecDeque<(Hash, Bytes)>,
    hashes: HashSet<Hash>,
    weight: usize,
    /// Since the first entry became the first, or was last sent again.
    waited_ticks: u32,
    debt_ticks: u32,
}

impl Queue {
    fn push(&mut self, hash: Hash, entry: Bytes, weight_max: usize) -> Result<(), Error> {
        if entry.len() > ENTRY_BYTES_MAX {
            return Err(Error::TooLarge(entry.len()));
        }
        if !self.hashes.contains(&hash) {
            if self.weight + weight(&entry) > weight_max {
                return Err(Error::Full);
            }
            self.weight += weight(&entry);
            self.hashes.insert(hash);
            self.entries.push_back((hash, entry));
        }
        Ok(())
    }

    fn remove(&mut self, ordered: &HashSet<Hash>) {
        if self.entries.front().is_some_and(|(hash, _)| ordered.contains(hash)) {
            self.waited_ticks = 0;
            self.debt_ticks = self.debt_ticks.saturating_sub(CREDIT_TICKS);
        }
        self.entries.retain(|(hash, entry)| {
            let done = ordered.contains(hash);
            if done {
                self.hashes.remove(hash);
                self.weight -= weight(entry);
            }
            !done
        });
    }

    /// As many entries from `start` on as fit in one message.
    fn batch(&self, start: usize) -> Vec<Bytes> {
        let mut total = 0;
        let entries = self.entries.iter().skip(start).map(|(_, entry)| entry);
        let fits = |entry: &&Bytes| {
            total += weight(entry);
            total <= BLOCK_WEIGHT_MAX / 2
        };
        entries.take_while(fits).cloned().collect()
    }
}

/// Entries that have waited long enough to be sent again.
#[derive(Default)]
pub struct Retry {
    /// For every member, so that each of them holds the leader to account.
    pub own: Vec<Bytes>,
    /// For the leader, which the member that sent them may have left out.
    pub relayed: Vec<Bytes>,
}

pub struct Pool {
    me: usize,
    queues: Vec<Queue>,
    /// How many entries at the back of this replica's queue the leader has not been sent.
    unsent: usize,
    /// Blocks up to this height are not delivered here, so they settle none of our entries.
    deliver_after: u64,
    /// The heights of the latest entries, to know a late copy from a new submission.
    recent: HashMap<Hash, u64>,
    recent_order: VecDeque<Hash>,
}

impl Pool {
    pub fn new(members: usize, me: usize, deliver_after: u64) -> Self {
        let queues = (0..members).map(|_| Queue::default()).collect();
        let (recent, recent_order) = Default::default();
        Self { me, queues, unsent: 0, deliver_after, recent, recent_order }
    }

    pub fn submit(&mut self, entry: Bytes) -> Result<(), Error> {
        let queue = &mut self.queues[self.me];
        let before = queue.entries.len();
        queue.push(hash(&entry), entry, OWN_WEIGHT_MAX)?;
        self.unsent += queue.entries.len() - before;
        Ok(())
    }

    /// Takes entries from a peer whose chain ends at `height`. It sends again what does not fit.
    pub fn receive(&mut self, peer: usize, height: u64, entries: Vec<Bytes>) {
        for entry in entries {
            let hash = hash(&entry);
            if self.recent.get(&hash).is_none_or(|&ordered_at| ordered_at <= height) {
                let _ = self.queues[peer].push(hash, entry, PEER_WEIGHT_MAX);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queues.iter().all(|queue| queue.entries.is_empty())
    }

    /// The next message's worth of entries that the leader has not been sent.
    pub fn take_unsent(&mut self) -> Option<Vec<Bytes>> {
        let queue = &self.queues[self.me];
        let batch = queue.batch(queue.entries.len().saturating_sub(self.unsent));
        self.unsent = if batch.is_empty() { 0 } else { self.unsent - batch.len() };
        (!batch.is_empty()).then_some(batch)
    }

    /// Fills a block, taking from the queues in turn, and leaving out what `ancestors` hold.
    /// Successive heights start with different queues, so each gets a turn however full they are.
    pub fn fill<'a>(&self, height: u64, ancestors: impl Iterator<Item = &'a Block>) -> Vec<Bytes> {
        let mut taken: HashSet<Hash> =
            ancestors.flat_map(|block| &block.entries).map(|entry| hash(entry)).collect();
        let mut turns: VecDeque<_> = self.queues.iter().map(|queue| queue.entries.iter()).collect();
        turns.rotate_left((height % self.queues.len() as u64) as usize);
        let (mut entries, mut total) = (Vec::new(), 0);
        while let Some(mut queue) = turns.pop_front() {
            let Some((hash, entry)) = queue.find(|(hash, _)| !taken.contains(hash)) else {
                continue;
            };
            if total + weight(entry) <= BLOCK_WEIGHT_MAX {
                total += weight(entry);
                taken.insert(*hash);
                entries.push(entry.clone());
                turns.push_back(queue);
            }
        }
        entries
    }

    /// Forgets the entries of a final block.
    pub fn settle(&mut self, block: &Block) {
        let height = block.header.height;
        let ordered: HashSet<Hash> = block.entries.iter().map(|entry| hash(entry)).collect();
        for (member, queue) in self.queues.iter_mut().enumerate() {
            if member != self.me || height > self.deliver_after {
                queue.remove(&ordered);
            }
        }
        for hash in ordered {
            if self.recent.insert(hash, height).is_none() {
                self.recent_order.push_back(hash);
            }
        }
        for hash in self.recent_order.drain(..self.recent_order.len().saturating_sub(RECENT_MAX)) {
            self.recent.remove(&hash);
        }
    }

    /// One more tick has passed. If `charged`, it counts against the leader.
    pub fn tick(&mut self, charged: bool) -> Retry {
        let mut retry = Retry::default();
        for (member, queue) in self.queues.iter_mut().enumerate() {
            let Some((_, first)) = queue.entries.front() else { continue };
            queue.debt_ticks = (queue.debt_ticks + u32::from(charged)).min(DEBT_TICKS_MAX + 1);
            queue.waited_ticks = (queue.waited_ticks + 1) % RETRY_TICKS;
            match queue.waited_ticks {
                0 if member == self.me => retry.own = queue.batch(0),
                // At once, or a peer that leaves the leader out could run up the leader's debt.
                1 if member != self.me => retry.relayed.push(first.clone()),
                _ => {}
            }
        }
        retry
    }

    pub fn leader_is_overdue(&self) -> bool {
        self.queues.iter().any(|queue| queue.debt_ticks > DEBT_TICKS_MAX)
    }

    /// A new leader owes nothing, and has been sent nothing.
    pub fn change_leader(&mut self) {
        self.queues.iter_mut().for_each(|queue| queue.debt_ticks = 0);
        self.unsent = self.queues[self.me].entries.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settle(pool: &mut Pool, entries: &[&'static str]) {
        let entries = entries.iter().map(|&entry| entry.into()).collect();
        pool.settle(&Block::genesis([0; 32]).child(1, entries));
    }

    #[test]
    fn a_flooding_peer_is_bounded_and_crowds_nobody_out() {
        let mut pool = Pool::new(4, 0, 0);
        pool.receive(1, 0, (0..100).map(|n| vec![n; ENTRY_BYTES_MAX].into()).collect());
        assert!(pool.queues[1].weight <= PEER_WEIGHT_MAX);
        let modest = Bytes::from(vec![200; ENTRY_BYTES_MAX]);
        pool.receive(2, 0, vec![modest.clone()]);
        for height in 0..4 {
            let entries = pool.fill(height, [].into_iter());
            assert!(entries.contains(&modest));
            assert!(
                Block::decode(Block::genesis([0; 32]).child(1, entries).encoded.clone()).is_some()
            );
        }
    }

    #[test]
    fn a_late_copy_is_ignored_but_a_new_submission_is_not() {
        let mut pool = Pool::new(4, 0, 0);
        settle(&mut pool, &["entry"]);
        pool.receive(1, 0, vec!["entry".into()]);
        assert!(pool.is_empty());
        pool.receive(1, 1, vec!["entry".into()]);
        assert!(!pool.is_empty());
    }

    #[test]
    fn a_block_that_is_not_delivered_settles_no_submission() {
        let mut pool = Pool::new(4, 0, 1);
        pool.submit("entry".into()).unwrap();
        settle(&mut pool, &["entry"]);
        assert!(!pool.is_empty());
    }

    #[test]
    fn a_peer_that_leaves_the_leader_out_cannot_make_it_overdue() {
        let mut pool = Pool::new(4, 0, 0);
        for _ in 0..100 {
            pool.receive(1, 1, vec!["entry".into()]);
            while pool.tick(true).relayed.is_empty() {}
            pool.tick(true);
            assert!(!pool.leader_is_overdue());
            settle(&mut pool, &["entry"]);
        }
    }

    #[test]
    fn a_leader_that_orders_all_but_one_entry_falls_overdue() {
        let mut pool = Pool::new(4, 0, 0);
        pool.receive(1, 0, vec!["censored".into()]);
        for _ in 0..=DEBT_TICKS_MAX {
            assert!(!pool.leader_is_overdue());
            pool.receive(1, 1, vec!["welcome".into()]);
            pool.tick(true);
            settle(&mut pool, &["welcome"]);
        }
        assert!(pool.leader_is_overdue());
        pool.change_leader();
        assert!(!pool.leader_is_overdue());
    }
}
