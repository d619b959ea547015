//! Replies that are short on the wire and vast in memory.

use pgbft_peer_limits::Meter;
use pgbft_protocol::{Call, ReplicaId, Reply, Request, Response, TransactionId, encode};
use pgbft_transport::Links;

use crate::{PROXY, SERVER, Server, endpoint};

#[global_allocator]
static ALLOCATOR: Meter = Meter;

/// The encoding of a reply with a proof of one absent row, whose siblings are all empty.
fn proof(id: TransactionId, siblings: usize) -> impl borsh::BorshSerialize {
    let empty = Reply::Proof(pgbft_protocol::Proof { roots: [].into(), rows: Vec::new() });
    let tags = (encode(&Response::Reply(id, Reply::Reported))[0], encode(&empty)[0]);
    (tags.0, id, tags.1, 0u32, [1u32], (0u8, 0u8, vec![0u8; siblings]))
}

#[tokio::test]
async fn a_vast_reply_is_never_decoded_unasked_and_costs_its_link_if_asked_for() {
    let server = Server::new(SERVER).await;
    let client = endpoint(PROXY, 0, server.address);
    let links = Links::start(&client, &client.cluster(), None);
    let (sender, mut requests) = server.accept().await.unwrap();
    assert!(matches!(requests.recv::<Call>().await, Ok((_, Request::Hello))));
    let (ended, mut call) = (links.call().id(), links.call());
    let id = call.id();
    call.post(ReplicaId(0), &Request::Report);

    for unasked in [ended, TransactionId { instance: !id.instance, ..id }] {
        sender.send(&proof(unasked, 1 << 20)).await.unwrap();
    }
    sender.send(&proof(id, 256)).await.unwrap();
    assert!(matches!(call.next().await.1, Reply::Proof(_)));
    assert_eq!(client.dropped(), 0);

    sender.send(&proof(id, 1 << 20)).await.unwrap();
    assert!(matches!(call.next().await.1, Reply::Unavailable(_)));
    assert_eq!(client.dropped(), 1);
}

#[tokio::test]
async fn a_message_weighs_what_it_holds_in_memory() {
    let server = Server::new(SERVER).await;
    let ((sender, _open), (_, mut receiver)) = server.link(server.address).await;
    sender.send(&vec![String::new(); 10_000]).await.unwrap();
    let strings: Vec<String> = receiver.recv().await.unwrap();
    let held = strings.capacity() * size_of::<String>();
    assert!((held..held + 100).contains(&receiver.last_message_bytes()));
}
