//! What PostgreSQL 16 to 18 have added to sessions, against a plain server of version 18.

use futures::future::join_all;
use nix::sys::signal::Signal;
use pgbft::postgres::{Installation, PlainServer};
use pgbft_integration_tests::{
    Cluster, Database, Dialogue, Setup, Wire, fails, newer_postgres, rows, startup_packet, value,
    wait_until,
};

use super::{PROTOCOL_3, difference, startup};

const ROLES: &str = "CREATE TABLE t (n int); GRANT ALL ON t TO PUBLIC;
    CREATE ROLE hasty LOGIN; ALTER ROLE hasty SET transaction_timeout = '4.5s';
    CREATE ROLE calm LOGIN; ALTER ROLE calm SET transaction_timeout = '1h';
    ALTER ROLE calm IN DATABASE postgres SET transaction_timeout = '0x36EE800';
    ALTER ROLE calm SET scram_iterations = 7;
    CREATE ROLE brief LOGIN SUPERUSER;
    CREATE FUNCTION slow() RETURNS void SET transaction_timeout = 100
        BEGIN ATOMIC INSERT INTO t VALUES (-1); SELECT pg_sleep(1000); END";
const SHOW: &str = "SHOW transaction_timeout";
const CURRENT: &str = "SELECT current_setting('transaction_timeout')";
const WRITE: &str = "INSERT INTO t VALUES (-1)";
const SLEEP: &str = "SELECT pg_sleep(1000)";

#[tokio::test]
async fn sessions_on_postgres_18_are_as_on_a_plain_server() {
    let bin = newer_postgres();
    let installation = Installation::find(Some(&bin), None).unwrap();
    let option = format!("--pg-bin={}", bin.display());
    let (cluster, plain) = tokio::join!(
        Cluster::start_with(Setup::with(&[&option])),
        PlainServer::start(&installation, &[("fsync", "off")])
    );
    let plain = plain.unwrap();
    let servers = [cluster.proxy(), Database::at(&plain.url())];
    for server in &servers {
        server.rows(ROLES).await;
        server.rows("CREATE DATABASE timed").await;
        server.rows("ALTER DATABASE timed SET transaction_timeout = 4500").await;
    }
    let epoch = cluster.status().await.epoch;
    startup::packets_are_taken_alike(&servers).await;
    scram_iterations_count(&servers).await;
    the_timeout_shows(&servers).await;
    the_timeout_ends_sessions(&servers).await;
    cluster.assert_everywhere("SELECT count(*) FROM t WHERE n < 0", &["0"]).await;
    assert_eq!(cluster.status().await.epoch, epoch);
    the_clusters_own_waiting_does_not_count(&cluster).await;
    cluster.assert_identical().await;
}

async fn scram_iterations_count(servers: &[Database; 2]) {
    let counts = "SELECT split_part(rolpassword, ':', 1) FROM pg_authid
        WHERE rolname IN ('a', 'b', 'c', 'calm', 'd') ORDER BY rolname";
    for server in servers {
        let client = server.connect().await;
        let early = client.prepare("CREATE ROLE c PASSWORD 'secret'").await.unwrap();
        let set = "SET scram_iterations = 5; CREATE ROLE a PASSWORD 'secret';
            SET LOCAL scram_iterations = 6; DO $$BEGIN CREATE ROLE b PASSWORD 'secret'; END$$";
        rows(&client, set).await;
        client.execute(&early, &[]).await.unwrap();
        server.clone().as_role("calm").rows("ALTER ROLE calm PASSWORD 'secret'").await;
        let mut with_option = server.clone();
        with_option.config.options("-c scram_iterations=8");
        with_option.rows("CREATE ROLE d PASSWORD 'secret'").await;
        let expected = [5, 6, 5, 7, 8].map(|count| format!("SCRAM-SHA-256${count}"));
        assert_eq!(rows(&client, counts).await, expected);
    }
    let endless = "SET scram_iterations = 2000000000; CREATE ROLE e PASSWORD 'secret'";
    fails(&servers[0].connect().await, endless, "54000").await;
}

type Options<'a> = &'a [(&'a str, &'a str)];

/// With `ends`, also what the server then says unasked, up to the end of the connection.
async fn transcript(
    server: &Database,
    options: Options<'_>,
    dialogue: &Dialogue,
    ends: bool,
) -> Vec<String> {
    let mut wire = Wire::dial(server).await;
    let options = [&[("user", "postgres"), ("database", "postgres")], options].concat();
    wire.send(&startup_packet(PROTOCOL_3, &options)).await;
    assert_eq!(wire.until(b"Z").await.last().unwrap(), "Z I", "{options:?}");
    let mut lines = wire.play(dialogue).await;
    if ends {
        lines.extend(wire.until(b"").await);
        // PostgreSQL has already described the rows that it will not send, and says where it was.
        lines.retain(|line| !line.starts_with('T'));
        lines.iter_mut().for_each(|line| line.truncate(line.find("; W=").unwrap_or(line.len())));
        assert!(lines[lines.len() - 2].contains("C=25P04"), "{options:?}: {lines:?}");
    }
    lines
}

async fn assert_alike(
    servers: &[Database; 2],
    options: Options<'_>,
    dialogue: Dialogue,
    ends: bool,
) {
    let both = servers.iter().map(|server| transcript(server, options, &dialogue, ends));
    let transcripts = join_all(both).await;
    if let Some(found) = difference(&transcripts[0], &transcripts[1]) {
        panic!("{options:?}\n{found}");
    }
}

