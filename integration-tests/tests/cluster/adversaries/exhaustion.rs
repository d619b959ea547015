//! One member tries to use up another's memory, or its slots for handshakes.

use std::{fs, io::ErrorKind, net::TcpStream};

use pgbft_integration_tests::{Cluster, TestProxy, wait_until};
use pgbft_protocol::{
    Epoch, Expect, Position, Record, ReplicaId, Request, Response, Step, Ticket, TransactionId,
    encode,
};
use pgbft_transport::{Endpoint, MESSAGE_BYTES_MAX};

/// An agent has 256.
const MORE_THAN_ITS_SLOTS: usize = 300;

#[tokio::test]
async fn a_vast_request_or_silent_connections_harm_no_agent_and_a_panic_of_its_log_is_told() {
    let mut cluster = Cluster::start().await;
    cluster.proxy().rows("CREATE TABLE t (n int)").await;
    a_vast_request_costs_only_its_link(&cluster).await;
    silent_connections_keep_no_member_out(&cluster).await;
    an_agent_says_why_its_log_panicked(&mut cluster).await;
    assert_eq!(cluster.proxy().value("INSERT INTO t VALUES (1) RETURNING n").await, "1");
}

async fn a_vast_request_costs_only_its_link(cluster: &Cluster) {
    const STEPS: usize = MESSAGE_BYTES_MAX / 16;
    let id = TransactionId { instance: 1, serial: 1 };
    let (proxy, context) = (cluster.proxy_key().public(), TestProxy::context("postgres"));
    let ticket = Ticket { proxy, id, epoch: Epoch(0), base: Position(0) };
    let record = Record { ticket, context, snapshot: None, blameless: false, steps: Vec::new() };
    let signed = cluster.proxy_key().sign(cluster.cluster_file().id, record.clone());
    // Two bytes for each step: 8 MiB that would decode to over 1 GiB.
    let step = encode(&(Step::Seal, Expect::Skip));
    let steps = vec![[step[0], step[1]]; STEPS];
    let head = (encode(&Request::Commit(signed))[0], record.ticket, record.context, 0u8, false);
    let request = (id, head, steps, [0u8; 64]);

    for key in [cluster.proxy_key(), cluster.replica_key(2)] {
        let dropped = cluster.view(1).await.unwrap().dropped_messages;
        let endpoint = Endpoint::new(cluster.cluster_file().into(), &key).unwrap();
        let (sender, mut receiver) = endpoint.connect(ReplicaId(1)).await.unwrap();
        sender.send(&(id, Request::Hello)).await.unwrap();
        sender.send(&request).await.unwrap();
        sender.send(&(id, Request::Report)).await.unwrap();
        while let Ok(response) = receiver.recv().await {
            assert!(!matches!(response, Response::Reply(..)), "it was decoded: {response:?}");
        }
        assert!(cluster.view(1).await.unwrap().dropped_messages > dropped);
    }
    let peak = cluster.memory(Some(1), "VmHWM");
    assert!(peak < 400 << 20, "the agent took {peak} bytes");
}

async fn silent_connections_keep_no_member_out(cluster: &Cluster) {
    let address = cluster.cluster_file().replicas[1].address;
    let silent: Vec<_> =
        (0..MORE_THAN_ITS_SLOTS).map(|_| TcpStream::connect(address).unwrap()).collect();
    // It comes from the same address, behind them all, and tries only once.
    assert!(cluster.view(1).await.is_some(), "a member was kept out");
    silent[0].set_nonblocking(true).unwrap();
    let waits = silent[0].peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    assert!(!waits, "the agent keeps any number of connections waiting");
}

async fn an_agent_says_why_its_log_panicked(cluster: &mut Cluster) {
    cluster.kill_agent(3).await;
    // The library panics if it cannot make this a directory.
    let runtime = cluster.replica_directory(3).join("agent/log/runtime");
    fs::remove_dir_all(&runtime).unwrap();
    fs::write(&runtime, "").unwrap();
    fs::write(cluster.replica_directory(3).join("revive"), "").unwrap();
    let last_words = "the ordered log stopped: the consensus library panicked: failed to acquire";
    wait_until("the agent exits with the cause", async || {
        cluster.log("agent-3").contains(last_words)
    })
    .await;
}
