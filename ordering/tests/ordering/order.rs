//! What a healthy cluster promises.

use bytes::Bytes;
use pgbft_ordering::{ENTRY_BYTES_MAX, Error};

use crate::cluster::{Cluster, until};

#[tokio::test]
async fn every_replica_delivers_the_same_order() {
    let mut cluster = Cluster::started(4);
    let mut submitted = Vec::new();
    for round in 0..20 {
        submitted.extend((0..12).map(|n| cluster.submit(n % 4, format!("{round}.{n}"))));
        cluster.wait_at(round % 4, &submitted[round * 12]).await;
    }
    for entry in &submitted {
        cluster.wait(entry).await;
    }
    let mut delivered = cluster.entries(0);
    delivered.sort();
    submitted.sort();
    assert_eq!(delivered, submitted);
    for id in 0..4 {
        assert_eq!(cluster.delivered[id], cluster.delivered[0]);
        assert_eq!(cluster.log(id).stats().known, cluster.delivered[0].last().unwrap().height);
        assert_eq!(cluster.log(id).stats().dropped_messages, 0);
    }
}

#[tokio::test]
async fn an_entry_pending_on_two_replicas_is_ordered_once_and_can_be_submitted_again() {
    let mut cluster = Cluster::stopped(4);
    for id in 0..2 {
        cluster.start(id);
        cluster.submit(id, "same");
    }
    cluster.start(2);
    cluster.start(3);
    cluster.wait(&"same".into()).await;
    cluster.order(0, "between").await;
    cluster.submit(0, "same");
    cluster.order(0, "last").await;
    assert_eq!(cluster.entries(3), ["same", "between", "same", "last"]);
}

#[tokio::test]
async fn a_consumer_that_does_not_read_stalls_nobody_and_misses_nothing() {
    let mut cluster = Cluster::stopped(4);
    (0..3).for_each(|id| cluster.start(id));
    let mut entry = Bytes::new();
    for n in 0..100 {
        entry = cluster.submit(0, n.to_string());
        cluster.wait_at(0, &entry).await;
    }
    let height = cluster.delivered[0].last().unwrap().height;
    until("the height is known", || cluster.log(1).stats().known == height).await;
    cluster.wait(&entry).await;
    assert_eq!(cluster.delivered[1], cluster.delivered[0]);
}

#[tokio::test]
async fn a_full_queue_refuses_and_then_drains() {
    let mut cluster = Cluster::stopped(4);
    cluster.start(0);
    let too_large = cluster.log(0).submit(vec![0; ENTRY_BYTES_MAX + 1].into());
    assert!(matches!(too_large, Err(Error::TooLarge(_))));
    let entries = (0..=255).map(|n| Bytes::from(vec![n; ENTRY_BYTES_MAX]));
    let taken: Vec<_> = entries.take_while(|e| cluster.log(0).submit(e.clone()).is_ok()).collect();
    let refused = cluster.log(0).submit(vec![255; ENTRY_BYTES_MAX].into());
    assert!(matches!(refused, Err(Error::Full)));
    (1..4).for_each(|id| cluster.start(id));
    for entry in &taken {
        cluster.wait(entry).await;
    }
    cluster.order(0, vec![255; ENTRY_BYTES_MAX]).await;
}

#[tokio::test]
async fn sixteen_members_order_with_five_away() {
    let mut cluster = Cluster::stopped(16);
    let up = cluster.leaders()[2..13].to_vec();
    up.iter().for_each(|&id| cluster.start(id));
    for &id in &up {
        cluster.order(id, format!("from {id}")).await;
    }
    assert_eq!(cluster.entries(up[0]).len(), up.len());
}
