use pgbft_protocol::*;

use crate::fixture::Fixture;

#[test]
fn it_takes_f_plus_one_different_replicas_to_rotate() {
    let (mut fixture, rotate) = (Fixture::new(7), Action::Rotate(Epoch(0)));
    for mover in [4, 5, 5, 4] {
        fixture.moves(mover, rotate).unwrap();
    }
    let forged =
        fixture.keys[5].sign(fixture.cluster.id, Motion { mover: ReplicaId(6), action: rotate });
    assert_eq!(fixture.deliver(LogEntry::Motion(forged)), Err(Ignored::Signature));
    assert_eq!(fixture.history.roster().epoch, Epoch(0));

    fixture.moves(6, rotate).unwrap();
    assert_eq!(
        (fixture.history.roster().epoch, fixture.history.roster().coordinator),
        (Epoch(1), ReplicaId(1))
    );
    assert_eq!(fixture.moves(6, rotate), Err(Ignored::Moot));
}

#[test]
fn a_suspect_is_passed_over_until_it_is_cleared_or_displaced() {
    let mut fixture = Fixture::new(4);
    let carry = |fixture: &mut Fixture, action| {
        (2..4).for_each(|mover| fixture.moves(mover, action).unwrap())
    };
    let suspect = |replica, revision| Action::Suspect { replica: ReplicaId(replica), revision };
    carry(&mut fixture, suspect(1, 0));
    carry(&mut fixture, Action::Rotate(Epoch(0)));
    assert_eq!(fixture.history.roster().coordinator, ReplicaId(2));

    carry(&mut fixture, suspect(0, 1));
    assert_eq!(fixture.history.roster().suspects, [ReplicaId(0)]);
    carry(&mut fixture, Action::Clear { replica: ReplicaId(0), revision: 2 });
    assert_eq!(fixture.moves(2, suspect(0, 1)), Err(Ignored::Moot));
    assert_eq!(fixture.history.roster().suspects, []);
}

#[test]
fn a_coordinator_that_reports_itself_loses_the_role() {
    let mut fixture = Fixture::new(4);
    fixture.moves(0, Action::Suspect { replica: ReplicaId(0), revision: 0 }).unwrap();
    assert_eq!(fixture.history.roster().coordinator, ReplicaId(1));
}