async fn the_timeout_shows(servers: &[Database; 2]) {
    let calm = ("user", "calm");
    let logins: [Options; 9] = [
        &[],
        &[calm],
        &[calm, ("database", "timed")],
        &[calm, ("Transaction_Timeout", "0")],
        &[("transaction_timeout", " 1.505 h "), ("options", "-c transaction_timeout=2h")],
        &[calm, ("options", "--transaction-timeout=3h -ectransaction_timeout=10\\ min")],
        &[("options", "-c application_name=a\\ transaction_timeout=1")],
        &[("transaction_timeout", "01000000")],
        &[("transaction_timeout", "6e8us")],
    ];
    for options in logins {
        assert_alike(servers, options, Dialogue::default().queries(&[SHOW, CURRENT]), false).await;
    }
    #[rustfmt::skip]
    let changes = Dialogue::default().queries(&[
        "SET transaction_timeout = '5h'", SHOW, "SET transaction_timeout = 'soon'",
        "BEGIN", "INSERT INTO t VALUES (0)", CURRENT, "SAVEPOINT s", "RESET transaction_timeout", SHOW,
        "ROLLBACK TO s", SHOW, "SELECT set_config('transaction_timeout', '6h', true)", SHOW,
        "RESET ALL", CURRENT, "COMMIT", SHOW,
    ]);
    assert_alike(servers, &[calm], changes, false).await;
    // A timer keeps its deadline, and stops at 0 and when the transaction fails.
    #[rustfmt::skip]
    let survivors = Dialogue::default().queries(&[
        "BEGIN", "SET LOCAL transaction_timeout = 1", "INSERT INTO t VALUES (0)",
        "SELECT pg_sleep(0.1)", "COMMIT",
        "BEGIN", "SET LOCAL transaction_timeout = 0", "SET LOCAL transaction_timeout = '2s'",
        "SET LOCAL transaction_timeout = 0", "SELECT pg_sleep(2.1)", "COMMIT",
    ]);
    assert_alike(servers, &[calm], survivors, false).await;
}

async fn the_timeout_ends_sessions(servers: &[Database; 2]) {
    let (start, set) = (Dialogue::default, "SET transaction_timeout = '4500ms'");
    let hasty = ("user", "hasty");
    let cases: [(Options, Dialogue); 9] = [
        (&[], start().queries(&[set, "BEGIN"])),
        (&[], start().queries(&["BEGIN", WRITE, set])),
        (&[], start().queries(&["BEGIN", "SELECT set_config('transaction_timeout', '4s', true)"])),
        (&[], start().send_query("SELECT slow()")),
        (&[hasty], start().queries(&["BEGIN", "SELECT 1"])),
        (&[hasty], start().send_query("INSERT INTO t SELECT -1 FROM pg_sleep(1000)")),
        (&[], start().queries(&["BEGIN; SAVEPOINT s", "SELECT 1 / 0", "ROLLBACK TO s", set])),
        (&[("database", "timed")], start().send_query(SLEEP)),
        (&[("options", "-c transaction_timeout=4500")], start().query("BEGIN").send_query(SLEEP)),
    ];
    // A session with no transaction, or with one that has failed, outlasts all of those.
    let hasty = servers[0].clone().as_role("hasty");
    let (idle, failed) = (hasty.connect().await, hasty.connect().await);
    fails(&failed, "BEGIN; SAVEPOINT s; SELECT 1 / 0", "22012").await;
    let alike = cases.map(|(options, dialogue)| assert_alike(servers, options, dialogue, true));
    // PostgreSQL would notice only once more data came.
    let copy = start().send_query("COPY t FROM STDIN").until(b"G");
    tokio::join!(join_all(alike), transcript(&servers[0], &[("user", "hasty")], &copy, true));
    assert_eq!(value(&idle, "SELECT 1").await, "1");
    rows(&failed, "ROLLBACK").await;
}

async fn the_clusters_own_waiting_does_not_count(cluster: &Cluster) {
    // Each replica logs in anew for a database command.
    let brief = cluster.proxy().as_role("brief").connect().await;
    rows(&brief, "ALTER ROLE brief SET transaction_timeout = 1").await;
    rows(&brief, "CREATE DATABASE late").await;
    rows(&brief, "INSERT INTO t SELECT 1 FROM pg_sleep(0.1)").await;

    let coordinator = cluster.coordinator().await;
    let client = cluster.proxy().as_role("hasty").connect().await;
    rows(&client, "BEGIN; INSERT INTO t VALUES (2)").await;
    let stopped = [1, 2].map(|offset| (coordinator + offset) % 4);
    stopped.iter().for_each(|replica| cluster.signal_agent(*replica, Signal::SIGSTOP));
    let resume = async {
        let overdue = "SELECT count(*) FROM pg_stat_activity
            WHERE usename = 'hasty' AND xact_start < clock_timestamp() - interval '4.6s'";
        let server = cluster.direct(coordinator).connect().await;
        wait_until("the held transaction is overdue", async || {
            value(&server, overdue).await == "1"
        })
        .await;
        stopped.iter().for_each(|replica| cluster.signal_agent(*replica, Signal::SIGCONT));
    };
    tokio::join!(rows(&client, "COMMIT"), resume);
    cluster.assert_everywhere("SELECT n FROM t WHERE n > 0 ORDER BY n", &["1", "2"]).await;
}
