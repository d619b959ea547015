//! An agent. A faulty one runs this too, and lets its [`Liar`] change what it sends.

use std::{collections::BTreeMap, sync::Arc};

use pgbft_protocol::*;
use rand::RngExt;

use crate::{
    bank::{Bank, Transfer},
    liar::Liar,
    world::{Message, Net, Node},
};

/// Every replica attests to its data at the heights that are multiples of this.
const AUDIT_HEIGHTS: usize = 16;
const GRACE: u64 = 4;

/// What a restart loses.
#[derive(Default)]
struct Memory {
    speculated: BTreeMap<TransactionId, Transfer>,
    /// Each ran on the state that those before it left.
    waiting: Vec<Arc<Transaction>>,
    in_flight: Option<(Arc<Batch>, Vec<Signed<Vote>>, u64)>,
    certified: bool,
    proposal: Option<(ReplicaId, Arc<Batch>)>,
    moved: Option<Epoch>,
    attestations: BTreeMap<u64, Evidence>,
}

pub struct Replica {
    pub id: ReplicaId,
    key: SecretKey,
    pub liar: Option<Liar>,
    pub height: usize,
    pub history: History,
    pub bank: Bank,
    /// The data after each position, each time that it was reached.
    pub states: Vec<(Position, Bank)>,
    pub batches: BTreeMap<Digest, Arc<Batch>>,
    checkpoint: (usize, Vec<u8>, Bank),
    memory: Memory,
}

impl Replica {
    pub fn new(id: ReplicaId, key: SecretKey, league: &[(ReplicaId, SecretKey)]) -> Self {
        let liar = league.iter().any(|(member, _)| *member == id).then(|| Liar::new(league));
        let (history, states, batches, memory) = <(History, _, _, _)>::default();
        let checkpoint = (0, encode(&history), Bank::FIRST);
        Self {
            id,
            key,
            liar,
            height: 0,
            history,
            bank: Bank::FIRST,
            states,
            batches,
            checkpoint,
            memory,
        }
    }

    pub fn restart(&mut self) {
        let (height, history, bank) = self.checkpoint.clone();
        (self.height, self.history, self.bank) =
            (height, borsh::from_slice(&history).unwrap(), bank);
        self.memory = Memory::default();
    }

    fn send(&mut self, net: &mut Net, to: Node, message: Message) {
        let messages = match &mut self.liar {
            Some(liar) => liar.distort(net, self.id, message),
            None => vec![message],
        };
        messages.into_iter().for_each(|message| net.send(Node::Replica(self.id), to, message));
    }

    fn send_all(&mut self, net: &mut Net, message: &Message) {
        net.cluster.replica_ids().for_each(|id| self.send(net, Node::Replica(id), message.clone()));
    }

    fn speculative_state(&self) -> Bank {
        let (mut bank, memory) = (self.bank.clone(), &self.memory);
        let in_flight = memory.in_flight.iter().flat_map(|(batch, ..)| &batch.transactions);
        in_flight.chain(&memory.waiting).for_each(|transaction| bank.apply(&transaction.write_set));
        bank
    }

