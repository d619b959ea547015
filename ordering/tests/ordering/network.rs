//! Who and what is not listened to.

use std::{io::Write, net::TcpStream};

use pgbft_ordering::{Config, simplex};

use crate::cluster::{Cluster, free_address, public_key, secret_key, until};

#[tokio::test]
async fn garbage_is_dropped_and_counted() {
    let mut cluster = Cluster::started(4);
    cluster.order(0, "before").await;
    for (before, garbage) in [&[0xff; 300][..], b"GET / HTTP/1.1\r\n\r\n"].into_iter().enumerate() {
        let mut stream = TcpStream::connect(cluster.members[0].address).unwrap();
        stream.write_all(garbage).unwrap();
        until("it is counted", || cluster.log(0).stats().dropped_messages > before as u64).await;
    }
    cluster.order(0, "after").await;
    assert_eq!(cluster.entries(1), ["before", "after"]);
}

#[tokio::test]
async fn an_outsider_is_dropped_and_counted() {
    let mut cluster = Cluster::started(4);
    let (mut members, listen) = (cluster.members.clone(), free_address());
    // A member dials those whose keys are lower than its own.
    let id = (9..40).max_by_key(|&id| public_key(id)).unwrap();
    (members[3].public_key, members[3].address) = (public_key(id), listen);
    let (secret_key, directory) = (secret_key(id), cluster.directory(id));
    let config = Config { members, secret_key, listen, directory, ..cluster.config(3) };
    let mut outsider = simplex::start(config).unwrap();
    outsider.log.submit("from outside".into()).unwrap();
    for id in 0..3 {
        until("it is counted", || cluster.log(id).stats().dropped_messages > 1).await;
    }
    cluster.order(0, "from inside").await;
    assert_eq!(cluster.entries(3), ["from inside"]);
    assert!(outsider.deliveries.try_recv().is_err());
}
