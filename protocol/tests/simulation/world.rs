//! Time, the network, the log, and the faults that are nobody's doing.

use std::{collections::BTreeMap, sync::Arc};

use pgbft_protocol::*;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::{bank::Transfer, client::Client, replica::Replica};

/// After this, nothing is lost or restarted. The adversaries go on.
pub const CALM_AT: u64 = 250;
const END_AT: u64 = 3000;
const CLIENTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    Replica(ReplicaId),
    Client(usize),
}

#[derive(Clone)]
pub enum Message {
    Speculate(TransactionId, Transfer),
    Speculated(TransactionId, Digest, Position),
    Commit(Signed<Record>),
    Dropped(TransactionId),
    Abort(Signed<Ticket>),
    Ask(Ticket),
    Outcome(Ticket, Outcome),
    Complain(Epoch),
    View(Roster),
    Propose(Arc<Batch>),
    Vote(Signed<Vote>),
    Fetch(Digest),
    Batch(Arc<Batch>),
    Attested(Signed<Attestation>),
}

pub struct Net {
    pub cluster: Cluster,
    pub random: StdRng,
    pub now: u64,
    pub log: Vec<Vec<u8>>,
    /// Each may be cut off from all that are not.
    isolated: Vec<ReplicaId>,
    sent: u64,
    messages: BTreeMap<(u64, u64), (Node, Node, Message)>,
    submitted: BTreeMap<(u64, u64), Vec<u8>>,
}

impl Net {
    fn arrival(&mut self) -> (u64, u64) {
        let late = self.now < CALM_AT && self.random.random_bool(0.08);
        self.sent += 1;
        (self.now + self.random.random_range(1..if late { 25 } else { 3 }), self.sent)
    }

    pub fn is_isolated(&self, node: Node) -> bool {
        matches!(node, Node::Replica(id) if self.isolated.contains(&id))
    }

    pub fn send(&mut self, from: Node, to: Node, message: Message) {
        let lost = self.now < CALM_AT && self.random.random_bool(0.03);
        if !lost && self.is_isolated(from) == self.is_isolated(to) {
            let at = self.arrival();
            self.messages.insert(at, (from, to, message));
        }
    }

    pub fn send_all(&mut self, from: Node, message: &Message) {
        self.cluster
            .replica_ids()
            .for_each(|id| self.send(from, Node::Replica(id), message.clone()));
    }

    /// The log orders an entry at least once.
    pub fn submit(&mut self, entry: &LogEntry) {
        for _ in 0..1 + usize::from(self.random.random_bool(0.05)) {
            let at = self.arrival();
            self.submitted.insert(at, entry.encode());
        }
    }
}

pub struct World {
    pub net: Net,
    pub replicas: Vec<Replica>,
    pub clients: Vec<Client>,
}

impl World {
    pub fn run(replicas: u8, seed: u64) -> Self {
        let mut world = Self::new(replicas, seed);
        while world.net.now < END_AT && !world.clients.iter().all(Client::is_done) {
            world.tick();
        }
        world
    }

    fn new(replicas: u8, seed: u64) -> Self {
        let keys: Vec<_> = (0..replicas).map(|id| SecretKey::from_seed([id; 32])).collect();
        let (proxy, mut random) = (SecretKey::from_seed([99; 32]), StdRng::seed_from_u64(seed));
        let member = |(port, key): (u16, &SecretKey)| pgbft_protocol::Replica {
            public_key: key.public(),
            address: ([127, 0, 0, 1], port).into(),
            log_address: ([127, 0, 0, 2], port).into(),
        };
        let proxies = vec![Proxy { public_key: proxy.public(), roles: vec!["app".into()] }];
        let cluster =
            Cluster::new(ClusterId([7; 32]), (1..).zip(&keys).map(member).collect(), proxies)
                .unwrap();
        // The first to coordinate are the likeliest to be faulty.
        let mut faulty: Vec<_> = cluster.replica_ids().take(cluster.faults() + 1).collect();
        faulty.shuffle(&mut random);
        let league: Vec<_> = faulty[1..].iter().map(|id| (*id, keys[id.index()].clone())).collect();
        let replicas = cluster
            .replica_ids()
            .zip(keys)
            .map(|(id, key)| Replica::new(id, key, &league))
            .collect();
        let clients =
            (0..CLIENTS).map(|index| Client::new(index, proxy.clone(), &cluster)).collect();
        let (log, isolated, messages, submitted) = Default::default();
        Self {
            net: Net { cluster, random, now: 0, log, isolated, sent: 0, messages, submitted },
            replicas,
            clients,
        }
    }

    fn tick(&mut self) {
        let Self { net, replicas, clients } = self;
        net.now += 1;
        let victim = net.random.random_range(0..replicas.len());
        match net.random.random_range(0..200) {
            _ if net.now >= CALM_AT => net.isolated.clear(),
            0..3 => replicas[victim].restart(),
            3 => replicas.iter_mut().for_each(Replica::restart),
            4..7 => net.isolated.push(replicas[victim].id),
            7..17 => net.isolated.clear(),
            // A hostile proxy.
            17 => net.send_all(
                Node::Client(0),
                &Message::Complain(replicas[victim].history.roster().epoch),
            ),
            _ => {}
        }
        let later = net.submitted.split_off(&(net.now + 1, 0));
        net.log.extend(std::mem::replace(&mut net.submitted, later).into_values());
        let later = net.messages.split_off(&(net.now + 1, 0));
        for (from, to, message) in std::mem::replace(&mut net.messages, later).into_values() {
            match (from, to) {
                (_, Node::Replica(id)) => replicas[id.index()].receive(net, from, message),
                (Node::Replica(id), Node::Client(index)) => {
                    clients[index].receive(net, id, message)
                }
                _ => unreachable!(),
            }
        }
        for replica in replicas.iter_mut() {
            replica.tick(net, clients.len());
        }
        clients.iter_mut().for_each(|client| client.tick(net));
    }
}
