//! What agents and proxies send each other, and what any replica may have ordered.
#![no_main]

use std::sync::LazyLock;

use pgbft_protocol::*;

static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| {
    let replica = |id: u8| Replica {
        public_key: SecretKey::from_seed([id; 32]).public(),
        address: ([127, 0, 0, id], 1).into(),
        log_address: ([127, 0, 0, id], 2).into(),
    };
    Cluster::new(ClusterId([7; 32]), (1..5).map(replica).collect(), Vec::new()).unwrap()
});

// Whatever follows a message is ignored here, or few inputs would get past the decoder.
fn decode<T: borsh::BorshDeserialize>(mut bytes: &[u8]) -> Option<T> {
    T::deserialize(&mut bytes).ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(entry) = decode::<LogEntry>(bytes) {
        let mut history = History::default();
        let _ = history.deliver(&CLUSTER, &entry);
        assert_eq!(history, History::default(), "an entry that nobody signed had an effect");
    }
    match decode::<Request>(bytes) {
        Some(Request::Commit(record)) => {
            record.value.clocks_are_plausible(Clock(0));
            record.value.context.session();
            assert!(!record.is_authorised(&CLUSTER));
        }
        Some(Request::Propose(batch)) => drop((batch.is_well_formed(), batch.header.position())),
        Some(Request::Survey(Survey::Judge(evidence))) => assert_eq!(evidence.judgement(&CLUSTER), None),
        _ => {}
    }
    if let Some(Reply::Surveyed(Surveyed::Inventory(inventory, _))) = decode(bytes) {
        inventory.digest();
    }
    decode::<Response>(bytes);
});
