use pgbft_protocol::*;

use crate::fixture::Fixture;

/// One attestation for each inventory that is not 0, from the replica at its index.
pub fn evidence(fixture: &Fixture, height: u64, inventories: [u8; 4]) -> Evidence {
    let attest = |(replica, inventory): (u16, u8)| {
        let (inventory, method) = (Digest([inventory; 32]), Digest::default());
        let attestation = Attestation { replica: ReplicaId(replica), height, inventory, method };
        fixture.keys[usize::from(replica)].sign(fixture.cluster.id, attestation)
    };
    Evidence((0..).zip(inventories).filter(|(_, it)| *it != 0).map(attest).collect())
}

fn judge(fixture: &mut Fixture, height: u64, inventories: [u8; 4]) -> Result<(), Ignored> {
    fixture.deliver(LogEntry::Evidence(evidence(fixture, height, inventories)))
}

#[test]
fn a_replica_that_differs_from_a_quorum_is_fenced_until_it_agrees_later() {
    let mut fixture = Fixture::new(4);
    judge(&mut fixture, 5, [2, 1, 1, 1]).unwrap();
    let Roster { coordinator, fenced, .. } = fixture.history.roster();
    assert_eq!((*coordinator, &fenced[..]), (ReplicaId(1), &[ReplicaId(0)][..]));
    assert_eq!(fixture.moves(0, Action::Rotate(Epoch(1))), Err(Ignored::Moot));

    assert_eq!(judge(&mut fixture, 4, [1, 1, 1, 1]), Err(Ignored::Moot));
    judge(&mut fixture, 6, [1, 1, 1, 0]).unwrap();
    assert_eq!(judge(&mut fixture, 5, [2, 1, 1, 1]), Err(Ignored::Moot));
    assert_eq!(fixture.history.roster().fenced, []);
}

#[test]
fn nothing_less_fences_a_replica() {
    let mut fixture = Fixture::new(4);
    let (id, good) = (fixture.cluster.id, evidence(&fixture, 5, [2, 1, 1, 1]));
    let accused = good.0[0].value;
    let instead = |at: usize, signed| {
        let mut changed = good.clone();
        changed.0[at] = signed;
        changed
    };
    let cases = [
        evidence(&fixture, 5, [2, 1, 1, 0]),
        instead(3, good.0[2].clone()),
        instead(0, fixture.keys[1].sign(id, accused)),
        instead(0, fixture.keys[0].sign(id, Attestation { height: 4, ..accused })),
        instead(0, fixture.keys[0].sign(id, Attestation { method: Digest([1; 32]), ..accused })),
    ];
    for case in cases {
        let _ = fixture.deliver(LogEntry::Evidence(case.clone()));
        assert_eq!(fixture.history.roster().fenced, [], "{case:?}");
        fixture.history = History::default();
    }
}
