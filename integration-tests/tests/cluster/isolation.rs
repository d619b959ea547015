//! Transactions that meet one another, and transactions that outlive a replica.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use nix::sys::signal::Signal;
use pgbft_integration_tests::{
    Cluster, Database, Plain, Setup, fails, rows, try_rows, value, wait_until,
};
use tokio::task::JoinSet;
use tokio_postgres::Client;

const BALANCES: &str = "SELECT balance FROM accounts ORDER BY id";
const CLIENTS: usize = 8;

fn add(id: u32, amount: i32) -> String {
    format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {id} RETURNING balance")
}

/// Two clients, and two accounts of 100.
async fn two_clients(database: &Database) -> (Client, Client) {
    let (a, b) = (database.connect().await, database.connect().await);
    let fresh = "CREATE TABLE IF NOT EXISTS accounts (id int PRIMARY KEY, balance int);
        DELETE FROM accounts; INSERT INTO accounts VALUES (1, 100), (2, 100)";
    rows(&a, fresh).await;
    (a, b)
}

/// The same checks pass on plain PostgreSQL, which shows that they ask for what it gives.
#[tokio::test]
async fn each_level_isolates_as_postgres_does() {
    let cluster = Cluster::start().await;
    let plain = Plain::start().await;
    let coordinator = cluster.direct(cluster.coordinator().await);
    for (database, locks) in [(plain.database(), plain.database()), (cluster.proxy(), coordinator)]
    {
        a_writer_waits_for_a_row_lock_and_then_sees_the_commit(&database, &locks).await;
        a_deadlock_fails_one_side(&database, &locks).await;
        repeatable_read_keeps_its_snapshot(&database).await;
        the_first_committer_wins(&database, &locks).await;
        timeouts_end_a_wait(&database).await;
        a_snapshot_is_taken_after_a_table_lock(&database, &locks).await;
    }
    cluster.assert_identical().await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

/// Runs `blocked` on `b`, and `release` on `a` once `b` waits for a lock on the server `locks`.
async fn behind_a_lock(
    locks: &Database,
    (b, blocked): (&Client, &str),
    (a, release): (&Client, &str),
) -> Result<Vec<String>, String> {
    let release = async {
        locks.wait_for_waiters("Lock", 1).await;
        rows(a, release).await;
    };
    tokio::join!(try_rows(b, blocked), release).0.map_err(|error| error.code().code().to_owned())
}

async fn a_writer_waits_for_a_row_lock_and_then_sees_the_commit(
    database: &Database,
    locks: &Database,
) {
    let (a, b) = two_clients(database).await;
    rows(&a, &format!("BEGIN; {}", add(1, 10))).await;
    rows(&b, "BEGIN").await;
    assert_eq!(rows(&b, BALANCES).await, ["100", "100"]);
    assert_eq!(behind_a_lock(locks, (&b, &add(1, 1)), (&a, "COMMIT")).await.unwrap(), ["111"]);

    let lock = "SELECT balance FROM accounts WHERE id = 1 FOR UPDATE";
    fails(&a, &format!("{lock} NOWAIT"), "55P03").await;
    assert_eq!(behind_a_lock(locks, (&a, lock), (&b, "COMMIT")).await.unwrap(), ["111"]);

    rows(&a, &format!("BEGIN; {}", add(1, 1000))).await;
    assert_eq!(behind_a_lock(locks, (&b, &add(1, 1)), (&a, "ROLLBACK")).await.unwrap(), ["112"]);

    let insert = "INSERT INTO accounts VALUES (3, 0)";
    rows(&a, &format!("BEGIN; {insert}")).await;
    assert_eq!(behind_a_lock(locks, (&b, insert), (&a, "COMMIT")).await.unwrap_err(), "23505");

    // Each statement of a block sees what has committed before it.
    assert_eq!(rows(&a, &format!("BEGIN; {BALANCES}")).await, ["112", "100", "0"]);
    rows(&b, &add(2, 1)).await;
    assert_eq!(rows(&a, &format!("{BALANCES}; COMMIT")).await, ["112", "101", "0"]);
}

async fn a_deadlock_fails_one_side(database: &Database, locks: &Database) {
    let (a, b) = two_clients(database).await;
    rows(&a, &format!("BEGIN; {}", add(1, 1))).await;
    rows(&b, &format!("BEGIN; {}", add(2, 10))).await;
    let (first, second) = (add(2, 1), add(1, 10));
    let second = async {
        locks.wait_for_waiters("Lock", 1).await;
        try_rows(&b, &second).await
    };
    let (error, balance) = match tokio::join!(try_rows(&a, &first), second) {
        (Ok(_), Err(error)) => (error, "101"),
        (Err(error), Ok(_)) => (error, "110"),
        both => panic!("{both:?}"),
    };
    assert_eq!(error.code().code(), "40P01");
    tokio::join!(rows(&a, "COMMIT"), rows(&b, "COMMIT"));
    assert_eq!(rows(&a, BALANCES).await, [balance; 2]);
}

async fn repeatable_read_keeps_its_snapshot(database: &Database) {
    let (a, b) = two_clients(database).await;
    rows(&a, "BEGIN ISOLATION LEVEL REPEATABLE READ").await;
    // The snapshot is taken by the first query, and not by BEGIN.
    rows(&b, &add(1, 1)).await;
    assert_eq!(rows(&a, BALANCES).await, ["101", "100"]);
    rows(&b, &format!("{}; INSERT INTO accounts VALUES (3, 0)", add(1, 1))).await;
    assert_eq!(rows(&a, BALANCES).await, ["101", "100"]);
    rows(&a, "UPDATE accounts SET balance = (SELECT sum(balance) FROM accounts) WHERE id = 2")
        .await;
    rows(&b, &add(1, 1)).await;
    assert_eq!(rows(&a, BALANCES).await, ["101", "201"]);
    rows(&a, "COMMIT").await;
    assert_eq!(rows(&a, BALANCES).await, ["103", "201", "0"]);
}

async fn the_first_committer_wins(database: &Database, locks: &Database) {
    for level in ["REPEATABLE READ", "SERIALIZABLE"] {
        let (a, b) = two_clients(database).await;
        let begin = format!("BEGIN ISOLATION LEVEL {level}; {BALANCES}");
        rows(&a, &begin).await;
        rows(&b, &add(1, 1)).await;
        fails(&a, &add(1, 10), "40001").await;

        rows(&a, &format!("ROLLBACK; {begin}; {}", add(2, 1))).await;
        rows(&b, &begin).await;
        let late = behind_a_lock(locks, (&b, &add(2, 10)), (&a, "COMMIT")).await;
        assert_eq!(late.unwrap_err(), "40001");
        assert_eq!(rows(&b, &format!("ROLLBACK; {BALANCES}")).await, ["101", "101"]);
    }
}

async fn timeouts_end_a_wait(database: &Database) {
    let (a, b) = two_clients(database).await;
    rows(&a, &format!("BEGIN; {}", add(1, 1))).await;
    for (setting, code) in [("lock_timeout", "55P03"), ("statement_timeout", "57014")] {
        fails(&b, &format!("BEGIN; SET LOCAL {setting} = 500; {}", add(1, 10)), code).await;
        rows(&b, "ROLLBACK").await;
    }
    assert_eq!(rows(&a, &format!("COMMIT; {BALANCES}")).await, ["101", "100"]);
}

async fn a_snapshot_is_taken_after_a_table_lock(database: &Database, locks: &Database) {
    for level in ["REPEATABLE READ", "SERIALIZABLE"] {
        let (a, b) = two_clients(database).await;
        rows(&a, &format!("BEGIN; {}", add(1, 1))).await;
        let lock = format!("BEGIN ISOLATION LEVEL {level}; LOCK accounts IN EXCLUSIVE MODE");
        behind_a_lock(locks, (&b, &lock), (&a, "COMMIT")).await.unwrap();
        fails(&a, "BEGIN; LOCK accounts NOWAIT", "55P03").await;
        assert_eq!(value(&b, &format!("{}; COMMIT", add(1, 10))).await, "111");
    }
}

#[tokio::test]
async fn concurrent_writers_all_succeed() {
    let cluster = Cluster::start().await;
    inserters_share_batches_and_one_sequence(&cluster).await;
    a_sum_is_stored_though_its_rows_keep_changing(&cluster).await;
    cluster.assert_identical().await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

/// A server frees the locks of a transaction that times out while it waits for the log.
#[tokio::test]
async fn no_update_is_lost_when_held_transactions_time_out() {
    let cluster = Cluster::start().await;
    two_clients(&cluster.proxy()).await;
    let mut writers = JoinSet::new();
    for _ in 0..4 {
        let client = cluster.connect().await;
        writers.spawn(async move {
            let impatient =
                format!("SET LOCAL idle_in_transaction_session_timeout = 15; {}", add(1, 1));
            let mut committed = 0;
            for _ in 0..8 {
                committed += usize::from(try_rows(&client, &impatient).await.is_ok());
            }
            committed
        });
    }
    let balance = 100 + writers.join_all().await.iter().sum::<usize>();
    cluster.assert_everywhere(BALANCES, &[&balance.to_string(), "100"]).await;
}

async fn inserters_share_batches_and_one_sequence(cluster: &Cluster) {
    const EACH: usize = 20;
    cluster.proxy().rows("CREATE TABLE tickets (id serial PRIMARY KEY, owner text)").await;
    let (before, mut inserters) = (cluster.settle().await, JoinSet::new());
    for number in 0..CLIENTS {
        let client = cluster.connect().await;
        inserters.spawn(async move {
            let mut told = Vec::new();
            for turn in 0..EACH {
                let insert = format!("INSERT INTO tickets (owner) VALUES ('{number}.{turn}')");
                if turn % 5 == 0 {
                    rows(&client, &format!("BEGIN; {insert}; ROLLBACK")).await;
                }
                told.push(value(&client, &format!("{insert} RETURNING id, owner")).await);
            }
            told
        });
    }
    let told = inserters.join_all().await.concat();
    let mut told: Vec<&str> = told.iter().map(String::as_str).collect();
    told.sort_by_key(|row| row.split('|').next().unwrap().parse::<u32>().unwrap());
    cluster.assert_everywhere("SELECT * FROM tickets ORDER BY id", &told).await;
    let batches = cluster.settle().await - before;
    assert!(batches < (CLIENTS * EACH) as u64, "each of {batches} commits had its own batch");
}

async fn a_sum_is_stored_though_its_rows_keep_changing(cluster: &Cluster) {
    let client = cluster.connect().await;
    let schema = "CREATE TABLE accounts AS SELECT id, 0 AS balance FROM generate_series(0, 3) id;
        CREATE TABLE totals (total int8)";
    rows(&client, schema).await;
    let (done, mut writers) = (Arc::new(AtomicBool::new(false)), JoinSet::new());
    for id in 0..4 {
        let (writer, done) = (cluster.connect().await, done.clone());
        writers.spawn(async move {
            let mut commits = 0_u64;
            while !done.load(Ordering::Relaxed) {
                commits += 1;
                assert_eq!(value(&writer, &add(id, 1)).await, commits.to_string());
            }
            commits
        });
    }
    let mut totals = Vec::<u64>::new();
    // It goes on until the writers have been seen to come between twenty of the sums.
    while totals.iter().collect::<BTreeSet<_>>().len() < 20 {
        let insert = "INSERT INTO totals SELECT sum(balance) FROM accounts RETURNING total";
        totals.push(value(&client, insert).await.parse().unwrap());
        assert!(writers.try_join_next().is_none(), "a writer failed");
    }
    // Nor does one starve that is slow, and meets the writers' locks.
    let slow = "UPDATE accounts SET balance = balance WHERE (SELECT pg_sleep(2.5)) IS NOT NULL
        RETURNING (SELECT sum(balance) FROM accounts)";
    assert_eq!(rows(&client, slow).await.len(), 4);
    done.store(true, Ordering::Relaxed);
    let commits: u64 = writers.join_all().await.into_iter().sum();
    assert!(totals.is_sorted(), "{totals:?}");
    let stored = "SELECT count(*), sum(total), (SELECT sum(balance) FROM accounts) FROM totals";
    let expected = format!("{}|{}|{commits}", totals.len(), totals.iter().sum::<u64>());
    assert_eq!(value(&client, stored).await, expected);
}

#[tokio::test]
async fn physical_row_order_shows_in_no_answer_and_blames_nobody() {
    let cluster = Cluster::start().await;
    let client = cluster.connect().await;
    let schema = "CREATE TABLE items AS SELECT id, id % 2 AS kind FROM generate_series(1, 40) id;
        CREATE TABLE picked (id int)";
    rows(&client, schema).await;
    // First the coordinator alone differs, as a liar would. Then all do.
    let coordinator = cluster.coordinator().await;
    for moved in [vec![coordinator], vec![0, 1, 2, 3]] {
        for &replica in &moved {
            let to_the_end = format!("UPDATE items SET id = id WHERE id <= {}", 6 * (replica + 1));
            cluster.tamper(replica, &to_the_end).await;
        }
        let mut orders = BTreeSet::new();
        for replica in 0..4 {
            orders.insert(cluster.direct(replica).rows("SELECT id FROM items LIMIT 5").await);
        }
        assert_eq!(orders.len(), moved.len().max(2));

        read_in_any_order(&client).await;
        rows(&client, "BEGIN; INSERT INTO picked VALUES (0)").await;
        read_in_any_order(&client).await;
        rows(&client, "COMMIT").await;

        let copied = rows(&client, "INSERT INTO picked SELECT id FROM items RETURNING id").await;
        assert_eq!(copied.len(), 40);
        // No rewrite reaches these. Each either works, or is refused.
        for sql in [
            "INSERT INTO picked SELECT id FROM items LIMIT 3",
            "INSERT INTO picked SELECT (array_agg(id))[1] FROM items",
            "SELECT string_agg(id::text, ',') FROM items",
        ] {
            if let Err(error) = try_rows(&client, sql).await {
                assert!(["0A000", "40001"].contains(&error.code().code()), "{sql}: {error:?}");
            }
        }
        cluster.settle().await;
        assert_eq!(cluster.states().await, ["healthy"; 4]);
    }
    cluster.assert_identical().await;
}

async fn read_in_any_order(client: &Client) {
    for (clauses, count) in [
        ("", 40),
        ("LIMIT 5", 5),
        ("OFFSET 37", 3),
        ("ORDER BY kind", 40),
        ("ORDER BY kind LIMIT 22", 22),
        ("ORDER BY kind FETCH FIRST 3 ROWS ONLY", 3),
    ] {
        let items = rows(client, &format!("SELECT kind, id FROM items {clauses}")).await;
        assert_eq!(items.iter().collect::<BTreeSet<_>>().len(), count, "{clauses}");
        if clauses.starts_with("ORDER") {
            let right = |(at, item): (usize, &String)| item.starts_with(["0|", "1|"][at / 20]);
            assert!(items.iter().enumerate().all(right), "{clauses}: {items:?}");
        }
    }
}

#[tokio::test]
async fn an_open_transaction_outlives_its_coordinator_which_then_catches_up() {
    let log_filter = Some("info,pgbft_proxy=debug,pgbft_agent=debug");
    let mut cluster = Cluster::start_with(Setup { log_filter, ..Setup::default() }).await;
    let (a, b) = two_clients(&cluster.proxy()).await;
    one_id_follows_a_transaction_through_every_log(&cluster).await;

    let stopped = cluster.coordinator().await;
    assert_eq!(value(&a, &format!("BEGIN; SAVEPOINT s; {}", add(1, 1))).await, "101");
    assert_eq!(value(&b, &format!("BEGIN; {}", add(2, 1))).await, "101");
    cluster.signal_agent(stopped, Signal::SIGSTOP);
    assert_eq!(value(&a, &add(1, 1)).await, "102");
    rows(&a, &format!("ROLLBACK TO s; {}; COMMIT", add(1, 5))).await;
    rows(&b, "COMMIT").await;
    assert_ne!(cluster.coordinator().await, stopped);
    cluster.signal_agent(stopped, Signal::SIGCONT);
    cluster.assert_everywhere(BALANCES, &["105", "101"]).await;

    let killed = cluster.coordinator().await;
    assert_eq!(value(&a, &format!("BEGIN; {}", add(1, 1))).await, "106");
    assert_eq!(value(&b, &format!("BEGIN; {}", add(2, 1))).await, "102");
    cluster.kill_agent(killed).await;
    rows(&a, &format!("{}; COMMIT", add(2, 10))).await;
    // Its lock went with the coordinator, and what it was told is no longer so.
    fails(&b, "COMMIT", "40001").await;
    cluster.assert_everywhere(BALANCES, &["106", "111"]).await;

    let while_away = [
        "CREATE TABLE events (id serial PRIMARY KEY, at timestamptz DEFAULT now(), draw float8,
            account int REFERENCES accounts ON DELETE CASCADE)",
        "INSERT INTO events (draw, account) SELECT random(), n % 2 + 1 FROM generate_series(1, 3000) n",
        "CREATE TABLE keyless AS SELECT account, E'tab\\t\\\\ é' AS note FROM events",
        "DELETE FROM keyless WHERE account = 1",
        "ALTER TABLE events ADD seen timestamptz DEFAULT now(), ALTER draw TYPE numeric",
        "CREATE ROLE auditor; GRANT SELECT ON events TO auditor",
        "UPDATE events SET id = -id WHERE id < 10",
        "DELETE FROM accounts WHERE id = 2",
        "TRUNCATE keyless; INSERT INTO keyless VALUES (1, NULL), (1, NULL)",
    ];
    for sql in while_away {
        rows(&a, sql).await;
    }
    let without = cluster.assert_identical().await;
    cluster.restart().await;
    assert_eq!(cluster.assert_identical().await.differences(&without), [""; 0]);
    let log = cluster.log(&format!("agent-{killed}"));
    assert!(log.contains("applying row images") && log.contains("schema change again"));

    // With another replica gone, no commit can do without the one that caught up.
    cluster.kill_agent((killed + 1) % 4).await;
    let id = cluster.proxy().value("INSERT INTO events (account) VALUES (1) RETURNING id").await;
    assert!(id.parse::<u32>().unwrap() > 3000, "{id} was drawn before");
    cluster.assert_identical().await;
    assert_eq!(cluster.suspects().await, [0; 0]);
}

/// Follows the latest commit.
async fn one_id_follows_a_transaction_through_every_log(cluster: &Cluster) {
    let log = cluster.log("proxy");
    let line = log.lines().rfind(|line| line.contains("Committed")).unwrap();
    let id = line.split_whitespace().find(|word| word.starts_with("transaction=")).unwrap();
    for replica in 0..4 {
        let name = format!("agent-{replica}");
        let names_it = async || cluster.log(&name).split([' ', '{', '}', '\n']).any(|w| w == id);
        wait_until(&format!("{name} logs {id}"), names_it).await;
    }
}

/// Row images leave rows in another physical order, and a rewrite draws its values in that order.
#[tokio::test]
async fn a_replica_that_was_away_follows_a_rewrite_that_draws_random_values() {
    let mut cluster = Cluster::start().await;
    let client = cluster.connect().await;
    rows(&client, "CREATE TABLE events (id int PRIMARY KEY)").await;
    cluster.kill_agent(3).await;
    rows(&client, "INSERT INTO events SELECT generate_series(1, 100)").await;
    let rewrite = "ALTER TABLE events ADD token uuid DEFAULT gen_random_uuid()";
    if let Err(error) = try_rows(&client, rewrite).await {
        assert_eq!(error.code().code(), "0A000", "{error:?}");
    }
    cluster.restart().await;
    cluster.assert_identical().await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}
