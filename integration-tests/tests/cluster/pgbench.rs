//! pgbench through the proxy. `PGBFT_TEST_SCALE=10` runs the full size.

use pgbft_integration_tests::{Cluster, Shape, pgbft, rows, run};

const CLIENTS: u32 = 16;
const TRANSACTIONS_EACH: u32 = 10;
const MODES: [&str; 3] = ["simple", "extended", "prepared"];

async fn loaded_cluster(scale: u32) -> Cluster {
    let cluster = Shape::chosen().start().await;
    cluster.proxy().pgbench(&["-i", "-s", &scale.to_string()]).await.success();
    let accounts = cluster.proxy().value("SELECT count(*) FROM pgbench_accounts").await;
    assert_eq!(accounts, (scale * 100_000).to_string());
    cluster
}

/// Runs a built-in script, and checks that no transaction failed.
async fn run_script(cluster: &Cluster, script: &str, mode: &str) {
    let (clients, each) = (CLIENTS.to_string(), TRANSACTIONS_EACH.to_string());
    // Its transactions are serializable by default, and so must be ready to try again.
    let tries = format!("--max-tries={}", if Shape::chosen() == Shape::Detect { 1000 } else { 1 });
    let arguments = ["-b", script, "-M", mode, "-c", &clients, "-t", &each, &tries];
    let output = cluster.proxy().pgbench(&arguments).await;
    // pgbench only warns if it cannot vacuum or truncate first.
    assert!(!output.stderr.contains("ERROR"), "{script}, {mode}: {}", output.stderr);
    let report = output.success();
    let total = CLIENTS * TRANSACTIONS_EACH;
    assert!(report.contains(&format!("actually processed: {total}/{total}\n")), "{report}");
    assert!(report.contains("number of failed transactions: 0 "), "{report}");
}

/// The sum of the deltas in the history, which each run empties first.
async fn deltas(cluster: &Cluster) -> i64 {
    let proxy = cluster.proxy();
    let count = proxy.value("SELECT count(mtime) FROM pgbench_history").await;
    assert_eq!(count, (CLIENTS * TRANSACTIONS_EACH).to_string());
    proxy.value("SELECT sum(delta) FROM pgbench_history").await.parse().unwrap()
}

#[tokio::test]
async fn tpcb_balances_add_up_in_every_protocol_mode() {
    let scale = std::env::var("PGBFT_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let cluster = loaded_cluster(scale).await;
    let mut total = 0;
    for mode in MODES {
        run_script(&cluster, "tpcb-like", mode).await;
        total += deltas(&cluster).await;
        let balances = "SELECT (SELECT sum(abalance) FROM pgbench_accounts),
            (SELECT sum(tbalance) FROM pgbench_tellers),
            (SELECT sum(bbalance) FROM pgbench_branches)";
        assert_eq!(cluster.proxy().value(balances).await, format!("{total}|{total}|{total}"));
    }
    cluster.assert_identical().await;
    cluster.assert_healthy().await;
}

#[tokio::test]
async fn the_other_built_in_scripts_run_in_every_protocol_mode() {
    let cluster = loaded_cluster(1).await;
    let mut total = 0;
    for mode in MODES {
        run_script(&cluster, "simple-update", mode).await;
        total += deltas(&cluster).await;
        run_script(&cluster, "select-only", mode).await;
    }
    let balance = cluster.proxy().value("SELECT sum(abalance) FROM pgbench_accounts").await;
    assert_eq!(balance, total.to_string());
    assert_many_writers_leave_their_connections(&cluster).await;
    cluster.assert_identical().await;
    cluster.assert_healthy().await;
}

#[tokio::test]
async fn bench_reports_both_servers_and_leaves_nothing_behind() {
    // The benchmark's own cluster takes this one's turn.
    let turn = Cluster::stopped(Default::default()).await;
    std::fs::create_dir(turn.directory()).unwrap();
    let mut command = pgbft();
    command.args(["bench", "--scale=1", "--clients=2", "--seconds=1", "--rounds=1"]);
    command.env("TMPDIR", turn.directory());
    let report = run(command, b"").await.success();
    for server in ["PostgreSQL", "pgbft"] {
        let mut lines = report.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let median = lines.find(|words| words.starts_with(&["median", server])).unwrap();
        assert!(median[2].parse::<f64>().unwrap() > 0.0 && median[4] == "0", "{report}");
    }
    assert!(report.contains("x the throughput of PostgreSQL"), "{report}");
    assert_eq!(turn.directory().read_dir().unwrap().count(), 0);
}

/// Or a busy coordinator would close connections after each batch, and open them for the next.
async fn assert_many_writers_leave_their_connections(cluster: &Cluster) {
    const WRITERS: usize = 80;
    let mut clients = Vec::new();
    for _ in 0..WRITERS {
        let client = cluster.connect().await;
        rows(
            &client,
            "BEGIN ISOLATION LEVEL READ COMMITTED; INSERT INTO pgbench_history (delta) VALUES (0)",
        )
        .await;
        clients.push(client);
    }
    futures::future::join_all(clients.iter().map(|client| rows(client, "COMMIT"))).await;
    let backends = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'";
    let kept = cluster.direct(cluster.coordinator().await).value(backends).await;
    assert!(kept.parse::<usize>().unwrap() >= WRITERS, "{kept}");
}
