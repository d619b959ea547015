//! Prints the figures in docs/ordering.md.

use std::{
    fs,
    time::{Duration, Instant},
};

use commonware_cryptography::{Signer, ed25519::PrivateKey};

use crate::cluster::Cluster;

/// What the threads of this process have used so far.
fn cpu() -> Duration {
    let thread = |task: fs::DirEntry| {
        let stats = fs::read_to_string(task.path().join("schedstat")).ok()?;
        stats.split(' ').next()?.parse().ok().map(Duration::from_nanos)
    };
    fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(thread).sum()
}

#[tokio::test]
#[ignore = "a measurement"]
async fn cost_per_entry() {
    const ENTRIES: u32 = 2000;
    let started = Instant::now();
    let mut cluster = Cluster::started(4);
    let [leader, _, _, follower] = cluster.leaders()[..] else { unreachable!() };
    cluster.order(follower, "first").await;
    println!("first entry after {:?}", started.elapsed());

    let (before, mut latencies) = (cpu(), Vec::new());
    for n in 0..ENTRIES {
        let started = Instant::now();
        cluster.submit(follower, n.to_le_bytes().repeat(256));
        cluster.receive(follower).await;
        latencies.push(started.elapsed());
    }
    latencies.sort();
    let percentile = |percent: usize| latencies[latencies.len() * percent / 100];
    println!("latency: median {:?}, 99th percentile {:?}", percentile(50), percentile(99));
    println!("CPU per entry, all replicas: {:?}", (cpu() - before) / ENTRIES);

    // A yardstick, since a shared machine's speed varies.
    let (key, before) = (PrivateKey::from_seed(0), cpu());
    for n in 0..ENTRIES {
        std::hint::black_box(key.sign(b"", &n.to_le_bytes()));
    }
    println!("CPU per signature: {:?}", (cpu() - before) / ENTRIES);

    cluster.order(follower, "settled").await;
    let (before, idle) = (cpu(), Duration::from_secs(3));
    tokio::time::sleep(idle).await;
    println!("idle: {:.2}% of a core", 100.0 * (cpu() - before).div_duration_f64(idle));

    cluster.stop(leader);
    let started = Instant::now();
    cluster.order(follower, "new leader").await;
    println!("first entry without the leader after {:?}", started.elapsed());

    cluster.stop_all();
    let started = Instant::now();
    (0..4).for_each(|id| cluster.start(id));
    cluster.order(follower, "restarted").await;
    println!("first entry after a restart: {:?}", started.elapsed());
}
