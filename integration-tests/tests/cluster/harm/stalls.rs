//! A replica that has work and makes no progress says so, with the error.

use nix::sys::signal::Signal;
use pgbft_integration_tests::{
    Cluster, Victims,
    hosts::{Hosts, REPLICAS},
    http_get, rows, value, wait_until,
};

/// Raises the error that the table `trouble` names, on one replica alone.
const TROUBLE: &str = "SET session_replication_role = replica;
    CREATE TABLE trouble AS SELECT '53100' AS code;
    CREATE FUNCTION fail(int) RETURNS int IMMUTABLE SECURITY DEFINER LANGUAGE plpgsql AS $$
    DECLARE code text := (SELECT code FROM public.trouble);
    BEGIN IF code <> '' THEN RAISE 'no \"room\"' USING ERRCODE = code; END IF; RETURN 0; END $$;
    CREATE INDEX ON t (fail(a))";

async fn status(hosts: &Hosts) -> serde_json::Value {
    serde_json::from_str(&hosts.run("app", &["status", "--json"]).await.success()).unwrap()
}

/// Waits until every page shows that `db3` is stalled by `error`.
async fn assert_stalled(hosts: &Hosts, error: &str) {
    let shows = |replica: &serde_json::Value| {
        replica["state"] == "stalled" && replica["error"].as_str().unwrap().contains(error)
    };
    wait_until("the stall shows", async || shows(&status(hosts).await["replicas"][3])).await;
    let table = hosts.run("app", &["status"]).await.success();
    assert!(table.contains("3        stalled") && table.contains(error), "{table}");
    let (code, page) = http_get(&hosts.metrics_address("db3"), "/readyz").await;
    assert!(code == 503 && page.contains(error), "{code} {page}");
    for (host, series) in
        [("db3", "pgbft_agent_stalled{"), ("app", "pgbft_replica_stalled{replica=\"3\"")]
    {
        wait_until(&format!("{host} has {series}"), async || {
            let (_, page) = http_get(&hosts.metrics_address(host), "/metrics").await;
            page.lines()
                .any(|it| it.starts_with(series) && it.contains(error) && it.ends_with("} 1"))
        })
        .await;
    }
}

async fn wait_until_healthy(hosts: &Hosts) {
    wait_until("it is healthy again", async || {
        let replica = &status(hosts).await["replicas"][3];
        replica["state"] == "healthy" && replica.get("error").is_none()
    })
    .await;
}

#[tokio::test]
async fn a_replica_that_makes_no_progress_is_not_healthy() {
    let mut hosts = Hosts::found().await;
    hosts.start(&[&REPLICAS[..], &["app"]].concat()).await;
    let (client, direct) =
        (hosts.proxy("app").connect().await, hosts.direct("db3").connect().await);
    rows(&client, "CREATE TABLE t (a int)").await;
    let has = async |sql: &str, wanted: &str| {
        wait_until(sql, async || value(&direct, sql).await == wanted).await;
    };
    has("SELECT to_regclass('t')", "t").await;

    rows(&direct, TROUBLE).await;
    rows(&client, "INSERT INTO t VALUES (1)").await;
    assert_stalled(&hosts, "53100").await;
    rows(&direct, "UPDATE trouble SET code = ''").await;
    wait_until_healthy(&hosts).await;
    has("SELECT count(*) FROM t", "1").await;

    // A server that hangs gives no error.
    let pid = std::fs::read_to_string(hosts.path("db3/postgres/postmaster.pid")).unwrap();
    let server = Victims::of(pid.lines().next().unwrap().parse().unwrap());
    server.signal(Signal::SIGSTOP);
    rows(&client, "CREATE DATABASE made").await;
    assert_stalled(&hosts, "PostgreSQL does not answer").await;
    server.signal(Signal::SIGCONT);
    wait_until_healthy(&hosts).await;
    has("SELECT count(*) FROM pg_database WHERE datname = 'made'", "1").await;

    // No wait ends a size limit, so the replica stops trying, and copies the others' state.
    rows(&direct, "UPDATE trouble SET code = '54000'").await;
    rows(&client, "INSERT INTO t VALUES (2)").await;
    wait_until("it is repaired", async || {
        let Ok(client) = hosts.direct("db3").try_connect().await else { return false };
        let sql = "SELECT FROM t WHERE a = 2 AND to_regclass('trouble') IS NULL";
        client.query(sql, &[]).await.is_ok_and(|rows| rows.len() == 1)
    })
    .await;
    wait_until_healthy(&hosts).await;

    // An ordered command needs a new connection, and this server keeps all for superusers.
    rows(&client, "CREATE ROLE maker LOGIN CREATEDB").await;
    let maker = hosts.proxy("app").as_role("maker").connect().await;
    restart_after(&mut hosts, "ALTER SYSTEM SET superuser_reserved_connections = 767").await;
    rows(&maker, "CREATE DATABASE late").await;
    assert_stalled(&hosts, "53300").await;
    restart_after(&mut hosts, "ALTER SYSTEM RESET superuser_reserved_connections").await;
    let late = "SELECT count(*) FROM pg_database WHERE datname = 'late'";
    assert_eq!(hosts.direct("db3").value(late).await, "1");
}

async fn restart_after(hosts: &mut Hosts, sql: &str) {
    hosts.direct("db3").rows(sql).await;
    hosts.stop("db3").await;
    hosts.start(&["db3"]).await;
}

#[tokio::test]
async fn a_row_whose_image_cannot_be_read_back_is_made_by_its_statement() {
    let cluster = Cluster::start().await;
    let client = cluster.connect().await;
    rows(&client, "CREATE TABLE t (v tsvector)").await;
    cluster.settle().await;
    cluster.signal_agent(3, Signal::SIGSTOP);
    rows(&client, "INSERT INTO t VALUES (array_to_tsvector(ARRAY[repeat('x', 2047)]))").await;
    cluster.signal_agent(3, Signal::SIGCONT);
    cluster.assert_everywhere("SELECT length(v) FROM t", &["1"]).await;
    cluster.assert_healthy().await;
    cluster.assert_audit_passes().await;
}
