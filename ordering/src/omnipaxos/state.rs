//! What OmniPaxos must remember, and the changes to it that the file has yet to get.
//!
//! OmniPaxos trims its log only once every member has it, so one that is down would let it grow
//! without end. A snapshot has no such rule. Here a snapshot is simply the newest entries.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use omnipaxos::{
    ballot_leader_election::Ballot,
    storage::{Snapshot, StopSign, Storage, StorageOp, StorageResult},
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// A member that lags by more than this must copy the others' state.
const RECENT_BYTES_MAX: usize = 16 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry(pub Bytes);

impl omnipaxos::storage::Entry for Entry {
    type Snapshot = Recent;
}

/// Stands for `count` decided entries, and holds the last of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recent {
    count: usize,
    entries: VecDeque<Entry>,
}

impl Recent {
    fn shorten(&mut self) {
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            bytes += entry.0.len() + ENTRY_OVERHEAD_BYTES;
            bytes <= RECENT_BYTES_MAX
        };
        let kept = self.entries.iter().rev().take_while(fits).count();
        self.entries.drain(..self.entries.len() - kept);
    }
}

impl Snapshot<Entry> for Recent {
    fn create(entries: &[Entry]) -> Self {
        let mut recent = Self { count: entries.len(), entries: entries.to_vec().into() };
        recent.shorten();
        recent
    }

    fn merge(&mut self, later: Self) {
        if later.entries.len() < later.count {
            self.entries.clear();
        }
        self.count += later.count;
        self.entries.extend(later.entries);
        self.shorten();
    }

    fn use_snapshots() -> bool {
        true
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Change {
    Promise(Ballot),
    Round(Ballot),
    Decided(usize),
    /// Replaces all entries from this index on.
    Append(usize, Vec<Entry>),
    Compact(Recent),
}

#[derive(Default)]
pub struct State {
    promise: Option<Ballot>,
    round: Option<Ballot>,
    pub decided: usize,
    recent: Recent,
    /// Follows `recent`.
    log: Vec<Entry>,
    pub unsaved: Vec<Change>,
}

impl State {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Promise(ballot) => self.promise = Some(ballot),
            Change::Round(ballot) => self.round = Some(ballot),
            Change::Decided(index) => self.decided = index,
            Change::Append(from, entries) => {
                self.log.truncate(self.place(from));
                self.log.extend(entries);
            }
            Change::Compact(recent) => {
                self.log.drain(..self.place(recent.count));
                self.recent = recent;
            }
        }
    }

    /// The changes that make it from nothing.
    pub fn whole(&self) -> Vec<Change> {
        let ballots = [self.promise.map(Change::Promise), self.round.map(Change::Round)];
        let entries = [
            Change::Compact(self.recent.clone()),
            Change::Append(self.recent.count, self.log.clone()),
            Change::Decided(self.decided),
        ];
        ballots.into_iter().flatten().chain(entries).collect()
    }

    /// The index of the oldest entry that it has.
    pub fn first(&self) -> usize {
        self.recent.count.saturating_sub(self.recent.entries.len())
    }

    pub fn entry(&self, index: usize) -> Option<&Bytes> {
        let entry = match index.checked_sub(self.recent.count) {
            Some(place) => self.log.get(place),
            None => self.recent.entries.get(index.checked_sub(self.first())?),
        };
        entry.map(|entry| &entry.0)
    }

    fn place(&self, index: usize) -> usize {
        index.saturating_sub(self.recent.count).min(self.log.len())
    }

    fn change(&mut self, change: Change) {
        self.unsaved.push(change.clone());
        self.apply(change);
    }
}

/// The driver has the same state, and saves all that one call into OmniPaxos changes as one.
pub struct Store(pub Arc<Mutex<State>>);

