//! Each limit gives 54000 or an error of class 53, and names itself.

use pgbft_integration_tests::{
    Cluster, Dialogue, Proxy, Wire, fails, rows, startup_packet, try_rows, value,
};
use tokio_postgres::Client;

use super::epoch;

async fn assert_names(client: &Client, sql: &str, code: &str, limit: &str) {
    let error = fails(client, sql, code).await;
    assert!(error.message().contains(limit), "{sql}: {error:?}");
    assert_eq!(value(client, "SELECT 1").await, "1");
}

#[tokio::test]
async fn each_limit_names_itself() {
    let mut cluster = Cluster::start().await;
    cluster.stop().await;
    let mut file = cluster.cluster_file();
    file.transaction_bytes_max = 1 << 20;
    std::fs::write(cluster.directory().join("cluster.toml"), file.to_toml().unwrap()).unwrap();
    cluster.resume().await;
    let client = cluster.connect().await;
    rows(&client, "CREATE TABLE t (a int); INSERT INTO t VALUES (1)").await;
    let before = epoch(&cluster).await;

    let many_settings =
        "(SELECT count(set_config('a.b' || n, '', true)) FROM generate_series(1, 1100) n)";
    for (value, limit) in [
        ("repeat('x', 65 << 20)", "a row is longer than 64 MiB"),
        ("set_config('a.b', repeat('x', 70000), false)", "longer than 64 KiB"),
        (many_settings, "more than 1024 settings"),
    ] {
        assert_names(&client, &format!("SELECT {value}"), "54000", limit).await;
        assert_names(&client, &format!("DELETE FROM t RETURNING {value}"), "54000", limit).await;
    }
    // This would never end by itself.
    let endless = "SELECT repeat('x', 1 << 20), generate_series(1, 1000000000000)";
    assert_names(&client, endless, "54000", "the result is longer than").await;
    let writing = format!("DELETE FROM t; {endless}");
    assert_names(&client, &writing, "54000", "the result is longer than").await;

    let mut wire = Wire::log_in(&cluster.proxy()).await;
    wire.send(b"Q\x02\x10\0\0").await;
    let replies = wire.until(b"").await;
    assert!(replies[0].contains("C=54000") && replies[0].contains("32 MiB"), "{replies:?}");

    a_spool_that_cannot_be_written(&cluster).await;
    too_many_listeners(&cluster).await;
    too_many_snapshots(&cluster, &client).await;
    assert_eq!(epoch(&cluster).await, before);
    cluster.assert_everywhere("SELECT count(*) FROM t", &["1"]).await;
}

async fn a_spool_that_cannot_be_written(cluster: &Cluster) {
    let proxy = Proxy::start(cluster, &[]).await;
    let client = proxy.database.connect().await;
    std::fs::remove_dir(proxy.spool_directory()).unwrap();
    for sql in ["SELECT repeat('x', 1 << 20)", "DELETE FROM t RETURNING repeat('x', 1 << 20)"] {
        assert_names(&client, sql, "53100", "spool directory").await;
    }
    assert!(!proxy.log().contains("complaining"));
}

async fn too_many_listeners(cluster: &Cluster) {
    let encodings = (1..=10).map(|n| format!("LATIN{n}")).chain(["UTF8".into()]);
    cluster.proxy().rows("CREATE DATABASE third").await;
    let (mut listeners, mut last) = (Vec::new(), Vec::new());
    for encoding in encodings {
        for database in ["postgres", "template1", "third"] {
            assert!(!last.iter().any(|line: &String| line.starts_with('E')), "{last:?}");
            let mut wire = Wire::dial(&cluster.proxy()).await;
            let login =
                [("user", "postgres"), ("database", database), ("client_encoding", &encoding)];
            wire.send(&startup_packet(3 << 16, &login)).await;
            wire.until(b"Z").await;
            last = wire.play(&Dialogue::default().query("LISTEN c")).await;
            listeners.push(wire);
        }
    }
    let names = |line: &String| line.contains("C=53300") && line.contains("too many listeners");
    assert!(last.iter().any(names), "{last:?}");
}

async fn too_many_snapshots(cluster: &Cluster, writer: &Client) {
    let mut readers = Vec::new();
    let error = loop {
        rows(writer, "UPDATE t SET a = a + 1").await;
        let reader = cluster.connect().await;
        match try_rows(&reader, "BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t").await {
            Ok(_) => readers.push(reader),
            Err(error) => break error,
        }
        assert!(readers.len() <= 64);
    };
    assert_eq!(readers.len(), 64, "{error:?}");
    assert_eq!(error.code().code(), "53300", "{error:?}");
    assert_eq!(error.message(), "too many different snapshots in use");
    assert_eq!(value(&readers[0], "TABLE t").await, "2");
}
