//! Three replicas and two. `scripts/test-profiles` runs more of the other tests on them.

use std::{cell::Cell, fs};

use futures::future::join_all;
use nix::sys::signal::Signal;
use pgbft_integration_tests::{
    Cluster, Setup, Shape, fails,
    relay::{Fate, Message, Relay},
    rows, try_rows, value, wait_until,
};
use pgbft_protocol::{Inventory, Link, LogEntry, Reply, Surveyed, Ticket, TransactionId};
use serde_json::json;
use tokio_postgres::error::DbError;

use crate::history::{
    check::{Level, check},
    workload::{Fault, Workload},
};

const SCHEMA: &str = "CREATE TABLE accounts (id int PRIMARY KEY, balance int);
    INSERT INTO accounts SELECT id, 100 FROM generate_series(1, 2000) id";
const DISPUTED: &str = "XXB01";

pub async fn assert_serializable(cluster: &mut Cluster, fault: Fault) {
    let workload =
        Workload { level: Level::Serializable, fault, seed: fault as u64, transactions: 48 };
    let history = workload.run(cluster, &cluster.proxy()).await;
    assert_eq!(check(&history, workload.level), Ok(()), "{workload:?}");
}

/// With this many writers, a batch is proposed while the last is being committed, and a spare is
/// given batches of one. Sums pause them, and schema changes come between them.
async fn batches_that_follow_closely_lose_nothing(cluster: &Cluster) {
    const WRITERS: u64 = 12;
    let (client, done) = (cluster.connect().await, Cell::new(false));
    let schema = format!(
        "CREATE TABLE counts AS SELECT id, 0 AS n FROM generate_series(1, {WRITERS}) id;
        CREATE TABLE totals (total int8)"
    );
    rows(&client, &schema).await;
    let count = async |id| {
        let (writer, mut commits) = (cluster.connect().await, 0_u64);
        rows(&writer, "SET default_transaction_isolation = 'read committed'").await;
        while !done.get() {
            commits += 1;
            let add = format!("UPDATE counts SET n = n + 1 WHERE id = {id} RETURNING n");
            assert_eq!(value(&writer, &add).await, commits.to_string());
        }
        commits
    };
    let disturb = async {
        let mut totals = Vec::<u64>::new();
        while totals.last().is_none_or(|total| *total < 30 * WRITERS) || totals.len() < 4 {
            let insert = "INSERT INTO totals SELECT sum(n) FROM counts RETURNING total";
            totals.push(value(&client, insert).await.parse().unwrap());
            rows(&client, &format!("ALTER TABLE counts ADD extra{} int", totals.len())).await;
        }
        done.set(true);
        totals
    };
    let (commits, totals) = tokio::join!(join_all((1..=WRITERS).map(count)), disturb);
    assert!(totals.is_sorted(), "{totals:?}");
    let expected = format!("{}|{}", commits.iter().sum::<u64>(), totals.iter().sum::<u64>());
    let stored = "SELECT sum(n), (SELECT sum(total) FROM totals) FROM counts";
    cluster.assert_everywhere(stored, &[&expected]).await;
}

