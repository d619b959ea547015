//! Bank transfers under random kills, pauses and tampering, one fault at a time.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::{Duration, Instant},
};

use futures::future::join_all;
use nix::sys::signal::Signal;
use pgbft_integration_tests::{Cluster, Database, Setup, try_rows, wait_until};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::sleep;

use super::{megabytes, variable};

const CLIENTS: u64 = 4;
const ACCOUNTS: u64 = 1000;
const THINKING_TIME: Duration = Duration::from_millis(100);
/// Its agent is never killed, so that a leak would show.
const WATCHED: usize = 3;

#[derive(Default)]
struct Books {
    next: Cell<u64>,
    acknowledged: RefCell<BTreeSet<u64>>,
    failed: RefCell<BTreeSet<u64>>,
    errors: RefCell<BTreeMap<String, u64>>,
    over: Cell<bool>,
}

async fn transfer(proxy: &Database, books: &Books, seed: u64) {
    let (client, mut random) = (proxy.connect().await, StdRng::seed_from_u64(seed));
    while !books.over.get() {
        let id = books.next.replace(books.next.get() + 1);
        let from = random.random_range(1..ACCOUNTS);
        let (to, amount) = (random.random_range(from + 1..=ACCOUNTS), random.random_range(-50..50));
        let debit =
            format!("BEGIN; UPDATE accounts SET balance = balance - ({amount}) WHERE id = {from}");
        let credit = format!(
            "UPDATE accounts SET balance = balance + ({amount}) WHERE id = {to};
             INSERT INTO transfers VALUES ({id}, {from}, {to}, {amount}); COMMIT"
        );
        let both =
            async { try_rows(&client, &debit).await.map(|_| try_rows(&client, &credit))?.await };
        let Err(error) = both.await else {
            books.acknowledged.borrow_mut().insert(id);
            sleep(THINKING_TIME).await;
            continue;
        };
        *books.errors.borrow_mut().entry(error.code().code().into()).or_default() += 1;
        if error.code().code() != "08007" {
            books.failed.borrow_mut().insert(id);
        }
        let _ = try_rows(&client, "ROLLBACK").await;
    }
}

async fn strike(cluster: &mut Cluster, random: &mut StdRng) -> &'static str {
    let (replica, kind) = (random.random_range(0..4), random.random_range(0..5));
    let lasting = Duration::from_millis(random.random_range(200..6000));
    let (agent, server) = (cluster.agent(replica), cluster.server(replica));
    let (name, victim, signal) = match kind {
        0 if replica != WATCHED => ("agent killed", agent, Signal::SIGKILL),
        0 | 1 => ("server killed", server, Signal::SIGKILL),
        2 => ("agent paused", agent, Signal::SIGSTOP),
        3 => ("server paused", server, Signal::SIGSTOP),
        _ => {
            let sql = format!(
                "SET session_replication_role = replica;
                 UPDATE accounts SET balance = balance + 1000 WHERE id = {};
                 DELETE FROM transfers WHERE id = (SELECT min(id) FROM transfers)",
                random.random_range(1..=ACCOUNTS)
            );
            let _ = cluster.direct(replica).connect().await.batch_execute(&sql).await;
            wait_until("the replica is found and mended", async || {
                cluster.audit().await["agree"] == true
            })
            .await;
            return "tampered";
        }
    };
    victim.signal(signal);
    sleep(lasting).await;
    if signal == Signal::SIGSTOP {
        victim.signal(Signal::SIGCONT);
    }
    cluster.revive(&[replica]).await;
    assert_eq!(cluster.fenced().await, [0; 0], "{name}: replica {replica}");
    name
}

fn bytes_in(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

#[tokio::test]
#[ignore = "takes half an hour"]
async fn soak() {
    let (minutes, seed) = (variable("PGBFT_SOAK_MINUTES", 30), variable("PGBFT_TEST_SEED", 1));
    let setup = Setup::with(&["--auto-repair", "--audit-interval=120", "--log-kept=4"]);
    let mut cluster = Cluster::start_with(setup).await;
    let (proxy, books) = (cluster.proxy(), Books::default());
    let schema = format!(
        "CREATE TABLE accounts (id int PRIMARY KEY, balance int);
         INSERT INTO accounts SELECT generate_series(1, {ACCOUNTS}), 0;
         CREATE TABLE transfers (id int PRIMARY KEY, payer int, payee int, amount int)"
    );
    proxy.rows(&schema).await;

    let (mut faults, mut samples) = (BTreeMap::<_, u64>::new(), Vec::new());
    let chaos = async {
        let (mut random, started) = (StdRng::seed_from_u64(seed), Instant::now());
        while started.elapsed().as_secs() < minutes * 60 {
            sleep(Duration::from_secs(random.random_range(2..10))).await;
            let stored = bytes_in(&cluster.replica_directory(WATCHED).join("agent"));
            let sample =
                [cluster.memory(None, "VmRSS"), cluster.memory(Some(WATCHED), "VmRSS"), stored];
            *faults.entry(strike(&mut cluster, &mut random).await).or_default() += 1;
            let (at, count) = (started.elapsed().as_secs(), books.acknowledged.borrow().len());
            println!(
                "{at:>5} s, {count} transfers; MB in proxy, agent, its files: {:?}",
                sample.map(megabytes)
            );
            samples.push(sample);
        }
        books.over.set(true);
    };
    tokio::join!(
        chaos,
        join_all((0..CLIENTS).map(|client| transfer(&proxy, &books, seed + client)))
    );

    let stored = proxy.rows("SELECT id FROM transfers").await;
    let stored: BTreeSet<u64> = stored.iter().map(|id| id.parse().unwrap()).collect();
    assert!(books.acknowledged.borrow().is_subset(&stored), "an acknowledged transfer is lost");
    assert!(books.failed.borrow().is_disjoint(&stored), "a failed transfer has committed");
    let unexplained = "SELECT count(*) FROM (SELECT id, sum(amount) FROM (
        SELECT id, -balance FROM accounts UNION ALL SELECT payee, amount FROM transfers
        UNION ALL SELECT payer, -amount FROM transfers) moves(id, amount) GROUP BY id) t WHERE sum <> 0";
    assert_eq!(proxy.value(unexplained).await, "0");
    assert_eq!(proxy.value("SELECT sum(balance) FROM accounts").await, "0");
    cluster.assert_identical().await;

    println!("{} transfers, errors {:?}, faults {faults:?}", stored.len(), books.errors.borrow());
    for (column, name) in ["proxy's memory", "agent's memory", "agent's files"].iter().enumerate() {
        let peak = |third: &[[u64; 3]]| third.iter().map(|it| megabytes(it[column])).max().unwrap();
        let peaks: Vec<_> = samples.chunks(samples.len().div_ceil(3)).map(peak).collect();
        println!("Peak MB of the {name} in each third: {peaks:?}");
        assert!(minutes < 30 || peaks[2] <= peaks[1] * 5 / 4, "the {name} does not level off");
    }
}
