//! Sending to the other members.

use commonware_codec::Encode;
use commonware_consensus::simplex::types::Certificate;
use commonware_p2p::{CheckedSender, LimitedSender, Recipients, Sender as _};

use super::{
    consensus::Finalization, holdback::Holdback, members::Members, network::Sender, wire::Message,
};

/// What one peer can have this replica send it between two calls of [`Peers::renew_allowances`].
const ALLOWANCE_BYTES: usize = 32 * 1024 * 1024;
/// The least that an answer counts.
const ANSWER_BYTES_MIN: usize = 64 * 1024;

pub struct Peers {
    members: Members,
    messages: Sender,
    pub certificates: Holdback,
    answered_bytes: Vec<usize>,
}

impl Peers {
    pub fn new(members: Members, messages: Sender, certificates: Holdback) -> Self {
        Self { answered_bytes: vec![0; members.count()], members, messages, certificates }
    }

    pub fn connected(&mut self) -> Vec<usize> {
        let keys = self.messages.check(Recipients::All).map(|all| all.recipients());
        keys.unwrap_or_default().iter().filter_map(|key| self.members.index(key)).collect()
    }

    pub fn has_quorum(&mut self) -> bool {
        self.connected().len() + 1 >= self.members.quorum()
    }

    pub fn broadcast(&mut self, message: &Message) {
        self.messages.send(Recipients::All, message.encode(), is_urgent(message));
    }

    pub fn send(&mut self, peer: usize, message: &Message) {
        if peer != self.members.me {
            let to = Recipients::One(self.members.keys[peer].clone());
            self.messages.send(to, message.encode(), is_urgent(message));
        }
    }

    pub fn may_ask(&self, peer: usize) -> bool {
        self.answered_bytes[peer] < ALLOWANCE_BYTES
    }

    /// Sends what `peer` asked for, out of its allowance.
    pub fn answer(&mut self, peer: usize, message: &Message) {
        let encoded = message.encode();
        self.answered_bytes[peer] += encoded.len().max(ANSWER_BYTES_MIN);
        self.messages.send(Recipients::One(self.members.keys[peer].clone()), encoded, false);
    }

    /// Hands a finalization to the consensus of a peer that lacks it.
    pub fn remind(&mut self, peer: usize, finalization: Finalization) {
        self.answered_bytes[peer] += ANSWER_BYTES_MIN;
        let to = Recipients::One(self.members.keys[peer].clone());
        self.certificates.send(to, Certificate::Finalization(finalization).encode(), true);
    }

    pub fn renew_allowances(&mut self) {
        self.answered_bytes.fill(0);
    }
}

/// A proposal shares a queue with votes, so that it arrives before the vote that names it.
fn is_urgent(message: &Message) -> bool {
    matches!(message, Message::Block(_))
}
