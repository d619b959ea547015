//! What faults cost. It prints figures, and asserts none of them.

use std::time::{Duration, Instant};

use futures::future::join_all;
use nix::sys::signal::Signal;
use pgbft_integration_tests::{Cluster, rows};

use super::{megabytes, variable};

const ROUNDS: usize = 3;
const SECONDS: u32 = 8;
/// With its index, a row takes about 150 bytes.
const ROWS_PER_MEGABYTE: u64 = 6500;

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

async fn seconds<T>(work: impl Future<Output = T>) -> f64 {
    let started = Instant::now();
    work.await;
    started.elapsed().as_secs_f64()
}

async fn throughput(cluster: &Cluster) -> f64 {
    let arguments = ["-n", "-b", "simple-update", "-c", "16", "-T", &SECONDS.to_string()];
    let report = cluster.proxy().pgbench(&arguments).await.success();
    report.split("tps = ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[tokio::test]
#[ignore = "a benchmark"]
async fn benchmark_failover_and_catch_up() {
    let mut cluster = Cluster::start().await;
    cluster.proxy().pgbench(&["-i"]).await.success();
    let (mut down, mut catch_up) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let (healthy, follower) =
            (throughput(&cluster).await, (cluster.coordinator().await + 1) % 4);
        cluster.kill_agent(follower).await;
        let without =
            [throughput(&cluster).await, throughput(&cluster).await, throughput(&cluster).await];
        down.push(median(without.into()) / healthy);
        catch_up.push(f64::from(3 * SECONDS) / seconds(cluster.revive(&[follower])).await);
    }
    println!("Throughput with one replica down: {:.2}x of healthy", median(down));
    println!("Catch-up, its start included: {:.1}x the rate of commits", median(catch_up));

    let client = cluster.connect().await;
    for (fault, server, signal) in [
        ("agent is killed", false, Signal::SIGKILL),
        ("server is killed", true, Signal::SIGKILL),
        ("agent hangs", false, Signal::SIGSTOP),
        ("server hangs", true, Signal::SIGSTOP),
    ] {
        let mut pauses = Vec::new();
        for _ in 0..4 {
            // A complaint counts only once the last long wait is forgotten.
            tokio::time::sleep(Duration::from_secs(6)).await;
            let id = cluster.coordinator().await;
            let victim = if server { cluster.server(id) } else { cluster.agent(id) };
            victim.signal(signal);
            pauses.push(
                seconds(rows(&client, "UPDATE pgbench_branches SET bbalance = bbalance + 1")).await,
            );
            victim.signal(if signal == Signal::SIGSTOP { Signal::SIGCONT } else { signal });
            cluster.revive(&[id]).await;
        }
        println!("Pause when the coordinator's {fault}, each replica in turn: {pauses:.2?} s");
    }
}

#[tokio::test]
#[ignore = "a benchmark"]
async fn benchmark_audit_and_repair() {
    let (mut cluster, mut loaded) = (Cluster::start().await, 0);
    cluster.proxy().rows("CREATE TABLE big (id int PRIMARY KEY, n int, filler char(84))").await;
    let largest = variable("PGBFT_BENCH_MEGABYTES", 1500);
    for count in [largest / 10, largest].map(|size| size * ROWS_PER_MEGABYTE) {
        // Each replica is filled directly, which is several times quicker.
        let fill = format!(
            "INSERT INTO big SELECT n, n % 97, md5(n::text) FROM generate_series({}, {count}) n",
            loaded + 1
        );
        let fill = async |replica| {
            let client = cluster.direct(replica).connect().await;
            client
                .batch_execute(&format!("SET session_replication_role = replica; {fill}"))
                .await
                .unwrap();
            client.batch_execute("VACUUM big").await.unwrap();
        };
        cluster.settle().await;
        join_all((0..4).map(fill)).await;
        loaded = count;
        let size = cluster.direct(0).value("SELECT pg_total_relation_size('big')").await;
        let audit = seconds(cluster.assert_audit_passes()).await;
        cluster.tamper(3, "DROP TABLE big").await;
        let repair = seconds(cluster.repair(3)).await;
        println!(
            "{} MB: audit {audit:.0} s, full repair {repair:.0} s, most memory of an agent {} MB",
            megabytes(size.parse().unwrap()),
            megabytes((0..4).map(|replica| cluster.memory(Some(replica), "VmHWM")).max().unwrap()),
        );
    }
}
