//! Links over real sockets, with a relay in between where bytes must be tampered with.
#![cfg(test)]

mod memory;

use std::{net::SocketAddr, sync::Arc};

use pgbft_protocol::{Cluster, ClusterId, Proxy, Replica, ReplicaId, SecretKey};
use pgbft_transport::{Endpoint, Error, MESSAGE_BYTES_MAX, Receiver, Sender};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::oneshot,
};

const SERVER: u8 = 0;
const PROXY: u8 = 8;
const STRANGER: u8 = 9;

type Link = (Sender, Receiver);

fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32])
}

/// The holder of `key(seed)`, in a cluster whose replica 0 is at `address`.
fn endpoint(seed: u8, cluster: u8, address: SocketAddr) -> Endpoint {
    let replica = |seed: u8| Replica {
        public_key: key(seed).public(),
        address: if seed == SERVER { address } else { ([127, 0, 0, 1], u16::from(seed)).into() },
        log_address: ([127, 0, 0, 2], u16::from(seed)).into(),
    };
    let proxies = vec![Proxy { public_key: key(PROXY).public(), roles: vec![] }];
    let cluster = Cluster::new(ClusterId([cluster; 32]), (0..4).map(replica).collect(), proxies);
    Endpoint::new(Arc::new(cluster.unwrap()), &key(seed)).unwrap()
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

struct Server {
    endpoint: Endpoint,
    listener: TcpListener,
    address: SocketAddr,
}

impl Server {
    async fn new(seed: u8) -> Self {
        let (listener, address) = listen().await;
        Self { endpoint: endpoint(seed, 0, address), listener, address }
    }

    async fn accept(&self) -> Result<Link, Error> {
        let stream = self.listener.accept().await.unwrap().0;
        let (peer, sender, receiver) = self.endpoint.accept(stream).await?;
        assert_eq!(peer, key(PROXY).public());
        Ok((sender, receiver))
    }

    /// The client's end and the server's end.
    async fn meet(&self, client: &Endpoint) -> (Result<Link, Error>, Result<Link, Error>) {
        tokio::join!(client.connect(ReplicaId(0)), self.accept())
    }

    async fn link(&self, through: SocketAddr) -> (Link, Link) {
        let (near, far) = self.meet(&endpoint(PROXY, 0, through)).await;
        (near.unwrap(), far.unwrap())
    }

    /// A link on which `tamper` replaces the TLS record of the client's first message.
    async fn tampered_link(&self, tamper: fn(Vec<u8>) -> Vec<u8>) -> (Link, Link) {
        let (listener, relay) = listen().await;
        let (arm, armed) = oneshot::channel();
        let mut server = TcpStream::connect(self.address).await.unwrap();
        tokio::spawn(async move {
            let mut client = listener.accept().await.unwrap().0;
            tokio::select! {
                biased;
                _ = armed => {}
                _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
            }
            let mut record = vec![0; 5];
            client.read_exact(&mut record).await.unwrap();
            record.resize(5 + usize::from(u16::from_be_bytes([record[3], record[4]])), 0);
            client.read_exact(&mut record[5..]).await.unwrap();
            server.write_all(&tamper(record)).await.unwrap();
            let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
        });
        let links = self.link(relay).await;
        arm.send(()).unwrap();
        links
    }
}

#[tokio::test]
async fn messages_of_every_size_arrive_in_order_even_if_recv_is_cancelled() {
    let server = Server::new(SERVER).await;
    let ((sender, _open), (_, mut receiver)) = server.link(server.address).await;
    let sizes = [0, 1, 16_380, 16_381, 3 << 20, 7, MESSAGE_BYTES_MAX - 4, 2];
    let message = |size: usize| (0..size).map(|at| (at % 251) as u8).collect::<Vec<_>>();
    tokio::spawn(async move {
        for size in sizes {
            sender.send(&message(size)).await.unwrap();
        }
    });
    for size in sizes {
        let received: Vec<u8> = loop {
            tokio::select! {
                biased;
                received = receiver.recv() => break received.unwrap(),
                () = tokio::task::yield_now() => {}
            }
        };
        assert!(received == message(size), "the message of {size} bytes differs");
    }
}

#[tokio::test]
async fn closing_delivers_what_was_queued_and_is_not_counted() {
    let server = Server::new(SERVER).await;
    let ((sender, near), (far, mut receiver)) = server.link(server.address).await;
    sender.try_send(&7u8).unwrap();
    drop(near);
    assert!(matches!(sender.send(&8u8).await, Err(Error::Closed)));
    assert_eq!(receiver.recv::<u8>().await.unwrap(), 7);
    assert!(matches!(receiver.recv::<u8>().await, Err(Error::Closed)));
    far.closed().await;
    drop(TcpStream::connect(server.address).await.unwrap());
    assert!(server.accept().await.is_err());
    assert_eq!(server.endpoint.dropped(), 0);
}

#[tokio::test]
async fn a_strangers_key_and_another_clusters_id_are_dropped_and_counted() {
    for (seed, cluster) in [(STRANGER, 0), (PROXY, 1)] {
        let server = Server::new(SERVER).await;
        let (near, far) = server.meet(&endpoint(seed, cluster, server.address)).await;
        assert!(matches!(far, Err(Error::Unauthenticated(_))));
        assert!(near.is_err());
        assert_eq!(server.endpoint.dropped(), 1);
    }
}

#[tokio::test]
async fn one_replica_cannot_answer_for_another() {
    let server = Server::new(1).await;
    let client = endpoint(PROXY, 0, server.address);
    assert!(matches!(server.meet(&client).await.0, Err(Error::Unauthenticated(_))));
    assert_eq!(client.dropped(), 1);
}

#[tokio::test]
async fn plain_bytes_are_dropped_and_counted() {
    let server = Server::new(SERVER).await;
    let mut stream = TcpStream::connect(server.address).await.unwrap();
    stream.write_all(b"\0\0\0\x05hello").await.unwrap();
    assert!(matches!(server.accept().await, Err(Error::Unauthenticated(_))));
    assert_eq!(server.endpoint.dropped(), 1);
}

#[tokio::test]
async fn a_flipped_bit_is_dropped_and_counted() {
    let server = Server::new(SERVER).await;
    let flip = |mut record: Vec<u8>| {
        record[9] ^= 1;
        record
    };
    let ((sender, _open), (_, mut receiver)) = server.tampered_link(flip).await;
    sender.send(&7u64).await.unwrap();
    assert!(matches!(receiver.recv::<u64>().await, Err(Error::Unauthenticated(_))));
    assert!(matches!(receiver.recv::<u64>().await, Err(Error::Closed)));
    assert_eq!(server.endpoint.dropped(), 1);
}

#[tokio::test]
async fn a_replayed_message_is_dropped_and_counted() {
    let server = Server::new(SERVER).await;
    let ((sender, _open), (_, mut receiver)) = server.tampered_link(|once| once.repeat(2)).await;
    sender.send(&7u64).await.unwrap();
    let mut delivered = 0;
    while receiver.recv::<u64>().await.is_ok() {
        delivered += 1;
        assert_eq!(delivered, 1);
    }
    assert_eq!(server.endpoint.dropped(), 1);
}

#[tokio::test]
async fn an_undecodable_message_is_dropped_and_counted() {
    let server = Server::new(SERVER).await;
    let ((sender, mut near), (_, mut receiver)) = server.link(server.address).await;
    sender.send(&u32::MAX).await.unwrap();
    assert!(matches!(receiver.recv::<Vec<u64>>().await, Err(Error::Undecodable(_))));
    assert!(matches!(near.recv::<u8>().await, Err(Error::Closed)));
    assert_eq!(server.endpoint.dropped(), 1);
}

#[tokio::test]
async fn sending_an_oversized_message_fails_and_leaves_the_link_open() {
    let server = Server::new(SERVER).await;
    let ((sender, _open), (_, mut receiver)) = server.link(server.address).await;
    let result = sender.send(&vec![0u8; MESSAGE_BYTES_MAX - 3]).await;
    assert!(matches!(result, Err(Error::Oversized(_))));
    sender.send(&7u8).await.unwrap();
    assert_eq!(receiver.recv::<u8>().await.unwrap(), 7);
}

#[tokio::test]
async fn try_send_follows_a_long_message_but_gives_up_on_a_peer_far_behind() {
    let server = Server::new(SERVER).await;
    let ((sender, _open), _unread) = server.link(server.address).await;
    sender.send(&vec![0u8; 32 << 20]).await.unwrap();
    let mebibyte = vec![0u8; 1 << 20];
    let queued = (0..100).take_while(|_| sender.try_send(&mebibyte).is_ok()).count();
    assert_eq!(queued, 16);
    sender.closed().await;
}
