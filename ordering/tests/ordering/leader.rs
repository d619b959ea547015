//! A leader that is alive, and too slow.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
};

use crate::cluster::{Cluster, free_address};

/// There and back is still within the leader's timeout.
const DELAY: Duration = Duration::from_millis(200);
static SLOWED: AtomicBool = AtomicBool::new(false);

async fn relay_late(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
    let (queue, mut queued) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((due, bytes)) = queued.recv().await {
            tokio::time::sleep_until(due.into()).await;
            let _ = to.write_all(&bytes).await;
        }
    });
    let mut bytes = [0; 4096];
    while let Ok(length @ 1..) = from.read(&mut bytes).await {
        let delay = DELAY * u32::from(SLOWED.load(Ordering::Relaxed));
        let _ = queue.send((Instant::now() + delay, bytes[..length].to_vec()));
    }
}

/// An address that leads to `target` over a slow link.
async fn slow_link(target: SocketAddr) -> SocketAddr {
    let listener = TcpListener::bind(free_address()).await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let Ok(far) = TcpStream::connect(target).await else { continue };
            near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
            let (near, far) = (near.into_split(), far.into_split());
            tokio::spawn(relay_late(near.0, far.1));
            tokio::spawn(relay_late(far.0, near.1));
        }
    });
    address
}

#[tokio::test]
async fn a_leader_that_crawls_is_replaced() {
    let mut cluster = Cluster::stopped(4);
    let [slow, _, third, _] = cluster.leaders()[..] else { unreachable!() };
    for id in 0..4 {
        let mut config = cluster.config(id);
        for (peer, member) in config.members.iter_mut().enumerate() {
            if (id == slow) != (peer == slow) {
                member.address = slow_link(member.address).await;
            }
        }
        cluster.start_with(id, config);
    }
    for id in 0..4 {
        cluster.order(id, format!("{id} is connected")).await;
    }
    SLOWED.store(true, Ordering::Relaxed);
    for n in 0..40 {
        let (started, entry) = (Instant::now(), cluster.submit(third, n.to_string()));
        cluster.wait_at(third, &entry).await;
        // No entry that goes by way of the slow one can be back this soon.
        if started.elapsed() < 2 * DELAY {
            return;
        }
    }
    panic!("the slow leader stayed");
}
