//! What outlasts a transaction, among several sessions and while replicas fail: advisory locks,
//! temporary tables, notifications and databases.

use futures::future::join_all;
use nix::sys::signal::Signal;
use pgbft_integration_tests::{Cluster, Dialogue, Wire, fails, rows, try_rows, value, wait_until};

const WORKERS: usize = 6;
const JOBS: usize = 60;

#[tokio::test]
async fn locks_queues_and_notifications_work_among_sessions() {
    let mut cluster = Cluster::start().await;
    advisory_locks_exclude_each_other(&cluster).await;
    workers_take_each_job_once(&cluster).await;
    each_commit_is_heard_once(&cluster).await;

    let mut evicted = Wire::log_in(&cluster.proxy()).await;
    evicted.play(&Dialogue::default().query("SELECT pg_advisory_lock(7)")).await;
    let evict = "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory'";
    assert_eq!(cluster.direct(cluster.coordinator().await).value(evict).await, "t");
    assert!(evicted.until(b"").await[0].contains("C=57P01"));

    // The next coordinator does not have the lock, so its holder must not go on as if it did.
    let mut holder = Wire::log_in(&cluster.proxy()).await;
    holder.play(&Dialogue::default().query("SELECT pg_advisory_lock(7)")).await;
    let mut listener = Wire::log_in(&cluster.proxy()).await;
    listener.play(&Dialogue::default().query("LISTEN news")).await;
    cluster.kill_agent(cluster.coordinator().await).await;
    let goodbye = holder.until(b"").await;
    assert!(goodbye[0].contains("C=57P01") && goodbye[1] == "closed", "{goodbye:?}");
    let take = "SELECT pg_try_advisory_lock(7); NOTIFY news, 'taken'";
    assert_eq!(cluster.proxy().value(take).await, "t");
    assert_eq!(listener.until(b"A").await, ["A news\\x00taken\\x00"]);
    cluster.assert_identical().await;
    assert_eq!(cluster.suspects().await, [0; 0]);
}

async fn advisory_locks_exclude_each_other(cluster: &Cluster) {
    let (holder, other) = (cluster.connect().await, cluster.connect().await);
    rows(&holder, "CREATE TABLE guarded (n int); BEGIN; SELECT pg_advisory_lock(1); COMMIT").await;
    rows(&holder, "SET statement_timeout = 50").await;
    fails(&holder, "INSERT INTO guarded SELECT 0 FROM pg_sleep(1000)", "57014").await;
    rows(&holder, "RESET statement_timeout").await;
    let tries = "SELECT pg_try_advisory_lock(1), pg_try_advisory_xact_lock(1)";
    assert_eq!(value(&other, tries).await, "f|f");

    let coordinator = cluster.direct(cluster.coordinator().await);
    let wait = async {
        rows(&other, "SELECT pg_advisory_lock(1)").await;
        value(&other, "TABLE guarded").await
    };
    let release = async {
        coordinator.wait_for_waiters("Lock", 1).await;
        rows(&holder, "INSERT INTO guarded VALUES (1)").await;
        assert_eq!(value(&holder, "SELECT pg_advisory_unlock(1)").await, "t");
    };
    assert_eq!(tokio::join!(wait, release).0, "1");
    assert_eq!(value(&holder, tries).await, "f|f");
    drop(other);
    rows(&holder, "SELECT pg_advisory_lock(1); SELECT pg_advisory_unlock_all()").await;
}

async fn workers_take_each_job_once(cluster: &Cluster) {
    let schema = format!(
        "CREATE TABLE jobs (id int PRIMARY KEY, worker int); CREATE TABLE done (id int PRIMARY KEY);
         INSERT INTO jobs SELECT generate_series(0, {JOBS})"
    );
    cluster.proxy().rows(&schema).await;
    let stuck = cluster.connect().await;
    rows(&stuck, "BEGIN; SELECT FROM jobs WHERE id = 0 FOR UPDATE").await;
    let next =
        "SELECT id FROM jobs WHERE worker IS NULL ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED";
    let work = async |worker: usize| {
        let client = cluster.connect().await;
        let claim = format!("UPDATE jobs SET worker = {worker} WHERE id");
        loop {
            rows(&client, "BEGIN").await;
            let taken = match worker % 2 {
                0 => rows(&client, next).await,
                _ => rows(&client, &format!("{claim} = ({next}) RETURNING id")).await,
            };
            let [id] = &taken[..] else { return };
            rows(&client, &format!("{claim} = {id}; INSERT INTO done VALUES ({id}); COMMIT")).await;
        }
    };
    join_all((0..WORKERS).map(work)).await;
    let counts = "SELECT count(*), min(id) FROM done JOIN jobs USING (id) WHERE worker IS NOT NULL";
    cluster.assert_everywhere(counts, &[&format!("{JOBS}|1")]).await;
}

