use pgbft_protocol::{Verdict::Matched, *};
use proptest::{prelude::*, test_runner::RngSeed};

use crate::fixture::{Fixture, differs};

#[test]
fn a_commit_needs_n_minus_f_genuine_matches() {
    let mut fixture = Fixture::new(4);
    let (ticket, id) = (fixture.ticket(1), fixture.cluster.id);
    let good = fixture.committing(ticket);
    let other_batch = fixture.header(&[fixture.ticket(2)], true);
    let third_votes = [
        None,
        Some(good.votes[1].clone()),
        Some(fixture.vote(2, &good.header, vec![differs(1)])),
        Some(fixture.vote(2, &other_batch, vec![Matched])),
        Some(fixture.keys[0].sign(id, good.votes[2].value.clone())),
        Some(fixture.keys[2].sign(ClusterId([8; 32]), good.votes[2].value.clone())),
    ];
    for third in third_votes {
        let votes = good.votes[..2].iter().cloned().chain(third).collect();
        fixture.assert_convicts(Certificate { votes, ..good.clone() });
    }
    let by_follower = fixture.keys[1].sign(id, good.clone());
    assert_eq!(fixture.deliver(LogEntry::Certificate(by_follower)), Err(Ignored::Signature));
    assert_eq!(fixture.history.outcome(&ticket), None);

    fixture.certify(good).unwrap();
    assert_eq!(fixture.history.outcome(&ticket), Some(Outcome::Committed(Position(1))));
}

#[test]
fn two_transactions_commit_together_only_if_the_same_replicas_held_both() {
    let mut fixture = Fixture::new(4);
    let header = fixture.header(&[fixture.ticket(1), fixture.ticket(2)], true);
    let verdicts = [
        [Matched, Matched],
        [Matched, Matched],
        [Matched, Verdict::Unable],
        [Verdict::Unable, Matched],
    ];
    let votes =
        (0..).zip(verdicts).map(|(id, verdicts)| fixture.vote(id, &header, verdicts.into()));
    let honest = Certificate::decide(&fixture.cluster, header.clone(), votes.collect());
    assert_eq!(honest.decisions, [Decision::Commit, Decision::Defer]);
    let greedy = Certificate { decisions: vec![Decision::Commit; 2], ..honest };
    fixture.assert_convicts(greedy);
}

/// The coordinator's vote on two transactions, and those of two followers that replayed in turn.
fn replayed_in_turn(fixture: &Fixture, tickets: [Ticket; 2]) -> Certificate {
    let header = fixture.header(&tickets, true);
    let verdicts = (0..).zip([Matched, Verdict::MatchedInTurn, Verdict::MatchedInTurn]);
    let votes = verdicts.map(|(id, verdict)| fixture.vote(id, &header, vec![verdict; 2]));
    Certificate::decide(&fixture.cluster, header.clone(), votes.collect())
}

#[test]
fn what_was_replayed_in_turn_commits_only_as_a_whole() {
    let mut fixture = Fixture::new(4);
    let tickets = [fixture.ticket(1), fixture.ticket(2)];
    let whole = replayed_in_turn(&fixture, tickets);
    let dirty_read = vec![Decision::Reject, Decision::Commit];
    let part = Certificate { decisions: dirty_read, ..whole.clone() };
    fixture.assert_convicts(part);
    fixture.certify(whole).unwrap();
    let committed = Some(Outcome::Committed(Position(1)));
    assert_eq!(
        tickets.map(|ticket| fixture.history.outcome(&ticket)),
        [committed.clone(), committed]
    );
}

