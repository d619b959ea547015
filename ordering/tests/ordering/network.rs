//! Who and what is not listened to.

use std::{
    io::{ErrorKind, Write},
    net::{SocketAddr, TcpStream},
};

use pgbft_ordering::{Config, simplex};
use pgbft_peer_limits::HANDSHAKES_MAX;
use tokio::net::TcpSocket;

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

/// Each holds a slot for a handshake, until its listener closes it.
async fn silent_connections(from: [u8; 4], to: SocketAddr, count: usize) -> Vec<TcpStream> {
    let mut all = Vec::new();
    for _ in 0..count {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((from, 0).into()).unwrap();
        all.push(socket.connect(to).await.unwrap().into_std().unwrap());
    }
    all
}

fn is_open(stream: &TcpStream) -> bool {
    stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

#[tokio::test]
async fn silent_connections_keep_no_member_out_and_displace_no_other_address() {
    let mut cluster = Cluster::stopped(2);
    let [dialer, listener] = cluster.leaders()[..] else { unreachable!() };
    let address = cluster.members[listener].address;
    cluster.start(listener);
    until("it listens", || {
        let probe = TcpStream::connect(address).and_then(|mut it| it.write_all(&[0xff; 9]));
        probe.is_ok() && cluster.log(listener).stats().dropped_messages > 0
    })
    .await;

    let bystander = silent_connections([127, 0, 0, 2], address, 1).await;
    // Members dial from this address too.
    let flood = silent_connections([127, 0, 0, 1], address, HANDSHAKES_MAX + 8).await;
    until("the oldest is displaced", || !is_open(&flood[0])).await;
    assert!(is_open(&bystander[0]) && is_open(&flood[HANDSHAKES_MAX]));

    cluster.start(dialer);
    until("the member has displaced another", || !is_open(&flood[9])).await;
    assert!(is_open(&flood[HANDSHAKES_MAX]), "they only timed out");
    cluster.order(dialer, "needs both").await;
}
