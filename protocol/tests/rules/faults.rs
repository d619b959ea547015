use pgbft_protocol::{Verdict::Matched, *};

use crate::{
    evidence::evidence,
    fixture::{Fixture, differs},
};

fn signed(fixture: &Fixture, certificate: Certificate) -> LogEntry {
    LogEntry::Certificate(fixture.keys[0].sign(fixture.cluster.id, certificate))
}

fn split(fixture: &Fixture, on_parent: bool) -> Certificate {
    fixture.decide(fixture.ticket(1), on_parent, &[Matched, Matched, differs(1), differs(1)])
}

#[test]
fn kept_evidence_shows_its_fault_and_with_any_bit_changed_shows_none() {
    let (fixture, position) = (Fixture::new(4), Position(1));
    let disputed = Disputed { transaction: Digest::default(), table: Some("public.t".into()) };
    let forced = Certificate { decisions: vec![Decision::Commit], ..split(&fixture, true) };
    for (entry, fault) in [
        (
            signed(&fixture, split(&fixture, true)),
            Fault::Dispute { position, transactions: vec![disputed] },
        ),
        (signed(&fixture, forced), Fault::Certificate { position, coordinator: ReplicaId(0) }),
        (
            LogEntry::Evidence(evidence(&fixture, 5, [1, 2, 1, 1])),
            Fault::Audit { replicas: vec![ReplicaId(1)] },
        ),
    ] {
        assert_eq!(entry.fault(&fixture.cluster), Ok(fault));
        let bytes = entry.encode();
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1 << (at % 8);
            let shown = LogEntry::decode(&changed).map(|it| it.fault(&fixture.cluster));
            assert!(!matches!(shown, Ok(Ok(_))), "byte {at}: {shown:?}");
        }
    }
}

#[test]
fn what_correct_replicas_sign_shows_no_fault() {
    let mut fixture = Fixture::new(4);
    let commit = signed(&fixture, fixture.committing(fixture.ticket(1)));
    let overtaken = signed(&fixture, split(&fixture, false));
    for entry in [&commit, &overtaken, &LogEntry::Evidence(evidence(&fixture, 5, [1; 4]))] {
        assert_eq!(entry.fault(&fixture.cluster), Err(Unproven::Fault));
    }
    fixture.cluster.replicas[1].public_key = SecretKey::from_seed([50; 32]).public();
    assert_eq!(commit.fault(&fixture.cluster), Err(Unproven::Signature(ReplicaId(1))));
}
