use futures::future::join_all;
use pgbft_integration_tests::{Cluster, Dialogue, Proxy, Wire, fails, rows, startup_packet, value};

use super::{assert_ended, say};

pub async fn connections_are_limited(cluster: &Cluster) {
    let proxy = Proxy::start_with(cluster, &[], &[("PGBFT_MAX_CONNECTIONS", "2")]).await;
    let (first, _second) = tokio::join!(proxy.database.connect(), proxy.database.connect());
    let error = proxy.database.try_connect().await.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(
        (error.severity(), error.code().code(), error.message()),
        ("FATAL", "53300", "sorry, too many clients already")
    );
    assert_eq!(proxy.metric("pgbft_client_connections_refused_total").await, 1);
    drop(first);
    proxy.wait_for_metric("pgbft_client_connections", 1).await;
    assert_eq!(proxy.database.value("SELECT 1").await, "1");
}

pub async fn a_full_proxy_refuses_writes(cluster: &Cluster) {
    let proxy = Proxy::start(cluster, &["--max-writers=1".into()]).await;
    let clients = join_all((0..4).map(|_| proxy.database.connect())).await;
    let [holder, locker, first, second] = &clients[..] else { unreachable!() };
    rows(locker, "SELECT pg_advisory_lock(7)").await;
    rows(holder, "BEGIN; INSERT INTO notes VALUES (200)").await;
    let error = fails(first, "INSERT INTO notes VALUES (201)", "53300").await;
    assert_eq!(error.message(), "too many open write transactions");
    assert_eq!(proxy.metric("pgbft_aborts_total{cause=\"overloaded\"}").await, 1);
    assert_eq!(proxy.metric("pgbft_statements_refused_total").await, 1);

    // Reads go on, and whoever holds a lock can still let go of it.
    assert_eq!(value(first, "SELECT count(*) FROM notes WHERE id = 201").await, "0");
    assert_eq!(value(locker, "SELECT pg_advisory_unlock(7)").await, "t");
    // A queue that moves refuses nobody.
    tokio::join!(
        rows(first, "INSERT INTO notes VALUES (201)"),
        rows(second, "INSERT INTO notes VALUES (202)"),
        rows(holder, "COMMIT"),
    );
}

pub async fn a_full_proxy_refuses_reads(cluster: &Cluster) {
    let proxy = Proxy::start(cluster, &[]).await;
    let mut sleepers = Vec::new();
    for _ in 0..60 {
        let mut wire = Wire::log_in(&proxy.database).await;
        wire.play(&Dialogue::default().send_query("SELECT pg_sleep(600)")).await;
        sleepers.push(wire);
    }
    // A login still finds a connection.
    let late = proxy.database.connect().await;
    assert_eq!(fails(&late, "SELECT 1", "53300").await.message(), "too many running queries");
    Wire::cancel(&proxy.database, &sleepers[0].key).await;
    assert_eq!(value(&late, "SELECT 1").await, "1");
}

pub async fn stalled_clients_are_dropped(cluster: &Cluster) {
    let proxy = Proxy::start(cluster, &["--client-stall-seconds=4".into()]).await;
    let database = &proxy.database;
    let (mut idle, mut halting, mut deaf) =
        tokio::join!(Wire::log_in(database), Wire::log_in(database), Wire::log_in(database));
    let (mut silent, mut hesitant) = tokio::join!(Wire::dial(database), Wire::dial(database));
    hesitant.send(&startup_packet(3 << 16, &[("user", "postgres")])[..10]).await;
    halting.send(b"Q\0\0\0\x40SELECT").await;
    // More than the sockets' buffers hold.
    let flood = "SELECT repeat('x', 1 << 20) FROM generate_series(1, 12)";
    deaf.play(&Dialogue::default().send_query(flood)).await;

    assert_eq!(silent.until(b"").await, ["closed"]);
    assert_eq!(hesitant.until(b"").await, ["closed"]);
    assert_ended(&mut halting, "08P01").await;
    proxy.wait_for_metric("pgbft_client_connections_stalled_total", 4).await;
    assert_eq!(proxy.metric("pgbft_client_connections").await, 1);
    say(&mut idle, "SELECT 1").await;
}
