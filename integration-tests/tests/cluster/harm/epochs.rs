//! A client's own error never costs the coordinator its epoch.

use pgbft_integration_tests::{Cluster, Proxy, fails, rows, value};
use tokio_postgres::Client;

use super::epoch;

/// More than twice as many failures as a proxy takes from a coordinator on trust.
const REPEATS: usize = 34;
/// Text that does not compress, and so is too long for an index.
const LONG_KEY: &str =
    "(SELECT string_agg(md5(n::text), '' ORDER BY n) FROM generate_series(1, 100) n)";

#[tokio::test]
async fn a_clients_own_errors_leave_the_coordinator_in_office() {
    let cluster = Cluster::start().await;
    let (client, other) = tokio::join!(cluster.connect(), cluster.connect());
    rows(&client, "CREATE TABLE t (id serial, key text UNIQUE); INSERT INTO t (key) VALUES ('a')")
        .await;
    let before = epoch(&cluster).await;
    let assert_in_office = async |what: &str| assert_eq!(epoch(&cluster).await, before, "{what}");

    let too_long = format!("INSERT INTO t (key) VALUES ({LONG_KEY})");
    let raise = |code| format!("DO $$ BEGIN DELETE FROM t; RAISE SQLSTATE '{code}'; END $$");
    for (sql, code) in
        [(&too_long, "54000"), (&raise("40001"), "40001"), (&raise("53100"), "53100")]
    {
        for _ in 0..REPEATS {
            fails(&client, sql, code).await;
        }
        assert_in_office(sql).await;
    }

    // A block goes on from its savepoint, whether or not the followers were asked.
    for _ in 0..REPEATS {
        rows(&client, "BEGIN; UPDATE t SET key = 'b'; SAVEPOINT s").await;
        fails(&client, &too_long, "54000").await;
        rows(&client, "ROLLBACK TO s").await;
        assert_eq!(value(&client, "SELECT key FROM t").await, "b");
        rows(&client, "ROLLBACK").await;
    }
    assert_in_office("errors after a savepoint").await;

    rows(&other, "BEGIN; UPDATE t SET key = 'held'").await;
    rows(&client, "SET statement_timeout = '100ms'").await;
    for _ in 0..17 {
        fails(&client, "UPDATE t SET key = 'late'", "57014").await;
    }
    rows(&client, "RESET statement_timeout").await;
    rows(&other, "ROLLBACK").await;
    assert_in_office("timeouts behind a lock").await;

    for _ in 0..17 {
        let script = "SET exit_on_error = on; INSERT INTO t VALUES (0, 'a');\nSELECT 'still here';";
        let output = cluster.proxy().psql(script).await;
        assert!(
            output.stderr.contains("FATAL") && output.stderr.contains("duplicate key"),
            "{output:?}"
        );
        assert!(!output.stdout.contains("still here"), "{output:?}");
    }
    assert_in_office("errors that end their connection").await;

    a_large_cache_is_drawn_from(&client).await;
    assert_in_office("a sequence with a large cache").await;

    let long = "repeat('x', 65 << 20)";
    for sql in [
        format!("UPDATE t SET id = 0 RETURNING {long}"),
        format!("INSERT INTO wide VALUES ({long})"),
        format!("DO $$ BEGIN DELETE FROM t; RAISE '%', {long}; END $$"),
    ] {
        let error = fails(&client, &sql, "54000").await;
        assert!(error.message().contains("64 MiB"), "{error:?}");
    }
    assert_in_office("a long row").await;

    let proxy = Proxy::start(&cluster, &[]).await;
    a_large_block_commits_beside_small_ones(&client, [other, proxy.database.connect().await]).await;
    assert_in_office("a block with 45 MiB of parameters").await;
    cluster.assert_identical().await;
}

async fn a_large_cache_is_drawn_from(client: &Client) {
    rows(client, "CREATE SEQUENCE s CACHE 1000000000; CREATE TABLE wide (v text)").await;
    let draw = "INSERT INTO wide VALUES (nextval('s'))";
    for end in ["COMMIT", "ROLLBACK", "ROLLBACK", "COMMIT", "COMMIT"] {
        rows(client, &format!("BEGIN; {draw}; {end}")).await;
    }
    assert_eq!(value(client, "SELECT count(DISTINCT v) FROM wide").await, "3");
}

async fn a_large_block_commits_beside_small_ones(client: &Client, others: [Client; 2]) {
    let (parameter, is_over) = ("x".repeat(15 << 20), std::cell::Cell::new(false));
    let large = async {
        rows(client, "BEGIN").await;
        for _ in 0..3 {
            client.execute("INSERT INTO wide VALUES (length($1))", &[&parameter]).await.unwrap();
        }
        rows(client, "COMMIT").await;
        is_over.set(true);
    };
    let small = async |other| {
        while !is_over.get() {
            rows(other, "UPDATE t SET id = id + 1").await;
        }
    };
    tokio::join!(large, small(&others[0]), small(&others[1]));
    assert_eq!(value(client, "SELECT count(*) FROM wide").await, "6");
}
