//! The crash-tolerant engine.

use std::fs;

use pgbft_ordering::omnipaxos;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::cluster::{Cluster, until};

fn started() -> Cluster {
    let mut cluster = Cluster::stopped(3);
    cluster.engine = |config| omnipaxos::start_named(config, &[]);
    (0..3).for_each(|id| cluster.start(id));
    cluster
}

/// `receive` holds each delivery against all others. `PGBFT_SEED` picks another schedule.
#[tokio::test]
async fn crashes_with_entries_in_flight_never_stop_or_split_the_log() {
    let seed = std::env::var("PGBFT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut random, mut cluster) = (StdRng::seed_from_u64(seed), started());
    for step in 0..6 {
        let (away, up) = (step % 3, [(step + 1) % 3, (step + 2) % 3]);
        let burst: Vec<_> = (0..20).map(|n| cluster.submit(n % 3, format!("{step}.{n}"))).collect();
        cluster.wait_at(up[0], &burst[random.random_range(0..3)]).await;
        cluster.submit(away, format!("{step} in flight"));
        if random.random_bool(0.4) {
            cluster.stop_all();
            up.iter().for_each(|id| cluster.start(*id));
        } else {
            cluster.stop(away);
        }
        cluster.order(up[1], format!("without {away} in {step}")).await;
        cluster.start(away);
    }
    let last = cluster.order(0, "last").await;
    cluster.stop_all();
    cluster.delivered[1].clear();
    (0..3).for_each(|id| cluster.start(id));
    cluster.wait(&last).await;
}

#[tokio::test]
async fn a_member_that_lags_catches_up_and_one_that_lags_too_far_is_told_so() {
    let mut cluster = started();
    cluster.order(0, "first").await;
    for (entries, catches_up) in [(0..24, true), (24..124, false)] {
        cluster.stop(2);
        for n in entries {
            cluster.order(0, vec![n; 250_000]).await;
        }
        let last = cluster.order(0, format!("{catches_up}")).await;
        cluster.start(2);
        if catches_up {
            cluster.wait(&last).await;
        }
    }
    until("it finds the gap", || cluster.log(2).has_gap()).await;
    let bytes = || fs::metadata(cluster.directory(1).join("paxos")).unwrap().len();
    until("the 31 MB are trimmed", || bytes() < 22_000_000).await;

    cluster.stop(2);
    cluster.delivered[2] = cluster.delivered[0].clone();
    cluster.start(2);
    cluster.stop(0);
    cluster.order(2, "needs it").await;
    assert!(!cluster.log(2).has_gap());
}

#[tokio::test]
async fn a_torn_last_frame_is_dropped_and_other_damage_is_refused() {
    let mut cluster = started();
    cluster.order(0, "first").await;
    cluster.order(0, "second").await;
    cluster.stop_all();
    let path = cluster.directory(1).join("paxos");
    let mut bytes = fs::read(&path).unwrap();
    let end = bytes.iter().rposition(|byte| *byte != 0).unwrap() + 8;
    // A replica that began late takes a snapshot, and its file then has no zeros at the end.
    bytes.resize(bytes.len().max(end + 4), 0);
    bytes[end..end + 4].copy_from_slice(b"torn");
    fs::write(&path, &bytes).unwrap();
    assert!(!omnipaxos::is_damaged(&cluster.config(1)));

    let first = bytes.windows(5).position(|it| it == b"first").unwrap();
    bytes[first] ^= 1;
    fs::write(&path, &bytes).unwrap();
    assert!(omnipaxos::is_damaged(&cluster.config(1)));
}

/// Each of two members can stop the other engine, and neither can order anything alone.
#[tokio::test]
async fn two_members_of_the_byzantine_engine_order_only_together() {
    let mut cluster = Cluster::started(2);
    for away in 0..2 {
        cluster.order(away, format!("before {away}")).await;
        let known = cluster.log(1 - away).stats().known;
        cluster.stop(away);
        let entry = cluster.submit(1 - away, format!("without {away}"));
        assert_eq!(cluster.log(1 - away).stats().known, known);
        cluster.start(away);
        cluster.wait(&entry).await;
    }
}