#[test]
fn a_chain_commits_with_exactly_the_predecessors_that_it_was_checked_after() {
    use Decision::{Commit, Reject};
    let mut fixture = Fixture::new(4);
    let tickets = [1, 2, 3].map(|serial| fixture.ticket(serial));
    let header = fixture.header(&tickets, false);
    let differs = Verdict::Differs { result: Default::default(), table: None };
    let chain = vec![Verdict::MatchedInTurn, differs, Verdict::MatchedInTurn];
    // The last kept the second entry, so it ran the third on another state, and is not to blame.
    let other = vec![chain[0].clone(), chain[0].clone(), chain[1].clone()];
    let verdicts = (0..).zip([vec![Matched; 3], chain.clone(), chain, other]);
    let votes = verdicts.map(|(id, verdicts)| fixture.vote(id, &header, verdicts)).collect();
    let honest = Certificate::decide(&fixture.cluster, header.clone(), votes);
    assert_eq!(honest.decisions, [Commit, Reject, Commit]);
    for decisions in [[Reject, Reject, Commit], [Commit, Commit, Commit], [Reject, Commit, Commit]]
    {
        let forged = Certificate { decisions: decisions.into(), ..honest.clone() };
        fixture.assert_convicts(forged);
    }
    fixture.certify(honest).unwrap();
    assert!(fixture.history.roster().suspects.is_empty());
    assert!(matches!(fixture.history.outcome(&tickets[1]), Some(Outcome::Failed(_))));
}

#[test]
fn an_abort_leaves_undecided_what_was_replayed_in_turn_with_it() {
    let mut fixture = Fixture::new(4);
    let [first, second] = [fixture.ticket(1), fixture.ticket(2)];
    let certificate = replayed_in_turn(&fixture, [first, second]);
    fixture.deliver(LogEntry::Abort(fixture.proxy.sign(fixture.cluster.id, first))).unwrap();
    fixture.certify(certificate).unwrap();
    assert_eq!(fixture.history.outcome(&first), Some(Outcome::Failed(Failure::Lapsed)));
    assert!(fixture.history.admits(&second));
}

#[test]
fn a_certificate_of_an_old_parent_or_epoch_is_ignored() {
    let mut fixture = Fixture::new(4);
    let (first, rival) =
        (fixture.committing(fixture.ticket(1)), fixture.committing(fixture.ticket(2)));
    fixture.certify(first).unwrap();
    assert_eq!(fixture.certify(rival), Err(Ignored::Parent));

    let ticket = fixture.ticket(3);
    let late = fixture.committing(ticket);
    (0..2).for_each(|mover| fixture.moves(mover, Action::Rotate(Epoch(0))).unwrap());
    assert_eq!(fixture.certify(late), Err(Ignored::Epoch));
    assert_eq!(fixture.history.outcome(&ticket), Some(Outcome::Failed(Failure::Lapsed)));
}

#[test]
fn only_a_tickets_own_proxy_can_abort_it() {
    let mut fixture = Fixture::new(4);
    let ticket = fixture.ticket(1);
    let forged = fixture.keys[0].sign(fixture.cluster.id, ticket);
    assert_eq!(fixture.deliver(LogEntry::Abort(forged)), Err(Ignored::Signature));
    assert!(fixture.history.admits(&ticket));
}

#[test]
fn a_forgotten_ticket_can_never_commit_again() {
    let mut fixture = Fixture::new(4);
    let ticket = fixture.ticket(0);
    fixture.certify(fixture.committing(ticket)).unwrap();
    for serial in 1..OUTCOME_MEMORY_BATCHES {
        assert_eq!(fixture.history.outcome(&ticket), Some(Outcome::Committed(Position(1))));
        fixture.certify(fixture.decide(fixture.ticket(serial), false, &[])).unwrap();
    }
    fixture.certify(fixture.committing(ticket)).unwrap();
    assert_eq!(fixture.history.outcome(&ticket), Some(Outcome::Forgotten));
    assert!(
        encode(&fixture.history).len() < 100 * TICKET_LIFE_BATCHES as usize,
        "old tickets are kept"
    );
}

