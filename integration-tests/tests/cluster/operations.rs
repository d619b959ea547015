//! What an operator sees of a proxy, and what it does when it is full or told to stop.

mod benchmark;
mod draining;
mod limits;
mod logs;
mod monitoring;

use pgbft_integration_tests::{Cluster, Dialogue, Setup, Wire};

#[tokio::test]
async fn a_proxy_reports_keeps_its_limits_and_drains() {
    let mut cluster = Cluster::start_with(Setup::with(&["--log-format=json"])).await;
    cluster.proxy().rows("CREATE TABLE notes (id int PRIMARY KEY, note text)").await;
    logs::hold_no_data(&cluster).await;
    monitoring::metrics_follow_the_work(&cluster).await;
    monitoring::status_is_a_table(&cluster).await;
    tokio::join!(
        limits::connections_are_limited(&cluster),
        limits::a_full_proxy_refuses_writes(&cluster),
        limits::stalled_clients_are_dropped(&cluster),
        draining::transactions_finish(&cluster),
        draining::a_drain_is_bounded(&cluster),
    );
    limits::a_full_proxy_refuses_reads(&cluster).await;
    monitoring::an_outage_shows(&cluster).await;
    draining::dev_drains_too(&mut cluster).await;
    logs::are_json(&cluster);
}

/// Runs `sql`, which must succeed.
async fn say(wire: &mut Wire, sql: &str) {
    let lines = wire.play(&Dialogue::default().query(sql)).await;
    assert!(lines.iter().all(|line| !line.starts_with('E') && line != "closed"), "{lines:?}");
}

async fn assert_ended(wire: &mut Wire, code: &str) {
    let lines = wire.until(b"").await;
    let fatal = |line: &String| line.contains(&format!("C={code}")) && line.contains("S=FATAL");
    assert!(matches!(&lines[..], [error, _closed] if fatal(error)), "{code}: {lines:?}");
}
