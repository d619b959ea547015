//! Lookups that one replica answers, with a proof.

use std::sync::{Arc, Mutex};

use pgbft_integration_tests::{
    Cluster, Plain, fails,
    relay::{Fate, Message, Relay},
    rows, try_rows, value, wait_until,
};
use pgbft_protocol::{Proof, Reply};
use tokio_postgres::Client;

const SCHEMA: &str = r#"
    CREATE TABLE accounts (gone int, id int PRIMARY KEY, balance numeric, note text, at timestamptz,
        CONSTRAINT pgbft_proofs CHECK (true));
    ALTER TABLE accounts DROP gone;
    INSERT INTO accounts VALUES (1, 100, E'a,"b\\\t', '2020-01-01 00:00Z'), (2, 100, '', NULL), (3, 0, NULL, NULL);
    CREATE TABLE "Odd name" (a text, b uuid, PRIMARY KEY (b, a), CONSTRAINT pgbft_proofs CHECK (true));
    INSERT INTO "Odd name" VALUES ('é (', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11');
    CREATE ROLE clerk LOGIN; GRANT SELECT ON accounts TO clerk"#;
const BOTH: &str = "SELECT balance FROM accounts WHERE id IN (1, 2)";
const TRANSFER: &str = "UPDATE accounts SET balance = balance + 3 - 2 * id WHERE id < 3";
const PROVEN: &str = "pgbft_proven_reads_total";

/// Runs `sql` until a proof answers it. Every answer on the way must be the same.
async fn proven(cluster: &Cluster, client: &Client, sql: &str) -> Vec<String> {
    let (before, answer) = (cluster.metric(PROVEN).await, rows(client, sql).await);
    wait_until(&format!("{sql} is proven"), async || {
        assert_eq!(rows(client, sql).await, answer, "{sql}");
        cluster.metric(PROVEN).await > before
    })
    .await;
    answer
}

#[tokio::test]
async fn proven_lookups_answer_as_postgresql_does_and_false_proofs_are_refused() {
    let mut cluster = Cluster::start().await;
    let relay = Relay::start(&mut cluster).await;
    let (client, server) = (cluster.connect().await, Plain::start().await);
    let plain = server.connect().await;
    for client in [&client, &plain] {
        rows(client, SCHEMA).await;
    }
    for sql in [
        "SELECT * FROM accounts WHERE id IN (1, 2, 3, '03', 4, 99999999999)",
        "SELECT a.note AS n, id FROM public.accounts a WHERE (a.id = 7) LIMIT 21",
        r#"SELECT b, a FROM "Odd name" WHERE a = 'é (' AND b = 'A0EEBC999C0B4EF8BB6D6BB9BD380A11'"#,
    ] {
        assert_eq!(proven(&cluster, &client, sql).await, rows(&plain, sql).await, "{sql}");
    }
    let before = cluster.metric(PROVEN).await;
    let row = client.query_one("SELECT id, note FROM accounts WHERE id = $1", &[&2]).await.unwrap();
    assert_eq!((row.get(0), row.get(1), cluster.metric(PROVEN).await), (2, "", before + 1.0));
    for sql in [
        "SET TimeZone = 'Asia/Tokyo'",
        "SELECT at FROM accounts WHERE id = 1",
        "SELECT id FROM accounts WHERE id = 1 AND balance = 5",
        "SELECT id FROM accounts WHERE id = 1 LIMIT 0",
        "SELECT id FROM accounts WHERE id = '99999999999'",
        "SELECT other.id FROM accounts WHERE id = 1",
    ] {
        let code = |error: Box<tokio_postgres::error::DbError>| error.code().clone();
        assert_eq!(
            try_rows(&client, sql).await.map_err(code),
            try_rows(&plain, sql).await.map_err(code),
            "{sql}"
        );
    }

    rows(&client, "SET quote_all_identifiers = on").await;
    assert_eq!(proven(&cluster, &client, BOTH).await, ["100", "100"]);
    let before = cluster.metric(PROVEN).await;
    rows(&client, "BEGIN ISOLATION LEVEL SERIALIZABLE; SAVEPOINT s; SET TRANSACTION READ ONLY")
        .await;
    rows(&client, BOTH).await;
    assert_eq!(cluster.metric(PROVEN).await, before, "it can still come to write");
    rows(&client, "ROLLBACK").await;

    long_rows_go_to_a_quorum(&cluster, &client).await;
    a_block_sees_one_state(&cluster, &client).await;
    false_proofs_are_refused(&cluster, &relay, &client).await;

    let clerk = cluster.proxy().as_role("clerk").connect().await;
    proven(&cluster, &clerk, BOTH).await;
    rows(
        &client,
        "REVOKE SELECT ON accounts FROM clerk; ALTER TABLE accounts RENAME balance TO sum",
    )
    .await;
    proven(&cluster, &client, "SELECT sum FROM accounts WHERE id = 1").await;
    fails(&clerk, "SELECT id FROM accounts WHERE id = 1", "42501").await;
    fails(&client, BOTH, "42703").await;
    a_false_position_keeps_no_plan_alive(&cluster, &relay, &client).await;
}

async fn a_false_position_keeps_no_plan_alive(cluster: &Cluster, relay: &Relay, client: &Client) {
    let note = "SELECT note FROM accounts WHERE id = 3";
    relay.set(|passing, message| {
        if let (0, Message::Reply(Reply::Done(done))) = (passing.callee, message) {
            done.position.0 += 1_000_000;
        }
        Fate::Pass
    });
    rows(client, "SELECT 1 FROM accounts").await;
    relay.clear();
    assert_eq!(proven(cluster, client, note).await, ["x"]);
    rows(client, "ALTER TABLE accounts DROP sum").await;
    proven(cluster, client, "SELECT id FROM accounts WHERE id = 3").await;
    assert_eq!(proven(cluster, client, note).await, ["x"]);
}

async fn long_rows_go_to_a_quorum(cluster: &Cluster, client: &Client) {
    let long =
        "INSERT INTO accounts SELECT id, 0, repeat('x', 600000) FROM generate_series(8, 9) id";
    rows(client, long).await;
    proven(cluster, client, "SELECT id FROM accounts WHERE id IN (8, 7)").await;
    let before = cluster.metric(PROVEN).await;
    for _ in 0..8 {
        assert_eq!(rows(client, "SELECT id FROM accounts WHERE id IN (8, 9)").await, ["8", "9"]);
    }
    assert_eq!(cluster.metric(PROVEN).await, before);
}

async fn a_block_sees_one_state(cluster: &Cluster, client: &Client) {
    let (first, second) =
        ("SELECT balance FROM accounts WHERE id = 1", "SELECT balance FROM accounts WHERE id = 2");
    for (change, expected) in
        [("UPDATE accounts SET note = 'x' WHERE id = 3", Ok("200")), (TRANSFER, Err("40001"))]
    {
        // A replica that lags has no proof, and the block then takes a snapshot as any other.
        wait_until("a block has both its reads proven", async || {
            let before = cluster.metric(PROVEN).await;
            rows(client, "ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await;
            let one: i32 = value(client, first).await.parse().unwrap();
            cluster.proxy().rows(change).await;
            let other = try_rows(client, second).await;
            assert!(other.iter().all(|it| *it == [(200 - one).to_string()]), "{other:?}");
            cluster.metric(PROVEN).await == before + 2.0
        })
        .await;
        let sum = try_rows(client, "SELECT sum(balance) FROM accounts").await.map(|it| it.concat());
        assert_eq!(sum.as_deref().map_err(|error| error.code().code()), expected);
    }
    rows(client, "ROLLBACK").await;
}

async fn false_proofs_are_refused(cluster: &Cluster, relay: &Relay, client: &Client) {
    let forgeries: [fn(&mut Proof, &Proof); 3] = [
        |proof, _| proof.rows[0].0 = Some("(1,666,,)".into()),
        |proof, old| *proof = old.clone(),
        |proof, old| proof.rows[0] = old.rows[0].clone(),
    ];
    for (forge, refused) in forgeries.into_iter().zip(1..) {
        let old = Arc::new(Mutex::new(None));
        let kept = old.clone();
        relay.set(move |_, message| {
            if let Message::Reply(Reply::Proof(proof)) = message {
                *kept.lock().unwrap() = Some(proof.clone());
            }
            Fate::Pass
        });
        proven(cluster, client, BOTH).await;
        let truth = rows(
            client,
            &format!("{TRANSFER}; SELECT balance FROM accounts WHERE id < 3 ORDER BY 1 DESC"),
        )
        .await;
        let mut old = old.lock().unwrap().take();
        relay.set(move |_, message| {
            if let Message::Reply(Reply::Proof(proof)) = message {
                old.take().inspect(|old| forge(proof, old));
            }
            Fate::Pass
        });
        wait_until("the proof is refused", async || {
            let mut answer = rows(client, BOTH).await;
            answer.sort_by_key(|balance| -balance.parse::<i32>().unwrap());
            assert_eq!(answer, truth);
            cluster.metric("pgbft_refused_proofs_total").await == f64::from(refused)
        })
        .await;
    }
    relay.clear();
}
