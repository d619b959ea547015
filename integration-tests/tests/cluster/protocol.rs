//! The proxy's replies, message by message, against plain PostgreSQL's.

mod dialogues;
mod newer;
mod startup;
mod types;

use std::time::{SystemTime, UNIX_EPOCH};

use pgbft_frames::{Frame, Report};
use pgbft_integration_tests::{
    Cluster, Contents, Database, Dialogue, Plain, Wire, fails, rows, startup_packet, value,
};

const PROTOCOL_3: u32 = 3 << 16;

/// Where two transcripts part, with the messages that led there.
fn difference(ours: &[String], plain: &[String]) -> Option<String> {
    let at = (0..ours.len().max(plain.len())).find(|at| ours.get(*at) != plain.get(*at))?;
    let turn = ours[..at].iter().rposition(|line| line.starts_with('>')).unwrap_or(0);
    let show = |lines: &[String]| lines[turn..lines.len().min(at + 4)].join("\n    ");
    Some(format!("  pgbft:\n    {}\n  PostgreSQL:\n    {}", show(ours), show(plain)))
}

#[tokio::test]
async fn every_dialogue_gets_the_replies_of_plain_postgres() {
    let cluster = Cluster::start().await;
    let plain = Plain::start().await;
    let servers = [cluster.proxy(), plain.database()];
    let mut differences = Vec::new();
    for (name, dialogue) in dialogues::all() {
        let mut transcripts = Vec::new();
        for server in &servers {
            transcripts.push(Wire::log_in(server).await.play(&dialogue).await);
        }
        // As docs/compatibility.md says, the error for CopyFail has no context.
        for line in transcripts[1].iter_mut().filter(|line| line.contains("from stdin failed")) {
            *line = line.replace("; W=COPY t, line 1", "");
        }
        let found = difference(&transcripts[0], &transcripts[1]);
        differences.extend(found.map(|found| format!("{name}\n{found}")));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
    let oracle = Contents::of(&plain.database()).await;
    assert_eq!(cluster.assert_identical().await.differences(&oracle), [""; 0]);
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

#[tokio::test]
async fn connections_begin_and_end_as_on_plain_postgres() {
    let cluster = Cluster::start().await;
    let plain = Plain::start().await;
    let servers = [cluster.proxy(), plain.database()];
    for server in &servers {
        server.rows("CREATE TABLE notes (id int PRIMARY KEY)").await;
    }
    let bystander = cluster.connect().await;
    rows(&bystander, "BEGIN; INSERT INTO notes VALUES (0)").await;
    bad_input_ends_only_its_connection(&servers).await;
    rows(&bystander, "COMMIT").await;
    cluster.assert_everywhere("TABLE notes", &["0"]).await;

    let coordinator = cluster.direct(cluster.coordinator().await);
    let ours = cancels(&servers[0], &coordinator).await;
    assert_eq!(difference(&ours, &cancels(&servers[1], &servers[1]).await), None);
    for replica in 0..4 {
        cluster.direct(replica).wait_for_waiters("PgSleep", 0).await;
    }
    startup::packets_are_taken_alike(&servers).await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

/// `backend` is the server on which the statements run.
async fn cancels(database: &Database, backend: &Database) -> Vec<String> {
    let (mut wire, mut lines) = (Wire::log_in(database).await, Vec::new());
    let sleepy_write = "INSERT INTO notes SELECT 1 FROM pg_sleep(1000)";
    for (before, sleeps, after) in [
        ("", "SELECT 1 FROM pg_sleep(1000)", "SELECT 1"),
        ("", sleepy_write, "SELECT 1"),
        ("BEGIN; INSERT INTO notes VALUES (2); SAVEPOINT s", sleepy_write, "ROLLBACK TO s; COMMIT"),
    ] {
        wire.play(&Dialogue::default().query(before).send_query(sleeps)).await;
        backend.wait_for_waiters("PgSleep", 1).await;
        Wire::cancel(database, &wire.key).await;
        // PostgreSQL has already described the rows that it will not send.
        lines.extend(wire.until(b"Z").await.into_iter().filter(|line| !line.starts_with('T')));
        assert!(lines[lines.len() - 2].contains("C=57014"), "{lines:?}");
        backend.wait_for_waiters("PgSleep", 0).await;
        lines.extend(wire.play(&Dialogue::default().query(after)).await);
    }

    // With a wrong secret, nothing is cancelled.
    let holder = database.connect().await;
    rows(&holder, "BEGIN; INSERT INTO notes VALUES (3)").await;
    wire.play(&Dialogue::default().send_query("INSERT INTO notes VALUES (3)")).await;
    backend.wait_for_waiters("Lock", 1).await;
    let mut wrong = wire.key.clone();
    wrong[7] ^= 1;
    Wire::cancel(database, &wrong).await;
    rows(&holder, "ROLLBACK").await;
    lines.extend(wire.until(b"Z").await);
    lines.extend(rows(&holder, "SELECT id FROM notes WHERE id > 0 ORDER BY id").await);
    lines
}

async fn bad_input_ends_only_its_connection([proxy, plain]: &[Database; 2]) {
    let frame = |tag: u8, body: &[u8]| Frame::new(tag, body).bytes().to_vec();
    let first_packets = [
        (b"\0\0\0\x03".to_vec(), "08P01"),
        (b"\x7f\xff\xff\xff\0\x03\0\0".to_vec(), "08P01"),
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "08P01"),
        (b"\0\0\0\x10\0\x03\0\0user\0abc".to_vec(), "08P01"),
        (startup_packet(9 << 16, &[("user", "postgres")]), "0A000"),
        (startup_packet(PROTOCOL_3, &[("database", "postgres")]), "28000"),
    ];
    let messages = [
        frame(b'?', b""),
        frame(0, b""),
        frame(b'p', b"secret\0"),
        b"Q\0\0\0\x03".to_vec(),
        b"Q\xff\xff\xff\xff".to_vec(),
        b"Q\x7f\xff\xff\xff".to_vec(),
        b"S\0\x10\0\0".to_vec(),
        frame(b'Q', b"SELECT 1"),
        frame(b'Q', b"SELECT 1\0trailing"),
        frame(b'P', b"\0SELECT 1\0\xff\xff"),
        frame(b'B', b"\0s\0\0\0\0\x01\x7f\xff\xff\xff"),
        frame(b'D', b"X\0"),
        frame(b'E', b"\0"),
    ];
    let first_packets = first_packets.into_iter().map(|(bytes, code)| (false, bytes, code));
    for (logged_in, bytes, code) in first_packets.chain(messages.map(|m| (true, m, "08P01"))) {
        let shown = bytes.escape_ascii();
        let send_to = async |server| {
            let mut wire =
                if logged_in { Wire::log_in(server).await } else { Wire::dial(server).await };
            if logged_in {
                // The next connection would wait for this row, were it not rolled back.
                let writing = Dialogue::default().query("BEGIN; INSERT INTO notes VALUES (9)");
                wire.play(&writing.parse("s", "SELECT $1::int", &[]).sync()).await;
            }
            wire.send(&bytes).await;
            (wire.next().await.map(|frame| Report::parse(&frame)), wire)
        };
        let (error, mut wire) = send_to(proxy).await;
        let error = error.unwrap_or_else(|| panic!("no error for {shown}"));
        assert!(error.is_fatal() && error.code() == code.as_bytes(), "{shown}: {error}");
        assert_eq!(wire.next().await, None, "{shown}");
        // To some of these, PostgreSQL says nothing.
        if let (Some(oracle), _) = send_to(plain).await {
            assert_eq!(error.code(), oracle.code(), "{shown}: {error}, but {oracle}");
        }
    }

    let mut cut_short = Wire::log_in(proxy).await;
    cut_short.play(&Dialogue::default().send_query("COPY notes FROM STDIN").until(b"G")).await;
    cut_short.send(b"d\0\0\0\x067\nd\0\0\0\x648").await;
}

#[tokio::test]
async fn the_clock_and_the_catalogs_look_like_one_servers() {
    let cluster = Cluster::start().await;
    psql_describes_as_on_plain_postgres(&cluster).await;
    every_replica_stores_the_same_true_time(&cluster).await;
    what_is_not_built_says_so(&cluster).await;
    cluster.assert_identical().await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

async fn psql_describes_as_on_plain_postgres(cluster: &Cluster) {
    let schema = |name: &str| {
        format!(
            "CREATE SCHEMA {name}; SET search_path = {name};
             CREATE TYPE mood AS ENUM ('calm', 'cross');
             CREATE DOMAIN positive AS int CHECK (VALUE > 0);
             CREATE TABLE owners (id serial PRIMARY KEY, name text NOT NULL UNIQUE, mood mood,
                 since timestamptz DEFAULT now());
             CREATE TABLE pets (id int GENERATED ALWAYS AS IDENTITY, legs positive,
                 owner int REFERENCES owners);
             CREATE INDEX ON pets (owner) WHERE legs > 2;
             CREATE TABLE visits (day date) PARTITION BY RANGE (day);
             CREATE TABLE other_visits PARTITION OF visits DEFAULT;
             CREATE VIEW names AS SELECT name FROM owners;
             CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
             CREATE TRIGGER touch BEFORE UPDATE ON owners FOR EACH ROW EXECUTE FUNCTION touch();
             COMMENT ON COLUMN owners.name IS 'in full';\n"
        )
    };
    let describe = |name: &str| {
        let commands = "d,d owners,d+ owners,d pets,d visits,d+ other_visits,d+ names,\
            d owners_id_seq,d owners_pkey,d missing,dt,di,dv,ds,df,sf touch,dT+,dD,dn,du,dp,dx,l";
        format!("SET search_path = {name};\n\\{}\n", commands.replace(',', "\n\\"))
    };
    let plain = Plain::start().await;
    let assert_same = async |script: String| {
        let (proxy, plain) = (cluster.proxy(), plain.database());
        let (ours, oracle) = tokio::join!(proxy.psql(&script), plain.psql(&script));
        assert!(oracle.stdout.contains("Referenced by:"), "{oracle:?}");
        assert_eq!(ours.stderr, oracle.stderr);
        let lines = |text: &str| text.lines().map(str::to_owned).collect::<Vec<_>>();
        let (ours, oracle) = (lines(&ours.stdout), lines(&oracle.stdout));
        let differing: Vec<_> = ours.iter().zip(&oracle).filter(|(a, b)| a != b).take(9).collect();
        assert!(ours == oracle, "{differing:#?}");
    };
    assert_same(schema("early") + &describe("early")).await;

    // Only the coordinator runs what is rolled back, and so uses up OIDs.
    let undone = format!("BEGIN; {} ROLLBACK;", schema("undone"));
    assert_same(undone + &schema("late") + &describe("late")).await;
    cluster.settle().await;
    let (oid, coordinator) = ("SELECT 'late.owners'::regclass::oid", cluster.coordinator().await);
    let follower = cluster.direct((coordinator + 1) % 4);
    assert_ne!(cluster.direct(coordinator).value(oid).await, follower.value(oid).await);
}

async fn every_replica_stores_the_same_true_time(cluster: &Cluster) {
    let client = cluster.connect().await;
    let schema = "CREATE TABLE times (given timestamptz, a timestamptz DEFAULT now(),
        b timestamptz DEFAULT CURRENT_TIMESTAMP, c timestamp DEFAULT LOCALTIMESTAMP)";
    rows(&client, schema).await;
    let micros = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros();
    let of_the_transaction =
        ["now()", "CURRENT_TIMESTAMP", "transaction_timestamp()", "'now'::timestamptz"];
    for clock in of_the_transaction.iter().chain(&["statement_timestamp()", "clock_timestamp()"]) {
        let in_micros = format!("(extract(epoch FROM {clock}) * 1000000)::int8");
        let insert = format!("INSERT INTO times VALUES ({clock}) RETURNING {in_micros}");
        for sql in [format!("SELECT {in_micros}"), insert] {
            let before = micros();
            let told = value(&client, &sql).await.parse().unwrap();
            assert!((before..=micros()).contains(&told), "{sql}: {told}, asked at {before}");
        }
    }
    let began = value(&client, "BEGIN; SELECT now()").await;
    for clock in of_the_transaction {
        let insert = format!("INSERT INTO times VALUES ({clock}) RETURNING given, a");
        assert_eq!(value(&client, &insert).await, format!("{began}|{began}"));
    }
    rows(&client, "COMMIT").await;
    let all = "SELECT * FROM times WHERE a = b AND a = c ORDER BY a";
    let told = rows(&client, all).await;
    assert_eq!(told.len(), 10);
    cluster.assert_everywhere(all, &told.iter().map(String::as_str).collect::<Vec<_>>()).await;
}

async fn what_is_not_built_says_so(cluster: &Cluster) {
    let client = cluster.connect().await;
    for sql in [
        "CREATE TYPE pg_temp.brief AS ENUM (); CREATE TABLE lasting (a pg_temp.brief)",
        "CREATE TEMP TABLE child () INHERITS (times)",
        "SELECT lo_create(0)",
        "SELECT lo_from_bytea(0, 'data')",
        "CREATE DATABASE another TEMPLATE postgres",
        "BEGIN; PREPARE TRANSACTION 'later'",
    ] {
        let error = fails(&client, sql, "0A000").await;
        assert!(error.hint().is_some(), "{sql}: {error:?}");
        rows(&client, "ROLLBACK").await;
    }
    // libpq makes a large object by a fast-path call of lo_creat, whose OID is 957.
    let call = b"\0\0\x03\xbd\0\x01\0\x01\0\x01\0\0\0\x04\0\x06\0\0\0\x01";
    let dialogue = Dialogue::default().message(b'F', call).until(b"Z");
    let replies = Wire::log_in(&cluster.proxy()).await.play(&dialogue).await;
    assert!(replies[1].contains("C=0A000") && replies[2] == "Z I", "{replies:?}");
    cluster.assert_everywhere("SELECT count(*) FROM pg_largeobject_metadata", &["0"]).await;
}
