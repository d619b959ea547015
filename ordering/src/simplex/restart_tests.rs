//! A replica never contradicts the votes in its journal, whichever release wrote that.
//!
//! The votes are in commonware's own format, which an upgrade of it could change or pass over. So
//! `tests/released/simplex` holds a directory as release 0.2.0 left it. It must never be written
//! again; `PGBFT_KEEP_JOURNAL=DIRECTORY` has a test below write another, to keep beside it.

use std::{
    env, fs,
    net::{Ipv4Addr, TcpListener},
    path::Path,
    time::Duration,
};

use commonware_codec::{DecodeExt, Encode};
use commonware_consensus::{
    Viewable,
    simplex::types::{self, Notarize},
};
use commonware_cryptography::{Signer, blake3::Digest, ed25519::PrivateKey};
use commonware_p2p::{Receiver as _, Recipients, Sender as _};
use commonware_runtime::{Runner as _, Supervisor, tokio as runtime};

use super::{
    block::Block,
    consensus::Scheme,
    members::Members,
    network::{self, Channel, Dropped},
    store::Store,
};
use crate::{Config, Height, Log, Member};

type Vote = types::Vote<Scheme, Digest>;

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);
const FILES: [&str; 3] = ["journal", "chain", "index"];

/// Two members: the first leader, with its files in `directory`, and the other.
fn pair(directory: &Path) -> [Config; 2] {
    let mut seeds = [[1; 32], [2; 32]];
    let public = |seed: &[u8; 32]| PrivateKey::decode(seed.to_vec()).unwrap().public_key();
    seeds.sort_by_key(public);
    // A loopback address of their own, so that nothing else takes a port meanwhile.
    let ip = Ipv4Addr::new(127, rand::random(), rand::random(), 1);
    let ports = seeds.map(|_| TcpListener::bind((ip, 0)).unwrap());
    let member = |id: usize| Member {
        public_key: public(&seeds[id]).as_ref().try_into().unwrap(),
        address: ports[id].local_addr().unwrap(),
    };
    [1, 0].map(|me| Config {
        cluster_id: [7; 32],
        members: vec![member(0), member(1)],
        me,
        secret_key: seeds[me],
        listen: member(me).address,
        directory: directory.into(),
        deliver_after: Height(0),
    })
}

/// The second member, which votes only when told to.
struct Peer {
    members: Members,
    votes: Channel,
}

impl Peer {
    async fn hear(&mut self) -> Vote {
        let (_, bytes) = self.votes.1.recv().await.unwrap();
        Vote::decode(bytes).unwrap()
    }
}

/// Runs the engine on `directory` for as long as `dialogue` takes.
fn converse<T>(directory: &Path, dialogue: impl AsyncFnOnce(&dyn Log, &mut Peer) -> T) -> T {
    let ([leader, other], scratch) = (pair(directory), tempfile::tempdir().unwrap());
    let config = runtime::Config::new().with_storage_directory(scratch.path());
    runtime::Runner::new(config).start(async |context| {
        let (members, dropped) = (Members::new(&other).unwrap(), Dropped::default());
        let links = network::start(context.child("peer"), &members, other.listen, &dropped);
        let [votes, _certificates, _resolver] = links.consensus;
        let running = super::start(leader).unwrap();
        let mut peer = Peer { members, votes };
        let dialogue = dialogue(running.log.as_ref(), &mut peer);
        tokio::time::timeout(PATIENCE, dialogue).await.unwrap()
    })
}

/// Leaves votes to notarize and finalize a block in view 1, and to notarize another in view 2.
/// Returns false if the machine was so slow that a view timed out.
fn vote(directory: &Path) -> bool {
    converse(directory, async |log, peer| {
        log.submit("first".into()).unwrap();
        let Vote::Notarize(first) = peer.hear().await else { return false };
        let second = Notarize::sign(&peer.members.scheme, first.proposal).unwrap();
        peer.votes.0.send(Recipients::All, Vote::Notarize(second).encode(), true);
        log.submit("second".into()).unwrap();
        matches!(peer.hear().await, Vote::Finalize(it) if it.view().get() == 1)
            && matches!(peer.hear().await, Vote::Notarize(it) if it.view().get() == 2)
    })
}

#[derive(Debug, PartialEq)]
enum Conduct {
    /// It proposed another block for this view.
    Equivocates(u64),
    GivesUpOn(u64),
}

/// What a replica does with a new entry, while nobody else votes.
fn conduct(directory: &Path) -> Conduct {
    converse(directory, async |log, peer| {
        let first = Block::genesis(peer.members.owner.cluster).child(1, vec!["first".into()]);
        let voted = [first.digest, first.child(2, vec!["second".into()]).digest];
        log.submit("third".into()).unwrap();
        loop {
            match peer.hear().await {
                Vote::Nullify(vote) => return Conduct::GivesUpOn(vote.view().get()),
                Vote::Notarize(vote) if !voted.contains(&vote.proposal.payload.0) => {
                    return Conduct::Equivocates(vote.view().get());
                }
                _ => {}
            }
        }
    })
}

fn released() -> tempfile::TempDir {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released/simplex");
    let copy = tempfile::tempdir().unwrap();
    for name in FILES {
        fs::copy(kept.join(name), copy.path().join(name)).unwrap();
    }
    copy
}

fn open(directory: &Path) -> Store {
    Store::open(directory, Members::new(&pair(directory)[0]).unwrap().owner, 2).unwrap()
}

#[test]
fn the_votes_in_a_released_journal_are_remembered() {
    assert_eq!(conduct(released().path()), Conduct::GivesUpOn(2));
}

#[test]
fn the_votes_in_a_new_journal_are_remembered() {
    let mut attempts = (0..10).map(|_| tempfile::tempdir().unwrap());
    let directory = attempts.find(|directory| vote(directory.path())).unwrap();
    if let Some(kept) = env::var_os("PGBFT_KEEP_JOURNAL") {
        for name in FILES {
            // The journal ends in megabytes of zeros.
            let mut bytes = fs::read(directory.path().join(name)).unwrap();
            let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            bytes.truncate(used.next_multiple_of(512) + 512);
            fs::write(Path::new(&kept).join(name), bytes).unwrap();
        }
    }
    assert_eq!(conduct(directory.path()), Conduct::GivesUpOn(2));
}

/// Shows that the tests above would notice.
#[test]
fn without_the_votes_in_its_journal_a_replica_equivocates() {
    let directory = released();
    let store = open(directory.path());
    let mut journal = store.journal.lock();
    assert_eq!(journal.names().len(), 2, "one section for each view");
    journal.names().iter().for_each(|name| journal.remove(name));
    journal.sync().unwrap();
    drop(journal);
    drop(store);
    assert_eq!(conduct(directory.path()), Conduct::Equivocates(1));
}
