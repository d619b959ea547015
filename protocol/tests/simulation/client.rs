//! A client and its proxy.

use pgbft_protocol::*;
use rand::RngExt;

use crate::{
    bank::{self, ACCOUNTS, Transfer},
    world::{CALM_AT, Message, Net, Node},
};

const PATIENCE: u64 = 30;
const FAILURES_MAX: u32 = 8;

enum State {
    Idle,
    Speculating(TransactionId, Transfer, Epoch),
    Signed(Ticket, Vec<Option<Outcome>>),
}

pub struct Client {
    node: Node,
    key: SecretKey,
    rosters: Vec<Option<Roster>>,
    state: State,
    since: u64,
    last_id: TransactionId,
    failures: u32,
    pub signed: Vec<Record>,
    /// What the application was told, and when.
    pub told: Vec<(Ticket, Outcome, u64)>,
}

impl Client {
    pub fn new(index: usize, key: SecretKey, cluster: &Cluster) -> Self {
        let (node, rosters) = (Node::Client(index), vec![None; cluster.replicas.len()]);
        let (last_id, signed, told) =
            (TransactionId { instance: index as u64, serial: 0 }, Vec::new(), Vec::new());
        Self {
            node,
            key,
            rosters,
            state: State::Idle,
            since: 0,
            last_id,
            failures: 0,
            signed,
            told,
        }
    }

    /// Whether it has had a commit since the network calmed down.
    pub fn is_done(&self) -> bool {
        self.told
            .iter()
            .any(|(_, outcome, at)| *at > CALM_AT && matches!(outcome, Outcome::Committed(_)))
    }

    fn roster(&self, cluster: &Cluster) -> Option<Roster> {
        let all = || self.rosters.iter().flatten();
        let vouched =
            all().filter(|one| all().filter(|other| other == one).count() >= cluster.witnesses());
        vouched.max_by_key(|roster| (roster.epoch, roster.revision)).cloned()
    }

    pub fn tick(&mut self, net: &mut Net) {
        let Some(roster) = self.roster(&net.cluster) else { return };
        let waited = net.now - self.since;
        if (waited > 0 && waited.is_multiple_of(PATIENCE)) || self.failures == FAILURES_MAX {
            self.failures = 0;
            net.send_all(self.node, &Message::Complain(roster.epoch));
        }
        match &self.state {
            State::Idle if self.is_done() => self.since = net.now,
            State::Speculating(_, _, epoch) if *epoch == roster.epoch && waited <= PATIENCE => {}
            State::Idle | State::Speculating(..) => {
                let from = net.random.random_range(0..ACCOUNTS);
                let transfer = [from, (from + net.random.random_range(1..ACCOUNTS)) % ACCOUNTS];
                self.last_id.serial += 1;
                net.send(
                    self.node,
                    Node::Replica(roster.coordinator),
                    Message::Speculate(self.last_id, transfer),
                );
                (self.state, self.since) =
                    (State::Speculating(self.last_id, transfer, roster.epoch), net.now);
            }
            State::Signed(ticket, _) if waited.is_multiple_of(4) => {
                net.send_all(self.node, &Message::Ask(*ticket))
            }
            State::Signed(..) => {}
        }
    }

    pub fn receive(&mut self, net: &mut Net, from: ReplicaId, message: Message) {
        match (message, &mut self.state) {
            (Message::View(roster), _) => self.rosters[from.index()] = Some(roster),
            (Message::Speculated(id, reply, base), State::Speculating(own, transfer, epoch))
                if id == *own =>
            {
                let ticket = Ticket { proxy: self.key.public(), id, epoch: *epoch, base };
                let record = bank::record(ticket, *transfer, reply);
                self.signed.push(record.clone());
                net.send(
                    self.node,
                    Node::Replica(from),
                    Message::Commit(self.key.sign(net.cluster.id, record)),
                );
                (self.state, self.since) =
                    (State::Signed(ticket, vec![None; self.rosters.len()]), net.now);
            }
            (Message::Dropped(id), State::Signed(ticket, _)) if id == ticket.id => {
                let abort = Message::Abort(self.key.sign(net.cluster.id, *ticket));
                net.send_all(self.node, &abort);
            }
            (Message::Outcome(of, outcome), State::Signed(ticket, outcomes)) if of == *ticket => {
                outcomes[from.index()] = Some(outcome);
                if let Some(agreed) = Outcome::agreed(outcomes, net.cluster.witnesses()) {
                    self.failures =
                        if matches!(agreed, Outcome::Committed(_)) { 0 } else { self.failures + 1 };
                    self.told.push((of, agreed, net.now));
                    self.state = State::Idle;
                }
            }
            _ => {}
        }
    }
}