    pub fn receive(&mut self, net: &mut Net, from: Node, message: Message) {
        let (roster, cluster) = (self.history.roster().clone(), net.cluster.clone());
        match message {
            Message::Speculate(id, transfer) if roster.coordinator == self.id => {
                self.memory.speculated.insert(id, transfer);
                let (reply, _) = self.speculative_state().transfer(transfer);
                self.send(net, from, Message::Speculated(id, reply, self.history.head().position));
            }
            Message::Commit(record) => {
                let ticket = record.value.ticket;
                let transfer = self.memory.speculated.remove(&ticket.id);
                let Some(transfer) = transfer.filter(|_| self.history.admits(&ticket)) else {
                    return self.send(net, from, Message::Dropped(ticket.id));
                };
                let (reply, write_set) = self.speculative_state().transfer(transfer);
                // A correct coordinator holds locks, so its results stand.
                let stands = record.value.steps[0].1 == Expect::Success(reply);
                if !stands || self.liar.is_some() && net.random.random_bool(0.3) {
                    self.send(net, from, Message::Dropped(ticket.id));
                }
                if stands || self.liar.is_some() {
                    let transaction =
                        Transaction { record, write_set, draws: Vec::new(), busy_millis: 0 };
                    self.memory.waiting.push(Arc::new(transaction));
                }
            }
            Message::Abort(ticket)
                if self.history.admits(&ticket.value) && net.random.random_bool(0.5) =>
            {
                net.submit(&LogEntry::Abort(ticket));
            }
            Message::Ask(ticket) => {
                let lie = self.liar.as_ref().and_then(|_| Liar::outcome(net));
                if let Some(outcome) = lie.or(self.history.outcome(&ticket)) {
                    self.send(net, from, Message::Outcome(ticket, outcome));
                }
            }
            Message::Complain(epoch)
                if epoch == roster.epoch && self.memory.moved != Some(epoch) =>
            {
                self.memory.moved = Some(epoch);
                let motion = Motion { mover: self.id, action: Action::Rotate(epoch) };
                net.submit(&LogEntry::Motion(self.key.sign(cluster.id, motion)));
            }
            Message::Propose(batch) if batch.is_well_formed() => {
                let Node::Replica(from) = from else { return };
                self.memory.proposal = Some((from, batch));
            }
            Message::Vote(vote) => {
                if let Some((batch, votes, _)) = &mut self.memory.in_flight
                    && from == Node::Replica(vote.value.replica)
                    && votes.iter().all(|other| other.value.replica != vote.value.replica)
                    && vote.counts(&cluster, batch.header.digest(), batch.transactions.len())
                {
                    votes.push(vote);
                }
            }
            Message::Fetch(digest) if let Some(batch) = self.batches.get(&digest).cloned() => {
                self.send(net, from, Message::Batch(batch));
            }
            Message::Batch(batch) if batch.is_well_formed() => {
                drop(self.batches.insert(batch.header.digest(), batch))
            }
            Message::Attested(signed) => self.hear(net, from, signed),
            _ => {}
        }
    }

    fn hear(&mut self, net: &mut Net, from: Node, signed: Signed<Attestation>) {
        let Attestation { replica, height, .. } = signed.value;
        let evidence = self.memory.attestations.entry(height).or_default();
        if from == Node::Replica(replica)
            && evidence.0.iter().all(|other| other.value.replica != replica)
        {
            evidence.0.push(signed);
            if evidence.0.len() == net.cluster.replicas.len() {
                let framed = self.liar.as_ref().map(|liar| liar.frame(net, evidence));
                net.submit(&LogEntry::Evidence(framed.unwrap_or(evidence.clone())));
            }
        }
    }

    pub fn tick(&mut self, net: &mut Net, clients: usize) {
        while self.height < net.log.len()
            && !net.is_isolated(Node::Replica(self.id))
            && self.deliver(net)
        {
            self.height += 1;
            if self.height.is_multiple_of(AUDIT_HEIGHTS) {
                let (height, inventory) = (self.height as u64, self.bank.digest());
                let attestation =
                    Attestation { replica: self.id, height, inventory, method: Digest::default() };
                let auditor =
                    ReplicaId((self.height / AUDIT_HEIGHTS % net.cluster.replicas.len()) as u16);
                let signed = self.key.sign(net.cluster.id, attestation);
                self.send(net, Node::Replica(auditor), Message::Attested(signed));
            }
            if net.random.random_bool(0.3) {
                self.checkpoint = (self.height, encode(&self.history), self.bank.clone());
            }
        }
        if net.now % 3 == 1 {
            let view = Message::View(self.history.roster().clone());
            (0..clients).for_each(|index| self.send(net, Node::Client(index), view.clone()));
        }
        self.verify(net);
        if self.history.roster().coordinator == self.id {
            self.coordinate(net);
        }
    }