#[test]
fn the_votes_tell_a_lie_from_a_race_and_from_chance() {
    let table = Some("public.t".to_owned());
    let cases = [
        (true, [differs(1), differs(1), differs(1)], Failure::Outvoted, vec![ReplicaId(0)]),
        (false, [differs(1), differs(1), differs(1)], Failure::Overtaken, vec![]),
        (false, [differs(1), differs(1), differs(2)], Failure::Overtaken, vec![]),
        (
            false,
            [differs(1), differs(2), differs(3)],
            Failure::Nondeterministic { table: table.clone() },
            vec![],
        ),
        (
            true,
            [differs(1), differs(2), Verdict::Unable],
            Failure::Nondeterministic { table: table.clone() },
            vec![],
        ),
        (true, [Matched, differs(1), differs(1)], Failure::Unconfirmed { table }, vec![]),
    ];
    for (on_parent, followers, failure, suspects) in cases {
        let mut fixture = Fixture::new(4);
        let (ticket, verdicts) = (fixture.ticket(1), [&[Matched][..], &followers].concat());
        fixture.certify(fixture.decide(ticket, on_parent, &verdicts)).unwrap();
        assert_eq!(fixture.history.outcome(&ticket), Some(Outcome::Failed(failure)));
        assert_eq!(fixture.history.roster().suspects, suspects);
    }
}

#[test]
fn a_follower_that_differs_on_a_commit_is_suspected() {
    let mut fixture = Fixture::new(4);
    let verdicts = [Matched, Matched, differs(1), Matched];
    fixture.certify(fixture.decide(fixture.ticket(1), false, &verdicts)).unwrap();
    assert_eq!(fixture.history.roster().suspects, [ReplicaId(2)]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 48, ..Default::default() })]

    /// Even a coordinator that has every vote it wants cannot change an outcome.
    #[test]
    fn a_ticket_is_decided_once(events in prop::collection::vec((0..5_u8, 0..4_usize), 1..24)) {
        let mut fixture = Fixture::new(4);
        let mut tickets: Vec<_> = (0..4).map(|serial| fixture.ticket(serial)).collect();
        let mut decided = std::collections::BTreeMap::new();
        for (serial, (event, which)) in (4..).zip(events) {
            let (ticket, epoch) = (tickets[tickets.len() - 1 - which], fixture.history.roster().epoch);
            let _ = match event {
                0 => fixture.certify(fixture.committing(ticket)),
                1 => fixture.certify(fixture.decide(ticket, false, &[])),
                2 => fixture.deliver(LogEntry::Abort(fixture.proxy.sign(fixture.cluster.id, ticket))),
                3 => fixture.moves(which as u16, Action::Rotate(epoch)),
                _ => {
 tickets.push(fixture.ticket(serial));
 Ok(())
 }
            };
            for ticket in &tickets {
                let committed_at = |outcome| if let Outcome::Committed(at) = outcome { Some(at) } else { None };
                let now = fixture.history.outcome(ticket).map(committed_at);
                let before = decided.insert(*ticket, now).flatten();
                prop_assert!(before.is_none() || before == now, "{before:?} became {now:?}");
            }
        }
    }
}

#[test]
fn one_replicas_word_decides_nothing() {
    let (committed, failed) =
        (Outcome::Committed(Position(7)), Outcome::Failed(Failure::Overtaken));
    let agreed =
        |outcomes: [Option<&Outcome>; 4]| Outcome::agreed(&outcomes.map(|it| it.cloned()), 2);
    assert_eq!(agreed([Some(&failed), None, None, None]), None);
    assert_eq!(agreed([Some(&failed), Some(&committed), None, None]), None);
    assert_eq!(agreed([Some(&failed), Some(&committed), None, Some(&committed)]), Some(committed));
}

#[test]
fn a_history_that_commits_what_an_earlier_one_aborted_does_not_carry_it_on() {
    let mut fixture = Fixture::new(4);
    let (ticket, before) = (fixture.ticket(1), fixture.history.clone());
    fixture.deliver(LogEntry::Abort(fixture.proxy.sign(fixture.cluster.id, ticket))).unwrap();
    let aborted = std::mem::replace(&mut fixture.history, before.clone());
    assert!(aborted.carries_on(&before) && !before.carries_on(&aborted));
    fixture.certify(fixture.committing(ticket)).unwrap();
    assert!(fixture.history.carries_on(&before) && !fixture.history.carries_on(&aborted));
}
