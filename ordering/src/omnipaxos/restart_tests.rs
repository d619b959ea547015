//! A member keeps the promises in its file, whichever release wrote that.
//!
//! Ballots are stored as the library encodes them, which an upgrade of it could change. So
//! `tests/released/omnipaxos` holds a file as release 0.2.0 left it. It must never be written again;
//! `PGBFT_KEEP_PAXOS=DIRECTORY` has a test below write another, to keep beside it.

use std::{env, fs, path::Path, sync::Arc};

use bytes::Bytes;
use omnipaxos::{
    ClusterConfig, OmniPaxos, ServerConfig,
    ballot_leader_election::Ballot,
    messages::{
        Message,
        sequence_paxos::{PaxosMessage, PaxosMsg, Prepare, Promise},
    },
    storage::{Snapshot, Storage, StorageOp},
};
use parking_lot::Mutex;

use super::{
    file::StateFile,
    state::{Entry, Recent, State, Store},
};
use crate::simplex::files::Owner;

const OWNER: Owner = Owner { cluster: [7; 32], public_key: [1; 32] };
const ACCEPTED: Ballot = Ballot { config_id: 1, n: 4, priority: 3, pid: 2 };
const PROMISED: Ballot = Ballot { config_id: 1, n: 6, priority: 2, pid: 3 };

fn entry(text: &'static str) -> Entry {
    Entry(Bytes::from_static(text.as_bytes()))
}

/// Leaves every kind of change in the file.
fn write(directory: &Path) {
    let (mut file, state) = StateFile::open(directory, OWNER).unwrap();
    let mut store = Store(Arc::new(Mutex::new(state)));
    for operations in [
        vec![
            StorageOp::SetPromise(ACCEPTED),
            StorageOp::SetAcceptedRound(ACCEPTED),
            StorageOp::AppendEntries(vec![entry("compacted"), entry("decided")]),
            StorageOp::SetDecidedIndex(1),
            StorageOp::SetCompactedIdx(1),
            StorageOp::SetSnapshot(Some(Recent::create(&[entry("compacted")]))),
        ],
        vec![StorageOp::AppendEntry(entry("accepted")), StorageOp::SetDecidedIndex(2)],
        vec![StorageOp::SetPromise(PROMISED)],
    ] {
        store.write_atomically(operations).unwrap();
        file.save(&mut store.0.lock()).unwrap();
    }
}

/// What a member that starts on `state` promises a leader that has nothing, with ballot number `n`.
fn promise(state: State, n: u32) -> Option<Promise<Entry>> {
    let cluster =
        ClusterConfig { configuration_id: 1, nodes: vec![1, 2, 3], flexible_quorum: None };
    let server = ServerConfig { pid: 1, ..ServerConfig::default() };
    let mut paxos: OmniPaxos<Entry, Store> =
        cluster.build_for_server(server, Store(Arc::new(Mutex::new(state)))).unwrap();
    let (n, n_accepted) = (Ballot { n, ..ACCEPTED }, Ballot::default());
    let msg = PaxosMsg::Prepare(Prepare { n, decided_idx: 0, n_accepted, accepted_idx: 0 });
    paxos.handle_incoming(Message::SequencePaxos(PaxosMessage { from: 2, to: 1, msg }));
    let mut messages = Vec::new();
    paxos.take_outgoing_messages(&mut messages);
    messages.into_iter().find_map(|message| match message {
        Message::SequencePaxos(PaxosMessage { msg: PaxosMsg::Promise(it), .. }) => Some(it),
        _ => None,
    })
}

fn assert_remembered(directory: &Path) {
    let state = || StateFile::open(directory, OWNER).unwrap().1;
    let entries: Vec<_> = (0..3).map(|index| state().entry(index).unwrap().clone()).collect();
    assert_eq!(entries, ["compacted", "decided", "accepted"]);
    assert!(promise(State::default(), PROMISED.n - 1).is_some());
    assert!(promise(state(), PROMISED.n - 1).is_none(), "it broke its promise");
    let told = promise(state(), PROMISED.n + 1).unwrap();
    assert_eq!((told.n_accepted, told.decided_idx, told.accepted_idx), (ACCEPTED, 2, 3));
    let undecided = told.log_sync.unwrap().suffix;
    assert_eq!(undecided.last().unwrap().0, "accepted");
}

#[test]
fn the_promise_and_the_entries_in_a_released_file_are_remembered() {
    let directory = tempfile::tempdir().unwrap();
    let released = include_bytes!("../../tests/released/omnipaxos/paxos");
    fs::write(directory.path().join("paxos"), released).unwrap();
    assert_remembered(directory.path());
}

#[test]
fn the_promise_and_the_entries_in_a_new_file_are_remembered() {
    let directory = tempfile::tempdir().unwrap();
    write(directory.path());
    if let Some(kept) = env::var_os("PGBFT_KEEP_PAXOS") {
        // It ends in 256 KiB of zeros.
        let mut bytes = fs::read(directory.path().join("paxos")).unwrap();
        bytes.truncate(512);
        fs::write(Path::new(&kept).join("paxos"), bytes).unwrap();
    }
    assert_remembered(directory.path());
}