    /// Returns false while it lacks the batch.
    fn deliver(&mut self, net: &mut Net) -> bool {
        let (entry, before) =
            (LogEntry::decode(&net.log[self.height]).unwrap(), self.history.clone());
        let accepted = self.history.deliver(&net.cluster, &entry).is_ok();
        if let (LogEntry::Certificate(Signed { value: certificate, .. }), true) = (&entry, accepted)
        {
            let (header, position) = (&certificate.header, certificate.header.position());
            let committed = |index: &usize| {
                self.history.outcome(&header.entries[*index].ticket)
                    == Some(Outcome::Committed(position))
            };
            let commits: Vec<_> = certificate.commits().filter(committed).collect();
            match self.batches.get(&header.digest()) {
                Some(batch) => commits
                    .iter()
                    .for_each(|index| self.bank.apply(&batch.transactions[*index].write_set)),
                None if commits.is_empty() => {}
                None => {
                    self.history = before;
                    self.send_all(net, &Message::Fetch(header.digest()));
                    return false;
                }
            }
            self.states.push((position, self.bank.clone()));
        }
        if (before.head(), before.roster().epoch)
            != (self.history.head(), self.history.roster().epoch)
        {
            let deferred =
                self.memory.in_flight.take().map(|(batch, ..)| batch.transactions.clone());
            self.memory.waiting.splice(..0, deferred.unwrap_or_default());
            self.memory.certified = false;
        }
        self.memory
            .waiting
            .retain(|transaction| self.history.admits(&transaction.record.value.ticket));
        true
    }

    fn verify(&mut self, net: &mut Net) {
        let (roster, head) = (self.history.roster(), self.history.head());
        let due = |(from, batch): &mut (ReplicaId, Arc<Batch>)| {
            (*from, batch.header.epoch, batch.header.parent)
                == (roster.coordinator, roster.epoch, head)
        };
        let Some((from, batch)) = self.memory.proposal.take_if(due) else { return };
        let mut bank = self.bank.clone();
        let verdict = |transaction: &Arc<Transaction>| {
            let (record, mut after) = (&transaction.record, bank.clone());
            if !record.is_authorised(&net.cluster) || !self.history.admits(&record.value.ticket) {
                Verdict::Unable
            } else if after.replay(transaction) {
                bank = after;
                Verdict::MatchedInTurn
            } else {
                Verdict::Differs { result: after.digest(), table: None }
            }
        };
        let verdicts = batch.transactions.iter().map(verdict).collect();
        let vote = Vote { replica: self.id, batch: batch.header.digest(), verdicts };
        self.batches.insert(vote.batch, batch);
        self.send(net, Node::Replica(from), Message::Vote(self.key.sign(net.cluster.id, vote)));
    }

    fn coordinate(&mut self, net: &mut Net) {
        let Some((batch, votes, since)) = self.memory.in_flight.clone() else {
            return self.propose(net);
        };
        let (cluster, waited) = (net.cluster.clone(), net.now - since);
        if self.memory.certified {
        } else if votes.len() == cluster.replicas.len()
            || (votes.len() >= cluster.quorum() && waited > GRACE)
        {
            let certificate = match &mut self.liar {
                Some(liar) => liar.certify(net, &batch, votes),
                None => Certificate::decide(&cluster, batch.header.clone(), votes),
            };
            self.memory.certified = true;
            net.submit(&LogEntry::Certificate(self.key.sign(cluster.id, certificate)));
        } else if waited.is_multiple_of(2 * GRACE) {
            self.send_all(net, &Message::Propose(batch));
        }
    }

    fn propose(&mut self, net: &mut Net) {
        if self.memory.waiting.is_empty() || net.random.random_bool(0.6) {
            return;
        }
        let mut transactions = std::mem::take(&mut self.memory.waiting);
        if self.liar.is_some() {
            Liar::forge(net, &mut transactions, &self.batches, &self.bank);
        }
        let batch = batch(self.history.roster().epoch, self.history.head(), transactions);
        self.batches.insert(batch.header.digest(), batch.clone());
        self.memory.in_flight = Some((batch.clone(), Vec::new(), net.now));
        self.send_all(net, &Message::Propose(batch));
    }
}

pub fn batch(epoch: Epoch, parent: Head, transactions: Vec<Arc<Transaction>>) -> Arc<Batch> {
    let entry = |transaction: &Arc<Transaction>| {
        let (ticket, transaction) = (transaction.record.value.ticket, transaction.digest());
        Entry { ticket, transaction, on_parent: false, blameless: false }
    };
    let header = Header { epoch, parent, entries: transactions.iter().map(entry).collect() };
    Arc::new(Batch { header, transactions })
}
