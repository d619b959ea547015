//! What each isolation level allows, across two proxies, and how long a transaction may idle.

mod anomalies;

use std::num::NonZeroU32;

use futures::future::join_all;
use nix::sys::signal::Signal;
use pgbft_integration_tests::{
    Cluster, Database, Dialogue, Plain, Proxy, Wire, rows, try_rows, value, wait_until,
};

const SLOTS: usize = 8;

#[tokio::test]
async fn levels_mean_what_they_mean_in_postgres_or_more() {
    let (mut cluster, plain) = (Cluster::start().await, Plain::start().await);
    let second = Proxy::start(&cluster, &[]).await;
    anomalies::are_as_the_manual_says(&cluster, &second.database, &plain.database()).await;
    assert_eq!(chosen_levels(&cluster.proxy()).await, chosen_levels(&plain.database()).await);
    assert_eq!(idle_endings(&cluster.proxy()).await, idle_endings(&plain.database()).await);

    let schema = "CREATE TABLE slots AS SELECT id, 0 AS n FROM generate_series(0, 15) id";
    cluster.proxy().rows(schema).await;
    serializable_writers_share_batches(&cluster).await;
    one_of_each_skewed_pair_commits(&cluster).await;
    a_commit_is_seen_at_once_through_the_other_proxy(&cluster, &second.database).await;

    drop(second);
    cluster.stop().await;
    let mut file = cluster.cluster_file();
    file.idle_transaction_seconds_max = NonZeroU32::new(3).unwrap();
    std::fs::write(cluster.directory().join("cluster.toml"), file.to_toml().unwrap()).unwrap();
    cluster.resume().await;
    tokio::join!(idle_transactions_let_go(&cluster), a_busy_one_keeps_its_snapshot(&cluster));
    cluster.assert_identical().await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

/// The modes after each way of choosing them, and whether the snapshot then holds.
async fn chosen_levels(database: &Database) -> Vec<String> {
    let setup = "CREATE TABLE counter AS SELECT 0 AS n; GRANT ALL ON counter TO PUBLIC;
        CREATE ROLE careful LOGIN; ALTER ROLE careful SET default_transaction_isolation = serializable";
    let (other, mut transcript) = (database.connect().await, Vec::new());
    rows(&other, setup).await;
    let mut optioned = database.clone();
    optioned.config.options(r"-c default_transaction_isolation=repeatable\ read");
    let ways = [
        "BEGIN",
        "BEGIN ISOLATION LEVEL READ UNCOMMITTED",
        "START TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ ONLY, DEFERRABLE",
        "BEGIN READ ONLY; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE",
        "BEGIN; SET transaction_isolation = 'serializable'; SET LOCAL transaction_read_only = on",
        "BEGIN; SELECT; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
        "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; TABLE counter; COMMIT AND CHAIN",
        "BEGIN ISOLATION LEVEL SERIALIZABLE; DELETE FROM counter; ROLLBACK AND CHAIN",
        "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY;
            COMMIT; BEGIN",
        "SET default_transaction_isolation = serializable; COMMIT; BEGIN NOT DEFERRABLE",
    ];
    let logins = [(database.clone().as_role("careful"), "BEGIN"), (optioned, "BEGIN")];
    for (database, way) in ways.map(|way| (database.clone(), way)).into_iter().chain(logins) {
        let client = database.connect().await;
        for sql in [
            way,
            "SHOW transaction_isolation; SHOW transaction_read_only; SHOW transaction_deferrable",
            "TABLE counter",
            "TABLE counter",
            "UPDATE counter SET n = n",
            "ROLLBACK",
        ] {
            let answer = try_rows(&client, sql).await.map_err(|error| error.code().clone());
            transcript.push(format!("{way}: {answer:?}"));
            if sql == "TABLE counter" {
                rows(&other, "UPDATE counter SET n = n + 1").await;
            }
        }
    }
    transcript
}

async fn idle_endings(database: &Database) -> Vec<String> {
    let mut endings = Vec::new();
    for sql in
        ["BEGIN; SET idle_in_transaction_session_timeout = '1s'", "SET idle_session_timeout = 300"]
    {
        endings.push(ending(database, sql).await);
    }
    endings
}

/// The SQLSTATE with which a session is ended that idles after `sql`.
async fn ending(database: &Database, sql: &str) -> String {
    let mut wire = Wire::log_in(database).await;
    wire.play(&Dialogue::default().send_query(sql).until(b"Z")).await;
    let error = pgbft_frames::Report::parse(&wire.next().await.unwrap());
    assert!(wire.next().await.is_none());
    String::from_utf8_lossy(error.code()).into()
}

async fn serializable_writers_share_batches(cluster: &Cluster) {
    const EACH: usize = 6;
    let before = cluster.settle().await;
    let write = async |id: usize| {
        let client = cluster.connect().await;
        for turn in 0..EACH {
            let read =
                format!("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT n FROM slots WHERE id = {id}");
            assert_eq!(value(&client, &read).await, turn.to_string());
            // Half have savepoints, and so are replayed with more care.
            let undone =
                ["", "SAVEPOINT s; DELETE FROM slots WHERE false; ROLLBACK TO s;"][turn % 2];
            rows(&client, &format!("{undone} UPDATE slots SET n = {turn} + 1 WHERE id = {id}"))
                .await;
            rows(&client, "COMMIT").await;
        }
    };
    join_all((0..SLOTS).map(write)).await;
    let batches = cluster.settle().await - before;
    assert!(batches < (SLOTS * EACH) as u64, "each of {batches} commits had its own batch");
}

/// So many commit at once that most pairs meet in one batch, where neither has seen the other.
async fn one_of_each_skewed_pair_commits(cluster: &Cluster) {
    cluster.proxy().rows("UPDATE slots SET n = 1").await;
    let open = async |id: usize| {
        let client = cluster.connect().await;
        let sql = format!(
            "BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE slots SET n = 0 WHERE id = {id};
             SELECT n FROM slots WHERE id = {id} # 1"
        );
        assert_eq!(value(&client, &sql).await, "1");
        client
    };
    let clients = join_all((0..2 * SLOTS).map(open)).await;
    let commits = join_all(clients.iter().map(|client| try_rows(client, "COMMIT"))).await;
    for pair in commits.chunks(2) {
        let errors = pair.iter().filter_map(|commit| commit.as_ref().err());
        assert_eq!(errors.map(|error| error.code().code()).collect::<Vec<_>>(), ["40001"]);
    }
    cluster.assert_everywhere("SELECT DISTINCT sum(n) FROM slots GROUP BY id / 2", &["1"]).await;
}

async fn a_commit_is_seen_at_once_through_the_other_proxy(cluster: &Cluster, second: &Database) {
    let (writer, reader) = (second.connect().await, cluster.connect().await);
    for setting in ["off", "on"] {
        rows(&reader, &format!("SET pgbft.ordered_reads = {setting}")).await;
        let ordered = cluster.metric("pgbft_ordered_reads_total").await;
        for _ in 0..10 {
            let written =
                value(&writer, "UPDATE slots SET n = n + 1 WHERE id = 0 RETURNING n").await;
            assert_eq!(value(&reader, "SELECT n FROM slots WHERE id = 0").await, written);
        }
        let ordered = cluster.metric("pgbft_ordered_reads_total").await - ordered;
        assert!(setting == "off" || ordered >= 10.0, "{ordered}");
    }
}

async fn idle_transactions_let_go(cluster: &Cluster) {
    let hold =
        |id| format!("BEGIN ISOLATION LEVEL REPEATABLE READ; DELETE FROM slots WHERE id = {id}");
    let abandoning = Proxy::start(cluster, &[]).await;
    let client = abandoning.database.connect().await;
    rows(&client, &hold(1)).await;
    abandoning.signal(Signal::SIGSTOP);
    assert_eq!(ending(&cluster.proxy(), &hold(2)).await, "25P03");

    let freed = "UPDATE slots SET n = 7 WHERE id IN (1, 2) RETURNING n";
    assert_eq!(cluster.proxy().rows(freed).await, ["7", "7"]);
    let open = "SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction'";
    for replica in cluster.live() {
        let free = async || cluster.direct(replica).value(open).await == "0";
        wait_until("no snapshot is kept", free).await;
    }
}

async fn a_busy_one_keeps_its_snapshot(cluster: &Cluster) {
    let read = "SELECT n FROM slots WHERE id = 0";
    let busy = format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; {read}; SELECT FROM pg_sleep(5); {read}; END"
    );
    let seen = cluster.proxy().rows(&busy).await;
    assert_eq!(seen.first(), seen.last());
}
