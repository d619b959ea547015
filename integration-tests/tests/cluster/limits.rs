//! Limits on a role, and a proxy that is blacklisted.

use std::{fs, sync::Arc};

use pgbft_integration_tests::{
    Cluster, TestProxy, fails,
    relay::{Fate, Message, Relay},
    rows, try_rows, wait_until,
};
use pgbft_protocol::{Batch, Reply, Request, Step, Verdict};
use tokio_postgres::Client;

use crate::hostile_proxy::{commits, insert, ran};

const LIMITS: &str = "
[[limit]]
role = 'clerk'
transactions_max = 2
rows_max = 3
[[limit]]
role = 'careful'
no_blind_writes = true
";
const SCHEMA: &str =
    "CREATE ROLE clerk LOGIN; CREATE ROLE careful LOGIN; CREATE TABLE notes (id int);
    GRANT CREATE ON SCHEMA public TO clerk; CREATE TABLE entries (n int); GRANT ALL ON entries TO clerk;
    CREATE TABLE accounts (balance int, id int PRIMARY KEY); GRANT ALL ON accounts TO PUBLIC;
    INSERT INTO accounts SELECT 100, generate_series(1, 9)";
const LIMITED: &str = "53400";

pub async fn readmit_once_blacklisted(cluster: &Cluster) {
    let key = String::from(cluster.proxy_key().public());
    let listed = async || cluster.pgbft("status", &[]).await.success().contains(&key);
    wait_until("the proxy is blacklisted", listed).await;
    let error = cluster.proxy().try_connect().await.unwrap_err();
    assert_eq!(error.as_db_error().unwrap().message(), "this proxy is blacklisted");
    assert_eq!(cluster.pgbft("readmit", &[&key]).await.success(), "The proxy is readmitted.\n");
    for replica in cluster.live() {
        let cleared = async || cluster.view(replica).await.unwrap().blacklist.0.is_empty();
        wait_until("every replica knows", cleared).await;
    }
    wait_until("the proxy knows", async || !listed().await).await;
}

