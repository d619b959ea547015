use std::sync::Arc;

use pgbft_protocol::*;

use crate::fixture::Fixture;

impl Fixture {
    fn draft(&self, change: impl FnOnce(&mut Cluster)) -> Arc<Cluster> {
        let mut next = self.cluster.clone();
        next.revision += 1;
        change(&mut next);
        next.into()
    }

    fn consent(&self, replica: u16, issued: i64, next: Option<&Arc<Cluster>>) -> LogEntry {
        let (revision, issued, next) = (self.cluster.revision, Clock(issued), next.cloned());
        let consent = Consent { replica: ReplicaId(replica), revision, issued, next };
        LogEntry::Consent(self.keys[usize::from(replica)].sign(self.cluster.id, consent))
    }

    fn change(&mut self, change: impl FnOnce(&mut Cluster)) {
        let next = self.draft(change);
        for replica in 0..self.cluster.quorum() as u16 {
            self.deliver(self.consent(replica, 1, Some(&next))).unwrap();
        }
        assert_eq!(self.history.membership().cluster(), Some(&next));
        self.cluster = Cluster::clone(&next);
    }
}

fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32])
}

fn add_proxy(cluster: &mut Cluster) {
    cluster.proxies.push(Proxy { public_key: key(50).public(), roles: vec!["*".into()] });
}

#[test]
fn a_change_takes_the_standing_consent_of_a_quorum_to_the_same_file() {
    let mut fixture = Fixture::new(4);
    let (next, other) = (fixture.draft(add_proxy), fixture.draft(|it| it.proxies.clear()));
    let first = fixture.consent(0, 1, Some(&next));
    for entry in [
        first.clone(),
        fixture.consent(1, 1, Some(&next)),
        fixture.consent(1, 2, Some(&next)),
        fixture.consent(2, 1, Some(&other)),
        fixture.consent(0, 2, None),
        fixture.consent(3, 1, Some(&next)),
    ] {
        fixture.deliver(entry).unwrap();
    }
    assert_eq!(fixture.deliver(first.clone()), Err(Ignored::Moot));
    let LogEntry::Consent(signed) = fixture.consent(0, 3, Some(&next)) else { unreachable!() };
    let forged = LogEntry::Consent(fixture.proxy.sign(fixture.cluster.id, signed.value));
    assert_eq!(fixture.deliver(forged), Err(Ignored::Signature));
    assert_eq!(fixture.history.membership().cluster(), None);

    fixture.deliver(fixture.consent(2, 2, Some(&next))).unwrap();
    assert_eq!(fixture.history.membership().cluster(), Some(&next));
    assert_eq!(fixture.deliver(first), Err(Ignored::Moot));
}

#[test]
fn no_record_commits_after_its_proxy_loses_a_right() {
    let revoke: fn(&mut Cluster) = |cluster| cluster.proxies.clear();
    for narrow in [revoke, |cluster| cluster.proxies[0].roles = vec!["other".into()]] {
        let mut fixture = Fixture::new(4);
        fixture.change(|cluster| cluster.transaction_bytes_max += 1);
        // An addition disturbs nobody.
        let (unharmed, epoch) = (fixture.committing(fixture.ticket(1)), fixture.ticket(1).epoch);
        fixture.change(add_proxy);
        fixture.certify(unharmed).unwrap();
        assert_eq!(fixture.history.roster().epoch, epoch);

        let (ticket, certified) = (fixture.ticket(2), fixture.committing(fixture.ticket(2)));
        fixture.change(narrow);
        assert_eq!(fixture.certify(certified), Err(Ignored::Epoch));
        assert_eq!(fixture.history.outcome(&ticket), Some(Outcome::Failed(Failure::Lapsed)));
        assert_eq!(fixture.history.membership().era(), 0);
    }
}