#[tokio::test]
async fn three_replicas_mask_a_lie_and_a_crash_and_are_mended() {
    let mut cluster = Shape::Omnipaxos.start().await;
    assert!(cluster.pgbft("status", &[]).await.success().contains("trusts the agents"));
    let client = cluster.connect().await;
    rows(&client, SCHEMA).await;
    cluster.tamper(0, "UPDATE accounts SET balance = 666 WHERE id < 3").await;
    let deposit = "UPDATE accounts SET balance = balance + 1 WHERE id = 1 RETURNING balance";
    assert_eq!(value(&client, deposit).await, "101");
    assert_eq!(value(&client, "SELECT balance FROM accounts WHERE id = 2").await, "100");
    assert_eq!(cluster.audit().await["replicas"][0]["result"], "differs");
    assert_eq!(cluster.fenced().await, [0]);
    cluster.repair(0).await;

    let lost = cluster.coordinator().await;
    assert_serializable(&mut cluster, Fault::Killed).await;
    cluster.revive(&[lost]).await;
    assert_eq!(value(&client, deposit).await, "102");
    cluster.kill_everything();
    cluster.resume().await;
    assert_eq!(cluster.proxy().value(deposit).await, "103");
    cluster.wait_until_serving().await;
    batches_that_follow_closely_lose_nothing(&cluster).await;
    cluster.assert_identical().await;
    cluster.assert_healthy().await;

    cluster.stop().await;
    let error = cluster.pgbft("dev", &["--port=0", "--profile=bft"]).await.failure();
    assert!(error.contains("has the profile omnipaxos, which cannot change to bft"), "{error}");
    let file = cluster.directory().join("cluster.toml");
    let text = fs::read_to_string(&file).unwrap().replace("\"omnipaxos\"", "\"Detect\"");
    let (third, proxy) = (text.find("# Replica 2").unwrap(), text.find("[[proxy]]").unwrap());
    fs::write(&file, [&text[..third], &text[proxy..]].concat()).unwrap();
    let mut agent = pgbft_integration_tests::pgbft();
    agent.args(["agent", "--pg-socket-dir=/nowhere", "--cluster"]).arg(&file);
    agent.arg("--dir").arg(cluster.replica_directory(0));
    let error = pgbft_integration_tests::run(agent, b"").await.failure();
    assert!(error.contains("profile omnipaxos, which cannot change to detect"), "{error}");
}

#[tokio::test]
async fn a_profile_refuses_the_wrong_number_of_replicas() {
    let cluster = Cluster::stopped(Setup::default()).await;
    for (profile, count, reason) in
        [("omnipaxos", "4", "2f+1"), ("detect", "3", "2 replicas"), ("bft", "3", "3f+1")]
    {
        let error =
            cluster.pgbft("dev", &["--profile", profile, "--replicas", count]).await.failure();
        assert!(error.contains(reason), "{error}");
    }
    assert!(!cluster.directory().exists());
}

async fn departing(cluster: &Cluster) -> serde_json::Value {
    let report = cluster.audit().await;
    json!([0, 1].map(|id| report["replicas"][id]["differences"][0]["departs_from_history"] == true))
}

#[tokio::test]
async fn two_replicas_refuse_what_they_disagree_on_and_the_history_tells_who_is_wrong() {
    let mut cluster = Shape::Detect.start().await;
    let relay = Relay::start(&mut cluster).await;
    let client = cluster.connect().await;
    assert_eq!(value(&client, "SHOW transaction_isolation").await, "serializable");
    rows(&client, &SCHEMA.replace("accounts", "old")).await;
    // The history must still add up after these.
    rows(
        &client,
        "ALTER TABLE old RENAME TO accounts; UPDATE accounts SET balance = 7 WHERE id = 9",
    )
    .await;
    rows(&client, "ALTER TABLE accounts ADD note text DEFAULT E'a\\tb'").await;
    rows(&client, "DELETE FROM accounts WHERE id = 10").await;
    let balance = "SELECT balance FROM accounts WHERE id = 1";
    for (liar, lie) in [
        (0, "UPDATE accounts SET balance = 666 WHERE id = 1"),
        (1, "DELETE FROM accounts WHERE id = 1"),
    ] {
        cluster.tamper(liar, lie).await;
        fails(&client, balance, DISPUTED).await;
        fails(&client, "UPDATE accounts SET balance = balance + 1 WHERE id = 1", DISPUTED).await;
        rows(&client, "BEGIN; INSERT INTO accounts SELECT -id, balance FROM accounts WHERE id = 1")
            .await;
        fails(&client, "COMMIT", DISPUTED).await;
        rows(&client, "UPDATE accounts SET balance = balance + 1 WHERE id = 2").await;
        assert_eq!(departing(&cluster).await, json!([liar == 0, liar == 1]));

        let error =
            cluster.pgbft("repair", &["--replica", &(1 - liar).to_string()]).await.failure();
        assert!(error.contains("does not bear the other replica out"), "{error}");
        cluster.wait_until_serving().await;
        cluster.repair(liar).await;
        let is_down = |error: Box<DbError>| error.code().code() == "57P03";
        let dialled = async || !try_rows(&client, balance).await.is_err_and(is_down);
        wait_until("the proxy has dialled the replica again", dialled).await;
        assert_eq!(value(&client, balance).await, "100");
    }
    let mut reads = cluster.directory().join("proxy/spool/evidence").read_dir().unwrap();
    let read = reads.next().unwrap().unwrap().path();
    assert!(cluster.pgbft("verify", &[read.to_str().unwrap()]).await.success().contains(balance));
    let (votes, said) = cluster.evidence(1).await;
    assert!(said.contains("different results") && said.contains("in public.accounts"), "{said}");
    let (bytes, cut) = (fs::read(votes).unwrap(), cluster.directory().join("cut"));
    fs::write(&cut, &bytes[..bytes.len() - 1]).unwrap();
    let error = cluster.pgbft("verify", &[cut.to_str().unwrap()]).await.failure();
    assert!(error.contains("damaged or cut short"), "{error}");

    a_repair_takes_no_other_history(&mut cluster, &relay).await;
    a_withheld_outcome_is_unknown(&cluster, &relay).await;

    // The history holds no digest of all definitions, so here nobody is blamed.
    cluster.tamper(1, "CREATE VIEW stray AS SELECT 1").await;
    assert_eq!(departing(&cluster).await, json!([false, false]));
    cluster.pgbft("repair", &["--replica=1", "--trust-peer"]).await.success();

    for away in 0..2 {
        cluster.agent(away).signal(Signal::SIGKILL);
        cluster.agent(away).wait_until_dead().await;
        fails(&client, balance, "57P03").await;
        fails(&client, "DELETE FROM accounts", "57P03").await;
        cluster.revive(&[away]).await;
        wait_until("service resumes", async || try_rows(&client, balance).await.is_ok()).await;
    }
    assert_serializable(&mut cluster, Fault::Healthy).await;
    batches_that_follow_closely_lose_nothing(&cluster).await;
    cluster.assert_identical().await;
}