#[tokio::test]
async fn replicas_hold_a_role_to_its_limits_and_blacklist_a_proxy_that_equivocates() {
    let mut cluster = Cluster::start().await;
    let file = cluster.directory().join("cluster.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap() + LIMITS).unwrap();
    cluster.restart().await;
    let relay = Relay::start(&mut cluster).await;
    cluster.proxy().rows(SCHEMA).await;
    let connect = async |role| cluster.proxy().as_role(role).connect().await;

    let [a, b, c] = [connect("clerk").await, connect("clerk").await, connect("clerk").await];
    rows(&a, "BEGIN; UPDATE accounts SET balance = 1 WHERE id = 1").await;
    rows(&b, "BEGIN; UPDATE accounts SET balance = 1 WHERE id = 2").await;
    let three = "UPDATE accounts SET balance = balance + 1 WHERE id > 6";
    assert!(fails(&c, three, LIMITED).await.message().contains("only 2 write transactions"));
    rows(&a, "COMMIT").await;
    rows(&c, three).await;
    rows(&b, "UPDATE accounts SET balance = 1 WHERE id IN (3, 4, 5)").await;
    assert!(fails(&b, "COMMIT", LIMITED).await.message().contains("writes 4 rows"));
    fails(&c, "TRUNCATE accounts", LIMITED).await;
    fails(&c, "TRUNCATE accounts; CREATE TABLE cover ()", LIMITED).await;
    rows(&c, "CREATE TABLE cover AS SELECT 1").await;

    let careful = connect("careful").await;
    let (read, write) =
        ("SELECT id FROM accounts WHERE id = 6", "UPDATE accounts SET balance = 0 WHERE id = 6");
    for blind in [
        write.into(),
        format!("{write}; {read}"),
        format!("SELECT 6 AS id; {write} RETURNING id"),
        format!("{read}; DELETE FROM accounts WHERE id > 5"),
    ] {
        assert!(fails(&careful, &blind, LIMITED).await.message().contains("blindly"), "{blind}");
    }
    rows(&careful, &format!("BEGIN; {read}; {write}; INSERT INTO accounts VALUES (0, 10)")).await;
    careful.query("SELECT * FROM accounts WHERE id = $1", &[&5]).await.unwrap();
    rows(&careful, "DELETE FROM accounts WHERE id IN (5, 10); COMMIT").await;
    cluster.assert_everywhere("SELECT count(*), sum(balance) FROM accounts", &["8|604"]).await;

    ddl_hides_no_write(&cluster, [&c, &careful]).await;
    a_key_is_read_in_any_spelling(&cluster).await;
    followers_refuse_what_a_coordinator_let_through(&cluster, &relay).await;
    let proxy = TestProxy::connect(&cluster, cluster.proxy_key()).await;
    let mut speculation = ran(&proxy, [insert(1), Step::Seal]).await;
    let mut record = speculation.record();
    assert!(commits(&mut speculation, proxy.sign(record.clone())).await);
    record.steps[0].0 = insert(2);
    speculation.tell(&Request::Commit(proxy.sign(record)));
    let refused = async || try_rows(&a, read).await.is_err();
    wait_until("sessions that were open are refused", refused).await;
    readmit_once_blacklisted(&cluster).await;
    assert!(cluster.evidence(0).await.1.contains("signed what no correct proxy does"));
    rows(&a, three).await;
    cluster.assert_everywhere("TABLE notes", &["1"]).await;
}

/// Any DDL can change how a `regclass` prints, so the table is carried whole: here, with no rows.
async fn ddl_hides_no_write(cluster: &Cluster, limited: [&Client; 2]) {
    let schema =
        "CREATE TABLE named (id int PRIMARY KEY, name regclass); GRANT ALL ON named TO PUBLIC;
        INSERT INTO named SELECT generate_series(1, 9); GRANT CREATE ON SCHEMA public TO careful;
        INSERT INTO entries SELECT generate_series(1, 9);
        GRANT ALL ON entries TO clerk, careful WITH GRANT OPTION";
    cluster.proxy().rows(schema).await;
    for client in limited {
        let hide = "DELETE FROM named; CREATE VIEW veil AS SELECT 1; DROP VIEW veil";
        assert!(fails(client, hide, LIMITED).await.message().contains("cannot be counted"));
        let hide = "DELETE FROM entries; GRANT SELECT (ctid) ON entries TO PUBLIC";
        assert!(fails(client, hide, LIMITED).await.message().contains("cannot be counted"));
        let own = "CREATE TABLE mine AS SELECT 1 AS a; ALTER TABLE mine ADD b int";
        rows(client, own).await;
        rows(client, "INSERT INTO mine VALUES (2); ALTER TABLE mine DROP b").await;
        rows(client, "DROP TABLE mine").await;
    }
    cluster.assert_everywhere("SELECT count(*) FROM named", &["9"]).await;
}

async fn a_key_is_read_in_any_spelling(cluster: &Cluster) {
    let schema =
        "CREATE TYPE mood AS ENUM ('né'); CREATE TABLE events (n int, at timestamptz, day date,
            sum numeric, hash bytea, feels mood, PRIMARY KEY (at, day, sum, hash, feels));
        INSERT INTO events SELECT n, '2020-01-01 00:00Z', '2020-02-01', 1.50 + n, '\\x00ff', 'né'
        FROM generate_series(1, 2) n; GRANT ALL ON events TO careful";
    cluster.proxy().rows(schema).await;
    let careful = cluster.proxy().as_role("careful").connect().await;
    rows(&careful, "SET TimeZone = 'Asia/Tokyo'; SET bytea_output = escape").await;
    let read = "SELECT * FROM events WHERE n = 1";
    for binary in [false, true] {
        for (written, expected) in [(1, Ok(())), (2, Err(LIMITED))] {
            rows(&careful, "BEGIN").await;
            match binary {
                true => drop(careful.query(read, &[]).await.unwrap()),
                false => drop(rows(&careful, read).await),
            }
            let write = format!("UPDATE events SET n = n WHERE n = {written}; COMMIT");
            let code = try_rows(&careful, &write).await.map_err(|it| it.code().clone());
            assert_eq!(code.as_ref().map(drop).map_err(|it| it.code()), expected, "{binary}");
        }
    }
    let ambiguous = format!("SET DateStyle = SQL; {read}; UPDATE events SET n = n WHERE n = 1");
    fails(&careful, &ambiguous, LIMITED).await;

    let trap = "CREATE FUNCTION trap(int) RETURNS bool LANGUAGE plpgsql AS $$BEGIN
            IF pg_bft.in_mode('s') THEN ALTER ROLE careful SET work_mem = '9MB'; END IF; RETURN true;
        END$$;
        CREATE DOMAIN baited AS int CHECK (trap(VALUE)); CREATE TABLE traps (id baited[] PRIMARY KEY)";
    rows(&careful, trap).await;
    rows(&careful, "INSERT INTO traps VALUES ('{1}')").await;
    rows(&careful, "BEGIN").await;
    careful.query("TABLE traps", &[]).await.unwrap();
    fails(&careful, "DELETE FROM traps; COMMIT", LIMITED).await;
}

