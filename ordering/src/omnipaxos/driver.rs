//! Feeds OmniPaxos with entries, messages and time, and acts on what it says.

use std::{
    io,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use commonware_p2p::{CheckedSender, LimitedSender, Receiver as _, Recipients, Sender as _};
use omnipaxos::{ClusterConfig, OmniPaxos, ServerConfig, ballot_leader_election::Ballot};
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, interval},
};

use super::{
    Shared,
    file::StateFile,
    state::{Change, Entry, State, Store},
    wire::{self, Assembly},
};
use crate::{
    Config, Delivery, Error, Height,
    simplex::{
        members::Members,
        network::{Channel, Sender},
    },
};

const TICK: Duration = Duration::from_millis(100);
/// A round trip between members must take less.
const ELECTION_TICKS: u64 = 3;
const RESEND_TICKS: u64 = 5;
/// A proposal is lost if the connection or the leader is.
const PROPOSE_AGAIN_AFTER: Duration = Duration::from_secs(2);
const COMPACT_AFTER_BYTES: usize = 4 << 20;

pub struct Driver {
    paxos: OmniPaxos<Entry, Store>,
    state: Arc<Mutex<State>>,
    file: StateFile,
    members: Members,
    shared: Arc<Shared>,
    assemblies: Vec<Assembly>,
    connected: Vec<usize>,
    /// The leader that the pending entries were proposed to.
    leader: Ballot,
    /// The entries below these indexes are no longer pending, and have been delivered.
    settled: usize,
    delivered: usize,
}

/// OmniPaxos counts from 1.
fn node(member: usize) -> u64 {
    member as u64 + 1
}

impl Driver {
    pub fn new(
        config: &Config,
        members: Members,
        shared: Arc<Shared>,
        file: StateFile,
        state: State,
    ) -> Result<Self, Error> {
        let (settled, state) = (state.decided, Arc::new(Mutex::new(state)));
        let nodes = (0..members.count()).map(node).collect();
        let server = ServerConfig {
            pid: node(members.me),
            election_tick_timeout: ELECTION_TICKS,
            resend_message_tick_timeout: RESEND_TICKS,
            buffer_size: 16,
            // The first replica is also the first to coordinate, and then forwards nothing.
            leader_priority: (members.count() - config.me) as u32,
            ..ServerConfig::default()
        };
        let paxos = ClusterConfig { configuration_id: 1, nodes, flexible_quorum: None }
            .build_for_server(server, Store(state.clone()))
            .map_err(|error| Error::Engine(error.to_string()))?;
        Ok(Self {
            paxos,
            state,
            file,
            assemblies: vec![Assembly::default(); members.count()],
            members,
            shared,
            connected: Vec::new(),
            leader: Ballot::default(),
            settled,
            delivered: config.deliver_after.0 as usize,
        })
    }

    pub async fn run(
        mut self,
        (mut sender, mut receiver): Channel,
        deliveries: mpsc::Sender<Delivery>,
    ) -> io::Result<()> {
        let (mut ticks, shared) = (interval(TICK), self.shared.clone());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let (next, mut ticked) = (self.next_delivery(), false);
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    ticked = true;
                    self.tick(&mut sender)?;
                }
                Ok(permit) = deliveries.reserve(), if next.is_some() => {
                    next.into_iter().zip([permit]).for_each(|(next, permit)| permit.send(next));
                    self.delivered += 1;
                }
                () = shared.submitted.notified() => {}
                Ok((key, piece)) = receiver.recv() => {
                    if self.members.index(&key).and_then(|peer| self.hear(peer, piece.as_ref())).is_none() {
                        shared.dropped.count();
                    }
                }
            }
            self.settle();
            self.propose();
            self.save(ticked)?;
            self.send(&mut sender);
        }
    }

    fn next_delivery(&self) -> Option<Delivery> {
        let state = self.state.lock();
        self.shared.has_gap.store(self.delivered < state.first(), Ordering::Relaxed);
        let entry = state.entry(self.delivered).filter(|_| self.delivered < state.decided)?;
        Some(Delivery { height: Height(self.delivered as u64 + 1), entries: vec![entry.clone()] })
    }

    fn tick(&mut self, sender: &mut Sender) -> io::Result<()> {
        let keys = sender.check(Recipients::All).map(|all| all.recipients()).unwrap_or_default();
        let connected: Vec<_> = keys.iter().filter_map(|key| self.members.index(key)).collect();
        for peer in connected.iter().filter(|peer| !self.connected.contains(peer)) {
            self.paxos.reconnected(node(*peer));
        }
        self.connected = connected;
        self.paxos.tick();
        if self.file.appended_bytes > COMPACT_AFTER_BYTES {
            self.paxos.snapshot(None, true).map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn hear(&mut self, peer: usize, piece: &[u8]) -> Option<()> {
        let Some(message) = self.assemblies[peer].add(piece).ok()? else { return Some(()) };
        let genuine =
            message.get_sender() == node(peer) && message.get_receiver() == node(self.members.me);
        genuine.then(|| self.paxos.handle_incoming(message))
    }

    fn settle(&mut self) {
        let (state, mut pending) = (self.state.lock(), self.shared.pending.lock());
        for index in self.settled.max(state.first())..state.decided {
            pending.retain(|(entry, _)| Some(entry) != state.entry(index));
        }
        self.settled = state.decided;
        self.shared.known.store(state.decided as u64, Ordering::Relaxed);
    }

    /// Without a leader or a majority, OmniPaxos would hoard every repeat.
    fn propose(&mut self) {
        let led = matches!(self.paxos.get_current_leader(), Some((_, true)));
        if !led || 2 * (self.connected.len() + 1) <= self.members.count() {
            return;
        }
        let (leader, now) = (self.paxos.get_promise(), Instant::now());
        let is_new = std::mem::replace(&mut self.leader, leader) != leader;
        for (entry, proposed) in self.shared.pending.lock().iter_mut() {
            let due = is_new || proposed.is_none_or(|at| now - at > PROPOSE_AGAIN_AFTER);
            if due && self.paxos.append(Entry(entry.clone())).is_ok() {
                *proposed = Some(now);
            }
        }
    }

    /// A majority has whatever is decided, so that it is decided can wait for the next tick.
    fn save(&mut self, ticked: bool) -> io::Result<()> {
        let mut state = self.state.lock();
        let can_wait = state.unsaved.iter().all(|change| matches!(change, Change::Decided(_)));
        if can_wait && !ticked { Ok(()) } else { self.file.save(&mut state) }
    }

    fn send(&mut self, sender: &mut Sender) {
        let mut messages = Vec::new();
        self.paxos.take_outgoing_messages(&mut messages);
        for message in messages {
            let peer = (message.get_receiver() as usize).wrapping_sub(1);
            let Some(key) = self.members.keys.get(peer) else { continue };
            for piece in wire::cut(&message).unwrap_or_default() {
                sender.send(Recipients::One(key.clone()), piece, false);
            }
        }
    }
}