/// Nobody can tell which of two outcomes is true, and the client must not wait for ever.
async fn a_withheld_outcome_is_unknown(cluster: &Cluster, relay: &Relay) {
    relay.set(|passing, message| match (passing.callee, message) {
        (1, Message::Reply(Reply::Outcome(_))) => Fate::Drop,
        _ => Fate::Pass,
    });
    fails(&cluster.connect().await, "INSERT INTO accounts VALUES (-7, 7)", "08007").await;
    relay.clear();
    cluster.assert_everywhere("SELECT balance FROM accounts WHERE id = -7", &["7"]).await;
}

type Forgery = Box<dyn Fn(&mut Reply) + Send>;

fn of_inventory(forge: impl Fn(&mut Inventory) + Send + 'static) -> Forgery {
    Box::new(move |reply| {
        if let Reply::Surveyed(Surveyed::Inventory(inventory, _)) = reply {
            forge(inventory);
        }
    })
}

async fn a_repair_takes_no_other_history(cluster: &mut Cluster, relay: &Relay) {
    let (file, key) = (cluster.cluster_file(), cluster.proxy_key());
    let invent_abort = move |inventory: &mut Inventory| {
        let history = &mut inventory.history;
        let (epoch, base) = (history.roster().epoch, history.head().position);
        let id = TransactionId { instance: 1, serial: 1 };
        let ticket = key.sign(file.id, Ticket { proxy: key.public(), id, epoch, base });
        history.deliver(&file, &LogEntry::Abort(ticket)).unwrap();
    };
    let forgeries: [(Forgery, _); 4] = [
        (of_inventory(|it| it.history = Default::default()), "not what the log gives"),
        (of_inventory(invent_abort), "not what the log gives"),
        (of_inventory(|it| it.height = 1 << 60), "does not lead to the other replica's"),
        (
            Box::new(|reply| {
                if let Reply::Links(links, seal) = reply {
                    links.iter_mut().rev().take(3).for_each(|link| link.committed.clear());
                    seal.value.links = links.iter().map(Link::digest).collect();
                }
            }),
            "they differ after",
        ),
    ];
    for (forge, reason) in forgeries {
        relay.set(move |passing, message| {
            if let (0, Message::Reply(reply)) = (passing.callee, message) {
                forge(reply);
            }
            Fate::Pass
        });
        let error = cluster.pgbft("repair", &["--replica=1"]).await.failure();
        assert!(error.contains(reason) && error.contains("--trust-peer"), "{error}");
        relay.clear();
        cluster.wait_until_serving().await;
    }
}
