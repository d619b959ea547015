//! Run by `scripts/bench-connections`.

use futures::{StreamExt, stream};
use pgbft_integration_tests::{Cluster, rows, value};

const CLIENTS: usize = 1000;
const LOGINS_AT_ONCE: usize = 50;
const BACKENDS: &str = "SELECT count(*) FROM pg_stat_activity
    WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";

#[tokio::test]
#[ignore = "a benchmark"]
async fn idle_clients_are_cheap() {
    let cluster = Cluster::start().await;
    cluster.proxy().rows("CREATE TABLE visits (id int PRIMARY KEY)").await;
    let megabytes = |field| cluster.memory(None, field) as f64 / 1e6;
    let before = megabytes("VmRSS");
    let visit = async |id: usize| {
        let client = cluster.connect().await;
        rows(&client, &format!("INSERT INTO visits VALUES ({id})")).await;
        let sql = format!("SELECT id FROM visits WHERE id = {id}");
        assert_eq!(value(&client, &sql).await, id.to_string());
        client
    };
    let clients: Vec<_> =
        stream::iter(0..CLIENTS).map(visit).buffer_unordered(LOGINS_AT_ONCE).collect().await;
    assert_eq!(cluster.metric("pgbft_client_connections").await, CLIENTS as f64);

    let (after, peak) = (megabytes("VmRSS"), megabytes("VmHWM"));
    let mut backends = Vec::new();
    for replica in cluster.live() {
        backends.push(cluster.direct(replica).value(BACKENDS).await.parse::<usize>().unwrap());
    }
    println!(
        "proxy: {before:.1} MB with no clients, {after:.1} MB with {CLIENTS}, peak {peak:.1} MB"
    );
    println!("backends on each replica: {backends:?}");
    assert!(peak < 100.0 && backends.iter().all(|count| *count < CLIENTS / 10));
    assert!(clients.iter().all(|client| !client.is_closed()));
}
