//! No repair costs any history, and `pgbft history` says so if it leaves anything out.

use std::{fs, time::Duration};

use pgbft_integration_tests::{
    Cluster, Shape,
    relay::{Fate, Message, Relay},
    rows, try_rows, value, wait_until,
};
use pgbft_protocol::{Position, ReplicaId, Reply, Request, SEAL_LINKS_MAX};
use pgbft_transport::{Endpoint, Links};

/// With a write set that is stored apart from its batch.
const SCHEMA: &str = "CREATE TABLE counts (id int PRIMARY KEY, n int);
    INSERT INTO counts SELECT id, 0 FROM generate_series(1, 9000) id";
const COUNT: &str = "UPDATE counts SET n = n + 1 WHERE id = 1";

/// The values that row 1 has had, by what `pgbft history` printed.
fn values(said: &str) -> Vec<u32> {
    let last = |line: &str| line.rsplit_once("(1,")?.1.strip_suffix(')')?.parse().ok();
    said.lines().filter_map(last).collect()
}

async fn assert_history_is_whole(cluster: &Cluster, options: &[&str], last: u32) {
    let said = cluster.pgbft("history", &[&["counts", "1"], options].concat()).await;
    assert_eq!(said.stderr, "");
    assert_eq!(values(&said.success()), Vec::from_iter(0..=last));
}

/// Asks `replica` alone for each link, batch and blob, since its peers could make up for it.
async fn assert_holds_all(cluster: &Cluster, replica: usize) {
    let (file, end) = (cluster.cluster_file(), cluster.settle().await);
    let endpoint = Endpoint::new(file.clone().into(), &cluster.proxy_key()).unwrap();
    let (links, id) = (Links::start(&endpoint, &file, None), ReplicaId(replica as u16));
    wait_until("the replica answers", async || links.is_up(id)).await;
    let ask = async |request| {
        let mut call = links.call();
        call.post(id, &request);
        call.next_from(id).await
    };
    let mut held = Vec::new();
    loop {
        let first = Position(held.len() as u64 + 1);
        match ask(Request::Links { first, count: SEAL_LINKS_MAX }).await {
            Reply::Links(links, _) if !links.is_empty() => held.extend(links),
            _ => break,
        }
    }
    let positions = held.iter().map(|link| link.position().0);
    assert_eq!(Vec::from_iter(positions), Vec::from_iter(1..=end), "replica {replica}");
    for link in held.iter().filter(|link| !link.committed.is_empty()) {
        let (position, digest) = (link.position(), link.certificate.header.digest());
        let reply = ask(Request::FetchBatch { position, digest }).await;
        assert!(matches!(reply, Reply::Batch(_)), "replica {replica} lacks batch {position}");
    }
    let blobs = cluster.replica_directory(replica).join("agent/blobs");
    assert_ne!(blobs.read_dir().unwrap().count(), 0, "replica {replica} has no blob");
}

/// `padding` is how many more positions the history is to have.
async fn every_replica_is_repaired_in_turn(shape: Shape, padding: u64) {
    let mut cluster = shape.start().await;
    let path = |name: &str| cluster.directory().join(name).to_str().unwrap().to_owned();
    let (old, new, receipt) = (path("old"), path("new"), path("receipt"));
    let (early, client) = (cluster.connect().await, cluster.connect().await);
    rows(&early, SCHEMA).await;
    cluster.pgbft("archive", &[&old]).await.success();
    for _ in 0..padding {
        rows(&client, "UPDATE counts SET n = n + 1 WHERE id = 2").await;
    }
    let count = async || {
        wait_until("service resumes", async || try_rows(&client, "SELECT 1").await.is_ok()).await;
        rows(&client, COUNT).await;
    };
    for replica in 0..cluster.size() {
        // Two replicas commit nothing while one is down.
        if shape == Shape::Detect {
            count().await;
            cluster.settle().await;
        }
        cluster.kill_agent(replica).await;
        if shape != Shape::Detect {
            count().await;
        }
        for lost in ["agent/batches", "agent/blobs"].iter().filter(|_| replica % 2 == 1) {
            fs::remove_dir_all(cluster.replica_directory(replica).join(lost)).unwrap();
        }
        cluster.repair(replica).await;
        assert_holds_all(&cluster, replica).await;
    }
    fs::write(&receipt, value(&early, "SHOW pgbft.receipt").await).unwrap();

    cluster.restart().await;
    let last = cluster.size() as u32;
    assert_history_is_whole(&cluster, &[], last).await;
    for archive in [&old, &new] {
        cluster.pgbft("archive", &[archive]).await.success();
        let said = cluster.pgbft("verify", &[archive, &receipt]).await.success();
        assert!(said.contains("whole from position 1 to"), "{said}");
        assert_history_is_whole(&cluster, &["--archive", archive], last).await;
    }
}

#[tokio::test]
async fn the_history_is_whole_after_each_of_four_replicas_is_repaired() {
    every_replica_is_repaired_in_turn(Shape::Bft, SEAL_LINKS_MAX).await;
}

#[tokio::test]
async fn the_history_is_whole_after_each_of_three_replicas_is_repaired() {
    every_replica_is_repaired_in_turn(Shape::Omnipaxos, 0).await;
}

#[tokio::test]
async fn the_history_is_whole_after_each_of_two_replicas_is_repaired() {
    every_replica_is_repaired_in_turn(Shape::Detect, 4 * SEAL_LINKS_MAX).await;
}

#[tokio::test]
async fn a_history_has_all_that_enough_replicas_hold_and_names_what_it_lacks() {
    let mut cluster = Cluster::start().await;
    let relay = Relay::start(&mut cluster).await;
    let client = cluster.connect().await;
    for sql in [SCHEMA, COUNT, COUNT, COUNT] {
        rows(&client, sql).await;
    }
    cluster.settle().await;

    // Two have trimmed its beginning alike, and answer first.
    relay.set(|passing, message| match (passing.callee, message) {
        (0 | 1, Message::Request(Request::Links { first, .. })) => {
            *first = Position(3).max(*first);
            Fate::Pass
        }
        (_, Message::Reply(Reply::Links(..))) if passing.callee > 1 => {
            Fate::Delay(Duration::from_millis(300))
        }
        _ => Fate::Pass,
    });
    assert_history_is_whole(&cluster, &[], 3).await;

    for (lacked, shown, named) in [(2..3, &[0, 2, 3][..], "2 to 2"), (3..5, &[0, 1], "3 to 4")] {
        relay.set(move |_, message| {
            if let Message::Request(Request::Links { first, count }) = message {
                *count = 1;
                first.0 = if lacked.contains(&first.0) { lacked.end } else { first.0 };
            }
            Fate::Pass
        });
        let said = cluster.pgbft("history", &["counts", "1"]).await;
        assert_eq!(values(&said.stdout), shown);
        let archive = cluster.directory().join(named);
        let archived = cluster.pgbft("archive", &[archive.to_str().unwrap()]).await;
        for error in [said.failure(), archived.failure()] {
            assert!(error.contains(&format!("positions {named}")), "{error}");
        }
    }
}