#[test]
fn a_replaced_key_counts_for_nothing_and_its_fence_goes_with_it() {
    let mut fixture = Fixture::new(4);
    let unsound = Certificate { votes: Vec::new(), ..fixture.committing(fixture.ticket(1)) };
    assert_eq!(fixture.certify(unsound), Err(Ignored::Quorum));
    let first_file = fixture.cluster.clone();
    fixture.change(|cluster| cluster.replicas[0].public_key = key(60).public());
    assert_eq!(fixture.history.membership().era(), 1);
    assert!(!fixture.history.roster().doubts(ReplicaId(0)));
    assert!(fixture.history.is_unjudged(ReplicaId(0), 0));

    // Not even for a replica whose own file is still the first.
    let next = fixture.draft(add_proxy);
    let consent = fixture.consent(0, 9, Some(&next));
    fixture.cluster = first_file;
    assert_eq!(fixture.deliver(consent), Err(Ignored::Signature));
    let rotate = Action::Rotate(fixture.history.roster().epoch);
    assert_eq!(fixture.moves(0, rotate), Err(Ignored::Signature));
    fixture.assert_convicts(fixture.committing(fixture.ticket(2)));

    fixture.keys[0] = key(60);
    fixture.certify(fixture.committing(fixture.ticket(2))).unwrap();
}

#[test]
fn a_file_that_cannot_follow_gets_no_consent() {
    let mut fixture = Fixture::new(4);
    let rekey_two = |it: &mut Cluster| {
        (it.replicas[0].public_key, it.replicas[1].public_key) =
            (key(60).public(), key(61).public())
    };
    for (next, why) in [
        (fixture.draft(|it| it.id = ClusterId([8; 32])), Unfit::Id),
        (fixture.draft(|it| it.revision = 2), Unfit::Revision(1)),
        (fixture.draft(|it| it.replicas = Fixture::new(7).cluster.replicas), Unfit::Size),
        (fixture.draft(|it| it.replicas.swap(0, 1)), Unfit::Reordered),
        (fixture.draft(rekey_two), Unfit::TooMany(1)),
        (fixture.draft(|it| it.proxies[0].roles = vec!["r".repeat(60); 3000]), Unfit::TooLong),
    ] {
        assert_eq!(fixture.cluster.admits(&next), Err(why));
        assert_eq!(fixture.deliver(fixture.consent(0, 1, Some(&next))), Err(Ignored::Malformed));
    }
}

#[test]
fn names_and_hosts_survive_the_file_and_the_log() {
    let text = Fixture::new(4).cluster.to_toml().unwrap();
    let named = "address = \"DB1.example.org:7000\"\nname = \"a \\\"b\\\"\\n[[proxy]]\"";
    let text = text.replace("log_address = \"127.0.0.1:1100\"", "");
    let cluster = Cluster::parse(&text.replace("address = \"127.0.0.1:1000\"", named)).unwrap();
    let first = &cluster.replicas[0];
    let addresses = cluster.addresses(first).map(String::from);
    assert_eq!(addresses, ["db1.example.org:7000", "db1.example.org:7001"]);
    assert_eq!(cluster.name(first.public_key), Some("a \"b\"\n[[proxy]]"));
    assert_eq!(Cluster::parse(&cluster.to_toml().unwrap()).unwrap(), cluster);
    assert_eq!(borsh::from_slice::<Cluster>(&encode(&cluster)).unwrap(), cluster);
    for bad in ["db1", "10.0.0:1", "-a:1", "a..b:1", "a_b:1", "a:65536", ":1", "http://a:1"] {
        assert!(bad.parse::<Address>().is_err(), "{bad}");
    }
}

#[test]
fn a_peer_cannot_send_a_cluster_that_is_dear_to_compare() {
    let huge = Fixture::new(4).draft(|it| it.proxies[0].roles = vec!["r".repeat(60); 5000]);
    assert!(borsh::from_slice::<Cluster>(&encode(&huge)).is_err());
}