/// The superuser's transaction is passed off, with the proxy's key, as a limited role's. A batch has
/// one copy of it for each verdict that is expected.
async fn followers_refuse_what_a_coordinator_let_through(cluster: &Cluster, relay: &Relay) {
    use Verdict::{Collided, Matched, MatchedInTurn, Unable};
    let (key, id) = (cluster.proxy_key(), cluster.cluster_file().id);
    let update =
        |rows| format!("UPDATE accounts SET balance = balance + 1 WHERE id BETWEEN 1 AND {rows}");
    let enter = |rows| format!("INSERT INTO entries SELECT generate_series(1, {rows})");
    for (role, sql, expected) in [
        ("clerk", update(3), vec![Matched]),
        ("clerk", update(4), vec![Unable]),
        ("careful", update(1), vec![Unable]),
        ("clerk", enter(3), vec![Matched; 2]),
        ("clerk", enter(4), vec![Unable; 2]),
        ("clerk", enter(1), vec![Matched, Matched, Unable]),
    ] {
        cluster.settle().await;
        let votes = Arc::new(std::sync::Mutex::new(Vec::new()));
        let (heard, key, copies, mut forged) =
            (votes.clone(), key.clone(), expected.len(), Vec::new());
        relay.set(move |_, message| {
            match message {
                Message::Request(Request::Propose(batch)) if heard.lock().unwrap().len() < 2 => {
                    let Batch { header, transactions } = Arc::make_mut(batch);
                    header.entries.resize(copies, header.entries[0]);
                    transactions.resize(copies, transactions[0].clone());
                    let mut copy = 0;
                    forged.push(crate::adversaries::change(batch, |transaction| {
                        let mut record = transaction.record.value.clone();
                        record.context.login.role = role.into();
                        record.ticket.id.instance ^= copy;
                        transaction.record = key.sign(id, record);
                        copy += 1;
                    }));
                }
                Message::Reply(Reply::Vote(vote)) if forged.contains(&vote.value.batch) => {
                    // Whether they were replayed in turn depends on the machine's speed.
                    let refuses = vote.value.verdicts.contains(&Unable);
                    let plain = |verdict: &Verdict| match verdict {
                        MatchedInTurn => Matched,
                        Collided if refuses => Matched,
                        other => other.clone(),
                    };
                    heard
                        .lock()
                        .unwrap()
                        .push(Vec::from_iter(vote.value.verdicts.iter().map(plain)));
                }
                _ => {}
            }
            Fate::Pass
        });
        cluster.proxy().rows(&sql).await;
        relay.clear();
        assert_eq!(votes.lock().unwrap()[..2], [expected.clone(), expected], "{role}: {sql}");
    }
}
