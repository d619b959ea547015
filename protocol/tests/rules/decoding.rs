//! What a message may decode to: whatever a correct member sends, and not much more.

use std::{
    collections::BTreeSet,
    io::{self, Read},
    sync::Arc,
};

use borsh::{BorshDeserialize, BorshSerialize};
use pgbft_peer_limits::{Allowance, Meter};
use pgbft_protocol::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::fixture::Fixture;

#[global_allocator]
static ALLOCATOR: Meter = Meter;

const UNLIMITED: Allowance = Allowance::flat(usize::MAX);
const LONG_LIST_ITEMS: u32 = 4096;

/// Makes up whatever a decoder asks for, and so reaches every list of every kind of message. One
/// list is long, and all that follows its length is zeros, which is the least that an item takes.
struct Inventor<'a> {
    random: &'a mut StdRng,
    lengths_before_long: Option<u32>,
    said: Vec<u8>,
}

impl Read for Inventor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        buffer.fill(0);
        match (&mut *buffer, self.lengths_before_long) {
            ([tag], Some(_)) => {
                let variants = if self.said.is_empty() { 48 } else { 2 };
                *tag = self.random.random_range(0..variants);
            }
            (length @ [_, _, _, _], Some(left)) => {
                let items =
                    if left == 0 { LONG_LIST_ITEMS } else { self.random.random_range(0..2) };
                length.copy_from_slice(&items.to_le_bytes());
                self.lengths_before_long = left.checked_sub(1);
            }
            _ => {}
        }
        self.said.extend_from_slice(buffer);
        Ok(buffer.len())
    }
}

