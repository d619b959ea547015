use std::sync::Arc;

use bytes::Bytes;
use pgbft_protocol::*;

use crate::fixture::{Fixture, differs};

fn record(fixture: &Fixture) -> Record {
    let setting = Setting { name: "a".into(), value: "b".into() };
    let login = Login { database: "db".into(), role: "app".into(), options: vec![setting.clone()] };
    let (settings, isolation) = (vec![setting.clone()], Isolation::RepeatableRead);
    let statement = Statement {
        sql: "COPY t FROM STDIN".into(),
        parameter_types: vec![23],
        arguments: Some(Bytes::from_static(&[0; 6])),
        copy: Some(Blob::Stored { digest: Digest([1; 32]), bytes: 70_000 }),
        prepared: Some(Prepared { name: "p".into(), sql: None }),
        watch: vec!["a".into()],
        order: Order::Exact,
        server_facts: true,
        reusable: false,
    };
    let steps = vec![
        (Step::Set(setting), Expect::Skip),
        (Step::Tick(Clock(5)), Expect::Error(Digest([2; 32]))),
        (Step::Run(statement), Expect::Success(Digest([3; 32]))),
        (Step::Seal, Expect::Success(Digest([4; 32]))),
    ];
    let context = Context { login, settings, isolation, clock: Clock(4), seed: [5; 32] };
    Record {
        ticket: fixture.ticket(1),
        context,
        snapshot: Some(Position(0)),
        blameless: false,
        steps,
    }
}

/// Replicas have these bytes on disk. If this fails, the change needs a new format version, and a
/// reader for the old one.
#[test]
fn stored_formats_do_not_change() {
    let mut fixture = Fixture::new(4);
    let transaction = Transaction {
        record: fixture.proxy.sign(fixture.cluster.id, record(&fixture)),
        write_set: WriteSet { lines: Blob::Inline("R\tt\t1\t(1)\n".into()), schema: false },
        draws: vec![Draws { step: 2, lines: "61 1 1 1\n".into() }],
        busy_millis: 9,
    };
    let batch = Batch {
        header: fixture.header(&[fixture.ticket(1)], true),
        transactions: vec![Arc::new(transaction)],
    };
    let verdicts = [Verdict::Matched, Verdict::Collided, Verdict::Unable, differs(1)];
    let rejection = fixture.decide(fixture.ticket(2), true, &verdicts);
    let entry = LogEntry::Certificate(fixture.keys[0].sign(fixture.cluster.id, rejection.clone()));
    fixture.certify(rejection).unwrap();
    fixture.certify(fixture.committing(fixture.ticket(3))).unwrap();
    fixture.moves(1, Action::Suspect { replica: ReplicaId(2), revision: 0 }).unwrap();
    // Format 4 added the blacklist at the end, and format 3 the membership.
    let (history, roster) = (encode(&fixture.history), encode(fixture.history.roster()).len());
    let history = history.strip_suffix(&encode(fixture.history.blacklist())[..]).unwrap();
    assert_eq!(History::deserialize_format_3(&mut &history[..]).unwrap(), fixture.history);
    let history = history.strip_suffix(&encode(&Membership::default())[..]).unwrap();
    assert_eq!(History::deserialize_format_2(&mut &history[..]).unwrap(), fixture.history);
    // Format 2 added an empty list after the roster, and another at the end.
    let format_1 = [&history[..roster - 4], &history[roster..history.len() - 4]].concat();
    assert_eq!(History::deserialize_format_1(&mut &format_1[..]).unwrap(), fixture.history);
    let stored = [encode(&batch), entry.encode(), format_1];
    assert_eq!(
        stored.map(|bytes| Digest::of("stored", &bytes).to_hex()[..16].to_owned()),
        ["fb83dd4cbbd439ef", "89f433fcee648c8a", "f57422dcc328dd9e"]
    );
}

#[test]
fn a_batch_takes_only_whole_lines_of_draws_for_steps_that_run() {
    let fixture = Fixture::new(4);
    let well_formed = |draws: &[(u32, &'static str)]| {
        let draws = draws
            .iter()
            .map(|(step, lines)| Draws { step: *step, lines: (*lines).into() })
            .collect();
        let record = fixture.proxy.sign(fixture.cluster.id, record(&fixture));
        let transaction = Transaction { record, write_set: WriteSet::EMPTY, draws, busy_millis: 0 };
        let mut header = fixture.header(&[fixture.ticket(1)], true);
        header.entries[0].transaction = transaction.digest();
        Batch { header, transactions: vec![Arc::new(transaction)] }.is_well_formed()
    };
    let line = "61 5 1 1\n";
    assert!(well_formed(&[(2, line), (3, line)]));
    for draws in [&[(2, "61 5 1 ")][..], &[(0, line)], &[(4, line)], &[(2, line), (2, line)]] {
        assert!(!well_formed(draws), "{draws:?}");
    }
}

#[test]
fn a_record_is_authorised_only_for_a_granted_role_and_with_nothing_after_its_seal() {
    let fixture = Fixture::new(4);
    let authorised = |change: fn(&mut Record)| {
        let mut record = record(&fixture);
        change(&mut record);
        fixture.proxy.sign(fixture.cluster.id, record).is_authorised(&fixture.cluster)
    };
    assert!(authorised(|_| {}));
    assert!(!authorised(|record| record.context.login.role = "postgres".into()));
    assert!(!authorised(|record| record.context.login.options[0].name = "user".into()));
    assert!(
        !authorised(|record| record.context.login.options[0].value = "\0user\0postgres".into())
    );
    assert!(!authorised(|record| record.steps.swap(2, 3)));
    assert!(
        !fixture.keys[0].sign(fixture.cluster.id, record(&fixture)).is_authorised(&fixture.cluster)
    );
}

#[test]
fn a_cluster_file_saved_on_windows_reads_the_same() {
    let cluster = Fixture::new(4).cluster;
    let saved = format!("\u{feff}{}", cluster.to_toml().unwrap().replace('\n', "\r\n"));
    assert_eq!(Cluster::parse(&saved).unwrap(), cluster);
}