impl Storage<Entry> for Store {
    fn write_atomically(&mut self, operations: Vec<StorageOp<Entry>>) -> StorageResult<()> {
        let (mut state, mut compacted) = (self.0.lock(), None);
        for operation in operations {
            let end = state.recent.count + state.log.len();
            state.change(match operation {
                StorageOp::AppendEntry(entry) => Change::Append(end, vec![entry]),
                StorageOp::AppendEntries(entries) => Change::Append(end, entries),
                StorageOp::AppendOnPrefix(from, entries) => Change::Append(from, entries),
                StorageOp::SetPromise(ballot) => Change::Promise(ballot),
                StorageOp::SetAcceptedRound(ballot) => Change::Round(ballot),
                StorageOp::SetDecidedIndex(index) => Change::Decided(index),
                StorageOp::Trim(index) | StorageOp::SetCompactedIdx(index) => {
                    compacted = Some(index);
                    continue;
                }
                StorageOp::SetSnapshot(Some(recent)) if compacted.take() == Some(recent.count) => {
                    Change::Compact(recent)
                }
                StorageOp::SetSnapshot(_) => return Err("a snapshot has the wrong length".into()),
                StorageOp::SetStopsign(_) => return Err("the log's members are fixed".into()),
            });
        }
        compacted.map_or(Ok(()), |_| Err("the log is trimmed only by snapshots".into()))
    }

    fn append_entry(&mut self, entry: Entry) -> StorageResult<()> {
        self.append_entries(vec![entry])
    }

    fn append_entries(&mut self, entries: Vec<Entry>) -> StorageResult<()> {
        // It appends nothing at each flush, which must not cost a sync.
        let operation = (!entries.is_empty()).then_some(StorageOp::AppendEntries(entries));
        self.write_atomically(Vec::from_iter(operation))
    }

    fn append_on_prefix(&mut self, from: usize, entries: Vec<Entry>) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::AppendOnPrefix(from, entries)])
    }

    fn set_promise(&mut self, ballot: Ballot) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::SetPromise(ballot)])
    }

    fn set_decided_idx(&mut self, index: usize) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::SetDecidedIndex(index)])
    }

    fn set_accepted_round(&mut self, ballot: Ballot) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::SetAcceptedRound(ballot)])
    }

    fn set_stopsign(&mut self, sign: Option<StopSign>) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::SetStopsign(sign)])
    }

    fn trim(&mut self, index: usize) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::Trim(index)])
    }

    fn set_compacted_idx(&mut self, index: usize) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::SetCompactedIdx(index)])
    }

    fn set_snapshot(&mut self, snapshot: Option<Recent>) -> StorageResult<()> {
        self.write_atomically(vec![StorageOp::SetSnapshot(snapshot)])
    }

    fn get_decided_idx(&self) -> StorageResult<usize> {
        Ok(self.0.lock().decided)
    }

    fn get_accepted_round(&self) -> StorageResult<Option<Ballot>> {
        Ok(self.0.lock().round)
    }

    /// Only snapshots are made of these. Before it merges a peer's, OmniPaxos asks for entries up to
    /// the peer's decided index, of which only those that were decided here belong.
    fn get_entries(&self, from: usize, to: usize) -> StorageResult<Vec<Entry>> {
        let state = self.0.lock();
        let range = state.place(from)..state.place(to.min(state.decided));
        Ok(state.log.get(range).unwrap_or_default().to_vec())
    }

    fn get_log_len(&self) -> StorageResult<usize> {
        Ok(self.0.lock().log.len())
    }

    fn get_suffix(&self, from: usize) -> StorageResult<Vec<Entry>> {
        let state = self.0.lock();
        Ok(state.log[state.place(from)..].to_vec())
    }

    fn get_promise(&self) -> StorageResult<Option<Ballot>> {
        Ok(self.0.lock().promise)
    }

    fn get_stopsign(&self) -> StorageResult<Option<StopSign>> {
        Ok(None)
    }

    fn get_compacted_idx(&self) -> StorageResult<usize> {
        Ok(self.0.lock().recent.count)
    }

    fn get_snapshot(&self) -> StorageResult<Option<Recent>> {
        Ok(Some(self.0.lock().recent.clone()))
    }
}
