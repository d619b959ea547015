//! Authenticated, encrypted connections between the members.

use std::{
    net::SocketAddr,
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use commonware_actor::Feedback;
use commonware_cryptography::{ChaCha20Poly1305, ed25519::PublicKey};
use commonware_p2p::{
    AddressableManager, AddressableTrackedPeers, BlockedSubscription,
    authenticated::lookup::{self, Network, Oracle},
};
use commonware_runtime::{Handle, Quota, tokio::Context};
use commonware_stream::{
    cups::{self, Cups},
    sake::{self, Sake},
};
use commonware_utils::{NZU32, NZUsize, ordered::Map};

use super::{counted::Counted, host::Host, members::Members, wire::MESSAGE_BYTES_MAX};

pub type Sender = lookup::Sender<PublicKey, Host<()>>;
pub type Receiver = lookup::Receiver<PublicKey>;
pub type Channel = (Sender, Receiver);

/// A connection that is silent for this long is dropped. Peers speak far more often.
pub const SILENCE_MAX: Duration = Duration::from_secs(10);
const CLOCK_SKEW_MAX: Duration = Duration::from_secs(60);

/// Counts what was dropped as unsigned, wrongly signed, replayed or malformed.
#[derive(Clone, Default)]
pub struct Dropped(Arc<AtomicU64>);

impl Dropped {
    pub fn count(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    pub fn total(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Consensus disconnects a member, for a while, over each invalid message.
#[derive(Clone)]
pub struct Blocker(Oracle<PublicKey>, Dropped);

impl commonware_p2p::Blocker for Blocker {
    type PublicKey = PublicKey;

    fn block(&mut self, peer: PublicKey) -> Feedback {
        self.1.count();
        self.0.block(peer)
    }

    fn blocked(&mut self) -> BlockedSubscription<PublicKey> {
        self.0.blocked()
    }
}

pub struct Links {
    /// Votes, certificates, and requests for certificates.
    pub consensus: [Channel; 3],
    /// For `wire` messages.
    pub blocks: Channel,
    pub blocker: Blocker,
    pub task: Handle<()>,
}

pub fn start(context: Context, members: &Members, listen: SocketAddr, dropped: &Dropped) -> Links {
    let handshake = Sake {
        signer: members.secret_key.clone(),
        synchrony_bound: CLOCK_SKEW_MAX,
        max_handshake_age: CLOCK_SKEW_MAX,
        version: sake::Version::V1,
    };
    let upgrader = Cups::<_, ChaCha20Poly1305>::new(handshake, cups::Version::V1);
    let config = lookup::Config {
        // Keys say who a peer is. Its address may be translated on the way.
        bypass_ip_check: true,
        peer_connection_cooldown: Duration::from_millis(150),
        dial_frequency: Duration::from_millis(10),
        dial_timeout: Duration::from_secs(3),
        // At this limit commonware would turn newcomers away. `Counted` keeps far below it.
        max_concurrent_handshakes: NZU32!(4096),
        // This only spares the thread, which consensus shares. Members may have one address.
        allowed_handshake_rate_per_ip: Quota::per_second(NZU32!(1024)),
        // Even what an address is refused counts here, so one could shut out its whole subnet.
        allowed_handshake_rate_per_subnet: Quota::per_second(NZU32!(100_000_000)),
        tracked_peer_sets: NZUsize!(1),
        block_duration: Duration::from_secs(30),
        ..lookup::Config::local(
            Counted::new(upgrader, members.keys.clone(), dropped.clone()),
            &members.namespace,
            listen,
            NonZeroUsize::MIN.saturating_add(members.count() - 1),
            MESSAGE_BYTES_MAX as u32,
            NZUsize!(128),
        )
    };
    let (mut network, mut oracle) = Network::new(Host::for_network(context), config);
    let addresses = members.addresses.iter().cloned();
    // Of each pair only one dials. Two that dial each other can turn each other away for seconds.
    let mut dialed: Vec<_> = members.keys.iter().cloned().zip(addresses).collect();
    let awaited = Map::from_iter_dedup(dialed.split_off(members.me));
    oracle.track(0, AddressableTrackedPeers::new(Map::from_iter_dedup(dialed), awaited));
    // A send over the quota is dropped, and the burst sizes the queues.
    let quota = Quota::per_second(NZU32!(20_000)).allow_burst(NZU32!(128));
    let [votes, certificates, resolver, blocks] =
        [0, 1, 2, 3].map(|id| network.register(id, quota));
    Links {
        consensus: [votes, certificates, resolver],
        blocks,
        blocker: Blocker(oracle, dropped.clone()),
        task: network.start(),
    }
}
