//! How commonware's simplex is configured, and started.

use std::{io, time::Duration};

use commonware_consensus::{
    simplex::{
        self, Engine, Floor, ForwardPolicy, SkipBudget, SkipPolicy, elector::RoundRobin, types,
    },
    types::{Epoch, TermLength, View, ViewDelta},
};
use commonware_cryptography::{Sha256, blake3::Digest};
use commonware_parallel::Sequential;
use commonware_runtime::{Handle, buffer::paged::CacheRef};
use commonware_utils::{NZDuration, NZU16, NZU32, NZUsize};

use super::{
    gate::Gate,
    holdback::Holdback,
    hooks::Hooks,
    host::Host,
    members::Members,
    network::{Blocker, Channel},
    store::Store,
};

pub type Scheme = simplex::scheme::ed25519::Scheme;
pub type Finalization = types::Finalization<Scheme, Digest>;
pub type Root = Floor<Scheme, Digest>;

/// Long enough that a leader stays until it fails. All members must agree on it.
const TERM_VIEWS: TermLength = TermLength::new(NZU32!(1 << 24));

// On the clock of `pace`, which runs only while there is work.
const LEADER_TIMEOUT: Duration = Duration::from_millis(600);
const CERTIFICATION_TIMEOUT: Duration = Duration::from_millis(800);
const SKIP_TIMEOUT: Duration = Duration::from_millis(900);
const STALL_TIMEOUT: Duration = Duration::from_millis(1200);
const NULLIFY_RETRY: Duration = Duration::from_millis(200);

/// The term that `view` lies in. The first is 1.
pub fn term(view: u64) -> u64 {
    View::new(view).term_index(TERM_VIEWS)
}

/// Whom `RoundRobin` elects.
pub fn leader(term: u64, members: &Members) -> usize {
    (term % members.count() as u64) as usize
}

/// Where consensus starts from: the tip of the chain.
pub fn root(store: &Store, members: &Members) -> io::Result<Root> {
    let tip = store.chain.tip();
    let Some(encoded) = &tip.finalization else {
        return Ok(Floor::Genesis(Digest(tip.block.digest)));
    };
    let proof = members.check_finalization(encoded, &tip.block);
    proof.map(Floor::Finalized).ok_or_else(|| io::Error::other("its last block is wrongly signed"))
}

pub fn start(
    host: Host,
    members: &Members,
    (store, root): (&Store, Root),
    hooks: Hooks,
    blocker: Blocker,
    [votes, certificates, resolver]: [Channel; 3],
) -> (Handle<()>, Holdback) {
    let elector =
        RoundRobin::<Sha256>::default().with_term(TERM_VIEWS, STALL_TIMEOUT, ViewDelta::zero());
    let config = simplex::Config {
        scheme: members.scheme.clone(),
        elector,
        blocker,
        automaton: hooks.clone(),
        relay: hooks.clone(),
        reporter: hooks,
        track_historical_votes: false,
        strategy: Sequential,
        partition: "votes".into(),
        mailbox_size: NZUsize!(256),
        epoch: Epoch::zero(),
        floor: root,
        replay_buffer: NZUsize!(4096),
        write_buffer: NZUsize!(1024),
        // The page size is part of the journal's format. Small pages keep its frames short.
        page_cache: CacheRef::new(NZU16!(244), NZUsize!(64)),
        leader_timeout: LEADER_TIMEOUT,
        certification_timeout: CERTIFICATION_TIMEOUT,
        timeout_retry: NULLIFY_RETRY,
        view_retention: ViewDelta::new(2),
        skip: SkipPolicy::Enabled { timeout: SKIP_TIMEOUT, budget: SkipBudget::Participants },
        fetch_timeout: NZDuration!(Duration::from_millis(500)),
        fetch_retry_delay: Duration::from_millis(100),
        forward: ForwardPolicy::Disabled,
    };
    let holdback = Holdback::new(Gate::for_certificates(certificates.0, &store.journal));
    let task = Engine::new(host, config).start(
        (Gate::for_votes(votes.0, &store.journal), votes.1),
        (holdback.clone(), certificates.1),
        (Gate::for_certificates(resolver.0, &store.journal), resolver.1),
    );
    (task, holdback)
}
