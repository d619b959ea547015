//! What a coordinator proposes: signed records with the rows that it says they change.

use std::{collections::BTreeSet, sync::Arc};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::{Blob, Digest, Epoch, Expect, Isolation, Position, Record, Signed, Ticket};

/// A follower needs a connection for each transaction of a batch.
pub const BATCH_TRANSACTIONS_MAX: usize = 48;
/// The most sequence draws, in their packed form, that one transaction may make.
pub const DRAWS_BYTES_MAX: usize = 8 << 20;

/// The end of the applied history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Head {
    pub position: Position,
    /// Chains every batch and decision up to `position`.
    pub digest: Digest,
}

/// The net effect of a transaction, in the text form that `seal.sql` defines.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct WriteSet {
    pub lines: Blob,
    /// It changed a catalog, so it goes in a batch alone and is applied by its statements.
    pub schema: bool,
}

impl WriteSet {
    pub const EMPTY: Self = Self { lines: Blob::EMPTY, schema: false };
}

/// The sequence values that one step drew on the coordinator.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Draws {
    pub step: u32,
    pub lines: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Transaction {
    pub record: Signed<Record>,
    pub write_set: WriteSet,
    pub draws: Vec<Draws>,
    /// How long the coordinator's server worked on it, which bounds how long a replay may take.
    pub busy_millis: u32,
}

impl Transaction {
    pub fn digest(&self) -> Digest {
        Digest::of("transaction", self)
    }

    pub fn database(&self) -> &str {
        &self.record.value.context.login.database
    }

    /// Whether it may have to run again on the state just before it.
    pub fn goes_alone(&self) -> bool {
        let record = &self.record.value;
        self.write_set.schema || record.context.session().is_some() || record.ordered().is_some()
    }

    /// Whether it must be checked after all that commits before it in its batch.
    pub fn is_serializable(&self) -> bool {
        self.record.value.context.isolation == Isolation::Serializable
    }

    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        self.record.value.blobs().chain([&self.write_set.lines])
    }

    /// Whether its draws are whole lines, so that they read the same alone and among a batch's,
    /// and belong to distinct steps that a replay runs.
    fn draws_are_well_formed(&self) -> bool {
        let runs = |draws: &Draws| {
            let step = self.record.value.steps.get(draws.step as usize);
            step.is_some_and(|(_, expect)| *expect != Expect::Skip)
        };
        self.draws.is_sorted_by(|a, b| a.step < b.step)
            && self.draws.iter().all(|draws| draws.lines.ends_with(b"\n") && runs(draws))
    }

    pub fn all_draws(&self) -> Vec<u8> {
        self.draws.iter().flat_map(|draws| draws.lines.iter().copied()).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Entry {
    pub ticket: Ticket,
    pub transaction: Digest,
    /// The coordinator vouches that it ran on the parent state, where being outvoted is lying.
    pub on_parent: bool,
    /// As in its record: a replica that differs on it is not suspected.
    pub blameless: bool,
}

/// The part of a batch that enters the log.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Header {
    pub epoch: Epoch,
    pub parent: Head,
    pub entries: Vec<Entry>,
}

impl Header {
    pub fn digest(&self) -> Digest {
        Digest::of("batch", self)
    }

    pub fn position(&self) -> Position {
        self.parent.position.plus(1)
    }

    pub fn is_well_formed(&self) -> bool {
        let tickets: BTreeSet<_> = self.entries.iter().map(|entry| entry.ticket).collect();
        tickets.len() == self.entries.len() && (1..=BATCH_TRANSACTIONS_MAX).contains(&tickets.len())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Batch {
    pub header: Header,
    pub transactions: Vec<Arc<Transaction>>,
}

impl Batch {
    /// Whether the transactions are the ones that the header names, in a mix that may be replayed.
    pub fn is_well_formed(&self) -> bool {
        let named = |(entry, transaction): (&Entry, &Arc<Transaction>)| {
            entry.ticket == transaction.record.value.ticket
                && entry.transaction == transaction.digest()
                && transaction.draws_are_well_formed()
        };
        self.header.is_well_formed()
            && self.header.entries.len() == self.transactions.len()
            && self.header.entries.iter().zip(&self.transactions).all(named)
            && (self.transactions.len() == 1 || !self.transactions.iter().any(|t| t.goes_alone()))
    }
}