async fn each_commit_is_heard_once(cluster: &Cluster) {
    let mut listener = Wire::log_in(&cluster.proxy()).await;
    listener.play(&Dialogue::default().query("LISTEN news")).await;
    let liar = (cluster.coordinator().await + 1) % 4;
    cluster.tamper(liar, "NOTIFY news, 'forged'").await;
    let notify = async |_| {
        let client = cluster.connect().await;
        for _ in 0..5 {
            rows(&client, "SELECT pg_notify('news', 'same')").await;
        }
    };
    join_all((0..WORKERS).map(notify)).await;
    let mut heard = listener.play(&Dialogue::default().query("NOTIFY news, 'last'")).await;
    if !heard.iter().any(|line| line.starts_with("A news\\x00last")) {
        heard.extend(listener.until(b"A").await);
    }
    let count = |payload: &str| {
        heard.iter().filter(|line| line.starts_with(&format!("A news\\x00{payload}"))).count()
    };
    assert_eq!(["same", "last", "forged"].map(count), [5 * WORKERS, 1, 0], "{heard:?}");
}

#[tokio::test]
async fn temporary_tables_and_databases_survive_what_they_can() {
    let mut cluster = Cluster::start().await;
    cluster.proxy().rows("CREATE DATABASE shop").await;
    let shop = cluster.proxy().named("shop");
    let (client, other) = (shop.connect().await, shop.connect().await);
    rows(&client, "CREATE TEMP TABLE cart (id serial); CREATE TABLE orders (id int)").await;
    fails(&other, "TABLE cart", "42P01").await;
    let error = fails(&client, "CREATE TABLE copied AS TABLE cart", "0A000").await;
    assert!(error.message().contains("temporary objects"), "{error:?}");
    fails(&client, "INSERT INTO cart VALUES (pg_backend_pid())", "0A000").await;

    // A replica that misses the vote must still end up with the session's rows.
    let coordinator = cluster.coordinator().await;
    let absent = (coordinator + 1) % 4;
    cluster.settle().await;
    cluster.signal_agent(absent, Signal::SIGSTOP);
    for _ in 0..3 {
        rows(&client, "INSERT INTO cart DEFAULT VALUES").await;
    }
    cluster.signal_agent(absent, Signal::SIGCONT);
    cluster.settle().await;
    cluster.kill_agent(coordinator).await;
    let order =
        "CREATE TABLE paid (id int); INSERT INTO paid TABLE cart; INSERT INTO orders TABLE cart";
    rows(&client, order).await;
    assert_eq!(value(&client, "SELECT sum(id) FROM cart").await, "6");
    cluster.proxy().rows("CREATE DATABASE doomed").await;
    cluster.proxy().named("doomed").rows("CREATE TABLE t AS SELECT 1").await;
    cluster.proxy().rows("DROP DATABASE doomed").await;

    // Now no replica has the session, and one has not seen what it did.
    cluster.kill_everything();
    cluster.resume().await;
    let (postgres, shop) = (cluster.connect().await, cluster.proxy().named("shop").connect().await);
    assert_eq!(value(&shop, "SELECT sum(id) FROM paid JOIN orders USING (id)").await, "6");
    cluster.assert_identical().await;
    cluster.assert_everywhere("SELECT 1 FROM pg_database WHERE datname = 'doomed'", &[]).await;

    fails(&postgres, "DROP DATABASE shop", "55006").await;
    rows(&shop, "BEGIN; DELETE FROM orders").await;
    // Its owner may not end a superuser's connection, which only some replicas have.
    let drop = "CREATE ROLE owner; ALTER DATABASE shop OWNER TO owner; SET ROLE owner";
    rows(&postgres, drop).await;
    rows(&postgres, "DROP DATABASE shop WITH (FORCE)").await;
    assert!(try_rows(&shop, "COMMIT").await.is_err());
    let gone = async || cluster.proxy().named("shop").try_connect().await.is_err();
    wait_until("the database is gone", gone).await;
    cluster.assert_identical().await;
    assert_eq!(cluster.suspects().await, [0; 0]);
}
