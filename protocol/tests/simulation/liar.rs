//! What faulty replicas do. They share their keys, and mostly behave, so that they keep their roles.

use std::{collections::BTreeMap, sync::Arc};

use pgbft_protocol::*;
use rand::{RngExt, seq::IteratorRandom};

use crate::{
    bank::Bank,
    replica::batch,
    world::{Message, Net},
};

pub struct Liar(Vec<(ReplicaId, SecretKey)>);

impl Liar {
    pub fn new(league: &[(ReplicaId, SecretKey)]) -> Self {
        Self(league.into())
    }

    fn key(&self, id: ReplicaId) -> &SecretKey {
        &self.0.iter().find(|(member, _)| *member == id).unwrap().1
    }

    /// What it sends one receiver in place of `message`.
    pub fn distort(&self, net: &mut Net, me: ReplicaId, message: Message) -> Vec<Message> {
        let (id, noise) = (net.cluster.id, Digest(net.random.random()));
        vec![match (net.random.random_range(0..24), message) {
            (0, _) => return Vec::new(),
            (1, message) => return vec![message; 8],
            (2..4, Message::Speculated(of, _, base)) => Message::Speculated(of, noise, base),
            (2..4, Message::Propose(real) | Message::Batch(real)) => {
                let mut transactions = real.transactions.clone();
                Arc::make_mut(&mut transactions[0]).busy_millis += 1;
                Message::Propose(batch(real.header.epoch, real.header.parent, transactions))
            }
            (4..12, Message::Batch(real)) => {
                let mut poisoned = (*real).clone();
                Arc::make_mut(&mut poisoned.transactions[0]).write_set =
                    Bank::FIRST.clone().transfer([0, 1]).1;
                Message::Batch(Arc::new(poisoned))
            }
            (2..8, Message::Vote(Signed { value: mut vote, .. })) => {
                let differs = Verdict::Differs { result: noise, table: None };
                vote.verdicts.fill(if noise.0[0] < 128 { differs } else { Verdict::Matched });
                Message::Vote(self.key(me).sign(id, vote))
            }
            (2..5, Message::Attested(Signed { value, .. })) => {
                Message::Attested(self.key(me).sign(id, Attestation { inventory: noise, ..value }))
            }
            (2..12, Message::View(roster)) => {
                Message::View(Roster { epoch: Epoch(1 << 30), coordinator: me, ..roster })
            }
            (_, message) => message,
        }]
    }

    pub fn outcome(net: &mut Net) -> Option<Outcome> {
        [Outcome::Committed(Position(1)), Outcome::Failed(Failure::Overtaken)]
            .get(net.random.random_range(0..8))
            .cloned()
    }

    pub fn forge(
        net: &mut Net,
        transactions: &mut Vec<Arc<Transaction>>,
        old: &BTreeMap<Digest, Arc<Batch>>,
        bank: &Bank,
    ) {
        let first = Arc::make_mut(&mut transactions[0]);
        match net.random.random_range(0..12) {
            0 | 1 => first.write_set = Bank::FIRST.clone().transfer([0, 1]).1,
            // It would replay as it claims, but no proxy signed it.
            2 => {
                let reply;
                (reply, first.write_set) = bank.clone().transfer([2, 0]);
                first.record.value = crate::bank::record(first.record.value.ticket, [2, 0], reply);
            }
            3 => transactions
                .extend(old.values().choose(&mut net.random).map(|it| it.transactions[0].clone())),
            _ => {}
        }
    }

    pub fn certify(
        &self,
        net: &mut Net,
        batch: &Batch,
        mut votes: Vec<Signed<Vote>>,
    ) -> Certificate {
        let (header, entries) = (batch.header.clone(), batch.transactions.len());
        let matched = |replica| Vote {
            replica,
            batch: header.digest(),
            verdicts: vec![Verdict::Matched; entries],
        };
        votes.retain(|vote| self.0.iter().all(|(member, _)| *member != vote.value.replica));
        votes.extend(self.0.iter().map(|(member, key)| key.sign(net.cluster.id, matched(*member))));
        let mut certificate = Certificate::decide(&net.cluster, header.clone(), votes);
        let all = certificate.commits().count() == entries;
        match net.random.random_range(0..8) {
            0..4 if all && entries > 1 => certificate.decisions[0] = Decision::Reject,
            0 | 1 if !all => certificate.decisions.fill(Decision::Commit),
            2 if !all => {
                let forged = |replica| self.0[0].1.sign(net.cluster.id, matched(replica));
                certificate.votes = net.cluster.replica_ids().map(forged).collect();
                certificate.decisions.fill(Decision::Commit);
            }
            4 => certificate.decisions.fill(Decision::Reject),
            _ => {}
        }
        certificate
    }

    /// Evidence against a correct replica.
    pub fn frame(&self, net: &mut Net, real: &Evidence) -> Evidence {
        let (mut evidence, inventory) = (real.clone(), Digest(net.random.random()));
        let is_correct =
            |signed: &Signed<Attestation>| self.0.iter().all(|it| it.0 != signed.value.replica);
        let victim = evidence.0.iter().position(is_correct).unwrap();
        let (member, key) = &self.0[0];
        let said = evidence.0[victim].value;
        if net.random.random() {
            evidence.0[victim] = key.sign(net.cluster.id, Attestation { inventory, ..said });
        } else {
            let own = key.sign(net.cluster.id, Attestation { inventory, replica: *member, ..said });
            evidence.0 =
                [vec![own; net.cluster.quorum()], vec![evidence.0[victim].clone()]].concat();
        }
        evidence
    }
}