/// Returns the names of the variants of which some instance was refused.
fn refused_variants<T: BorshDeserialize + std::fmt::Debug>() -> BTreeSet<String> {
    let seed = std::env::var("PGBFT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut random, mut refused) = (StdRng::seed_from_u64(seed), BTreeSet::new());
    for _ in 0..6000 {
        let lengths_before_long = Some(random.random_range(0..12));
        let mut inventor = Inventor { random: &mut random, lengths_before_long, said: Vec::new() };
        let Ok(invented) = T::deserialize_reader(&mut inventor) else { continue };
        let bytes = inventor.said;
        let (_, weight) = UNLIMITED.decode_and_weigh::<T>(&bytes).unwrap();
        match PROXY_ALLOWANCE.decode::<T>(&bytes) {
            Ok(_) => assert!(weight <= PROXY_ALLOWANCE.limit(bytes.len()), "{weight}"),
            Err(error) => {
                assert_eq!(error.kind(), io::ErrorKind::OutOfMemory, "{error}");
                let text = format!("{invented:?}");
                refused.insert(text.chars().take_while(char::is_ascii_alphabetic).collect());
            }
        }
    }
    refused
}

#[test]
fn no_list_in_any_kind_of_message_decodes_past_the_allowance() {
    let (replies, requests) = (refused_variants::<Reply>(), refused_variants::<Request>());
    assert!(["Proof", "Vote"].iter().all(|kind| replies.contains(*kind)), "{replies:?}");
    // No item of theirs is that much larger in memory when it is all zeros.
    assert!(!requests.contains("Upload") && !replies.contains("Frames"));
    assert!(refused_variants::<LogEntry>().contains("Certificate"));
}

#[test]
fn decoding_stops_at_the_limit_and_not_after_the_list() {
    thread_local!(static DECODED: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });
    struct Wide(#[allow(dead_code)] [u8; 100]);
    impl BorshDeserialize for Wide {
        fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Self> {
            DECODED.set(DECODED.get() + 1);
            Ok(Self([u8::deserialize_reader(reader)?; 100]))
        }
    }
    let bytes = encode(&vec![0u8; 100_000]);
    assert!(Allowance::flat(900_000).decode::<Vec<Wide>>(&bytes).is_err());
    assert!((5000..=10_001).contains(&DECODED.get()), "{}", DECODED.get());
}

fn record(fixture: &Fixture, steps: Vec<(Step, Expect)>) -> Signed<Record> {
    let login = Login { database: "d".into(), role: "app".into(), options: Vec::new() };
    let (isolation, settings) = (Isolation::ReadCommitted, Vec::new());
    let context = Context { login, settings, isolation, clock: Clock(0), seed: [0; 32] };
    let value =
        Record { ticket: fixture.ticket(1), context, snapshot: None, blameless: false, steps };
    Signed { value, signature: [0; 64] }
}

fn transaction(record: Signed<Record>) -> Arc<Transaction> {
    Arc::new(Transaction { record, write_set: WriteSet::EMPTY, draws: Vec::new(), busy_millis: 0 })
}

fn fits<T: BorshSerialize + BorshDeserialize>(allowance: Allowance, value: &T) -> bool {
    allowance.decode::<T>(&encode(value)).is_ok()
}

/// A proxy counts each step as its length and its size in memory, up to the limit on a record.
#[test]
fn records_of_the_shortest_steps_decode_however_many_a_proxy_may_sign() {
    let (fixture, success) = (Fixture::new(4), Expect::Success(Digest::default()));
    let run = |sql: &'static str| Step::Run(Statement { sql: sql.into(), ..Statement::default() });
    for pattern in [
        vec![(Step::Tick(Clock(0)), success)],
        vec![(run(";"), success)],
        vec![(run("x"), Expect::Skip), (run("ROLLBACK TO a"), success)],
    ] {
        let size = |(step, _): &(Step, Expect)| encode(step).len() + size_of::<(Step, Expect)>();
        let most = RECORD_BYTES_MAX / pattern.iter().map(size).sum::<usize>() * pattern.len();
        // A list has the most spare room just after it has doubled.
        let first = 4096 / size_of::<(Step, Expect)>();
        let counts = (0..).map(|doublings| (first << doublings) + 1).take_while(|n| *n < most);
        for count in counts.chain([most]) {
            let record = record(&fixture, pattern.iter().cycle().take(count).cloned().collect());
            assert!(fits(PROXY_ALLOWANCE, &record), "{count} of {pattern:?}");
        }
    }
}

#[test]
fn a_batch_of_records_that_each_just_fit_decodes() {
    // The most that a coordinator puts in a batch of several.
    const BATCH_BYTES: usize = 8 << 20;
    let fixture = Fixture::new(4);
    for records in [1, BATCH_TRANSACTIONS_MAX] {
        let padded = |seals| {
            let sql = vec![b' '; BATCH_BYTES / records - 2 * seals].into();
            let mut steps = vec![(Step::Seal, Expect::Skip); seals];
            steps.push((Step::Run(Statement { sql, ..Statement::default() }), Expect::Skip));
            record(&fixture, steps)
        };
        let counts: Vec<_> = (1..=64).map(|n| n * BATCH_BYTES / records / 512).collect();
        let fitting = counts.partition_point(|seals| fits(PROXY_ALLOWANCE, &padded(*seals)));
        assert!(fitting < counts.len());
        let transactions = vec![transaction(padded(counts[fitting - 1])); records];
        let header = fixture.header(&vec![fixture.ticket(1); records], true);
        assert!(fits(REPLICA_ALLOWANCE, &Batch { header, transactions }));
    }
}

#[test]
fn the_fullest_links_and_notifications_and_the_deepest_proof_decode() {
    let fixture = Fixture::new(16);
    let header = fixture.header(&[fixture.ticket(1); BATCH_TRANSACTIONS_MAX], true);
    let vote = |id| fixture.vote(id, &header, vec![Verdict::Matched; BATCH_TRANSACTIONS_MAX]);
    let certificate =
        Certificate::decide(&fixture.cluster, header.clone(), (0..16).map(vote).collect());
    let link = Link { certificate, committed: Vec::new() };
    assert!(fits(REPLICA_ALLOWANCE, &vec![link; SEAL_LINKS_MAX as usize]));

    let shortest = Notification { channel: "c".into(), payload: "p".into() };
    let count = NOTIFICATIONS_BYTES_MAX / shortest.bytes();
    assert!(fits(REPLICA_ALLOWANCE, &vec![shortest; count]));

    // No roots, and then rows with no image, no leaf and only empty siblings.
    let proof = encode(&(0u32, vec![(0u8, 0u8, vec![0u8; 256]); PROOF_KEYS_MAX]));
    assert_eq!(REPLICA_ALLOWANCE.decode::<Proof>(&proof).unwrap().rows.len(), PROOF_KEYS_MAX);
}

#[test]
fn the_costliest_entry_that_fits_the_log_decodes_and_a_file_of_the_same_kind_does_not() {
    const ENTRY_BYTES_MAX: usize = 256 << 10;
    let fixture = Fixture::new(4);
    let seals = |bytes: usize| record(&fixture, vec![(Step::Seal, Expect::Skip); bytes / 2]);
    let entry = |bytes| LogEntry::Misconduct(Misconduct::Malformed(seals(bytes).into())).encode();
    let (_, weight) =
        UNLIMITED.decode_and_weigh::<(u8, LogEntry)>(&entry(ENTRY_BYTES_MAX)).unwrap();
    assert!(2 * weight < ENTRY_ALLOWANCE.bytes_max, "{weight}");
    assert!(LogEntry::decode(&entry(ENTRY_BYTES_MAX)).is_ok());
    assert_eq!(LogEntry::decode(&entry(8 * ENTRY_BYTES_MAX)).err(), Some(Ignored::Malformed));

    let parses = |bytes| {
        let text = printed::print("label", &transaction(seals(bytes)));
        printed::parse::<Transaction>("label", text.as_bytes()).is_some()
    };
    assert!(parses(1000) && !parses(ENTRY_BYTES_MAX));
}
