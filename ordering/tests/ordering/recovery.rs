//! Replicas that stop, fall behind and come back.

use std::{fs, io::Write};

use pgbft_ordering::Height;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::cluster::Cluster;

#[tokio::test]
async fn ordering_goes_on_with_each_leader_stopped_in_turn() {
    let mut cluster = Cluster::started(4);
    cluster.order(0, "first").await;
    for id in cluster.leaders() {
        cluster.stop(id);
        for n in 1..4 {
            cluster.order((id + n) % 4, format!("{n} without {id}")).await;
        }
        cluster.start(id);
        cluster.order(id, format!("{id} is back")).await;
    }
    assert_eq!(cluster.entries(0).len(), 17);
}

#[tokio::test]
async fn a_replica_that_was_away_catches_up_in_an_idle_cluster_and_then_votes() {
    let mut cluster = Cluster::started(4);
    let [_, submitter, other, away] = cluster.leaders()[..] else { unreachable!() };
    let mut last = cluster.order(submitter, "first").await;
    cluster.stop(away);
    // Enough to take many answers, and to make every journal start over.
    for n in 0..100 {
        last = cluster.order(submitter, vec![n; 60_000]).await;
    }
    cluster.start(away);
    cluster.wait(&last).await;
    cluster.stop(other);
    cluster.order(away, "needs its vote").await;
    assert_eq!(cluster.entries(away).len(), 102);
}

#[tokio::test]
async fn old_blocks_are_freed_and_a_replica_that_lacks_them_goes_on_from_later() {
    let mut cluster = Cluster::started(4);
    let [first, submitter, other, away] = cluster.leaders()[..] else { unreachable!() };
    cluster.order(submitter, "first").await;
    cluster.stop(away);
    let mut horizon = Height(0);
    for n in 0..64 {
        cluster.order(submitter, vec![n; 250_000]).await;
        horizon = cluster.delivered[submitter].last().unwrap().height;
        [first, submitter, other].iter().for_each(|id| cluster.log(*id).forget_below(horizon));
    }
    let files = cluster.directory(other).read_dir().unwrap().flatten();
    let chain = files.filter(|file| file.file_name().to_str().unwrap().starts_with("chain"));
    let bytes: u64 = chain.map(|file| file.metadata().unwrap().len()).sum();
    assert!(bytes < 9_000_000, "{bytes} bytes are left of 16 MB");

    cluster.delivered[away] = cluster.delivered[submitter].clone();
    cluster.start(away);
    cluster.log(away).forget_below(horizon);
    cluster.order(submitter, "after the gap").await;
    cluster.stop_all();
    [first, submitter, away].iter().for_each(|id| cluster.start(*id));
    cluster.order(away, "needs its vote").await;
}

#[tokio::test]
async fn a_restart_delivers_from_the_local_store_alone() {
    let mut cluster = Cluster::started(4);
    for n in 0..10 {
        cluster.order(n % 4, n.to_string()).await;
    }
    cluster.stop_all();
    cluster.delivered[2].truncate(3);
    cluster.start(2);
    cluster.wait(&"9".into()).await;
    assert_eq!(cluster.delivered[2], cluster.delivered[0]);
}

/// A power cut may take all that was written to the chain since the start, but no journal frame.
#[tokio::test]
async fn nothing_delivered_is_lost_when_every_replica_loses_power_mid_flight() {
    let mut cluster = Cluster::stopped(4);
    for round in 0..5 {
        (0..4).for_each(|id| cluster.start((id + round) % 4));
        let chains: Vec<_> = (0..4).map(|id| cluster.directory(id).join("chain")).collect();
        let synced: Vec<_> = (0..4).map(|id| fs::metadata(&chains[id]).unwrap().len()).collect();
        for n in 0..4 {
            let entry = cluster.submit(n, format!("{round}.{n}"));
            cluster.wait_at(n, &entry).await;
        }
        (0..round).for_each(|id| drop(cluster.submit(id, format!("{round} in flight {id}"))));
        cluster.stop_all();
        for (chain, length) in chains.iter().zip(synced) {
            let mut file = fs::File::options().append(true).open(chain).unwrap();
            // What was recovered after the start is not synced either, but may have got there.
            file.set_len(length).unwrap();
            file.write_all(&b"torn tail"[..round * 2]).unwrap();
        }
    }
    // One replica reads it all again, and `receive` compares that with what the others were told.
    cluster.delivered[0].clear();
    (0..4).for_each(|id| cluster.start(id));
    cluster.order(0, "last").await;
    for (round, n) in (0..5).flat_map(|round| (0..4).map(move |n| (round, n))) {
        assert!(cluster.entries(0).contains(&format!("{round}.{n}").into()));
    }
}

/// `PGBFT_SEED` picks another schedule.
#[tokio::test]
async fn random_crashes_with_entries_in_flight_never_stop_or_split_the_log() {
    let seed = std::env::var("PGBFT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = StdRng::seed_from_u64(seed);
    let (mut cluster, mut away) = (Cluster::started(4), None);
    for step in 0..8 {
        let up: Vec<usize> = (0..4).filter(|&id| Some(id) != away).collect();
        let burst: Vec<_> =
            (0..30).map(|n| cluster.submit(up[n % up.len()], format!("{step}.{n}"))).collect();
        cluster.wait_at(up[0], &burst[random.random_range(0..3)]).await;
        up.iter().for_each(|&id| drop(cluster.submit(id, format!("{step} in flight {id}"))));
        let (victim, everyone) = (random.random_range(0..4), random.random_bool(0.3));
        if everyone {
            cluster.stop_all();
            (1..4).for_each(|n| cluster.start((victim + n) % 4));
        } else if away != Some(victim) {
            cluster.stop(victim);
            away.into_iter().for_each(|id| cluster.start(id));
        }
        away = Some(victim);
    }
    away.into_iter().for_each(|id| cluster.start(id));
    cluster.order(0, "last").await;
}
