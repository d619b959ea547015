//! Users' types in Parse. Each test takes the same steps on a cluster and on plain PostgreSQL.

use std::fs;

use nix::sys::signal::Signal;
use pgbft_integration_tests::{Cluster, Database, Dialogue, Plain, Proxy, Wire, value, wait_until};
use tokio_postgres::types::{Kind, Type};

use super::difference;

/// Only the coordinator runs what is rolled back. So its OID for `mood` is the others' for `grade`.
const SKEW: &str = "BEGIN; CREATE TYPE undone AS ENUM ('sad', 'fine'); ROLLBACK";
const SCHEMA: &str = r#"
    CREATE TYPE mood AS ENUM ('sad', 'fine');
    CREATE TYPE grade AS ENUM ('fine', 'sad');
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE TYPE pair AS (mood mood, count int);
    CREATE TYPE span AS RANGE (subtype = mood);
    CREATE EXTENSION citext;
    CREATE SCHEMA "é'""; --";
    CREATE TYPE "é'""; --".mood AS ENUM ('fine', 'sad');
    CREATE FUNCTION which(text) RETURNS text RETURN 'text';
    CREATE FUNCTION which(mood) RETURNS text RETURN 'mood';
    CREATE FUNCTION which(grade) RETURNS text RETURN 'grade';
    CREATE TABLE notes (note text);
    CREATE TABLE moods (mood mood);
    CREATE ROLE visitor"#;
const ODD: &str = r#""é''""; --".mood"#;
const SHOW: &str = "SELECT pg_typeof($1)::text, $1::text";
const STORE: &str = "INSERT INTO notes VALUES (pg_typeof($1) || ' ' || $1::text) RETURNING note";

/// A connection, and what it has been told.
struct Talk {
    wire: Wire,
    lines: Vec<String>,
}

impl Talk {
    async fn with(server: &Database) -> Self {
        Self { wire: Wire::log_in(server).await, lines: Vec::new() }
    }

    /// Returns the replies, as one text.
    async fn play(&mut self, dialogue: Dialogue) -> String {
        let mut lines = self.wire.play(&dialogue).await;
        // What was sent holds OIDs.
        lines.retain(|line| !line.starts_with('>'));
        self.lines.push(format!("> turn at line {}", self.lines.len()));
        self.lines.extend(lines.clone());
        lines.join("\n")
    }

    async fn say(&mut self, sql: &str) {
        let replies = self.play(Dialogue::default().query(sql)).await;
        assert!(!replies.contains("S=ERROR"), "{sql}: {replies}");
    }

    async fn oid(&mut self, name: &str) -> u32 {
        let ask = Dialogue::default().query(format!("SELECT '/' || '{name}'::regtype::oid"));
        let lines = self.wire.play(&ask).await;
        let row = lines.iter().find(|line| line.starts_with('D'));
        row.unwrap_or_else(|| panic!("{lines:?}")).rsplit('/').next().unwrap().parse().unwrap()
    }

    async fn run(&mut self, sql: &str, types: &[u32], values: &[&str]) -> String {
        let parsed = Dialogue::default().parse("", sql, types);
        self.play(parsed.bind("", "", values).describe('P', "").execute("", 0).sync()).await
    }

    async fn prepare(&mut self, name: &str, sql: &str, oid: u32) {
        self.play(Dialogue::default().parse(name, sql, &[oid]).describe('S', name).sync()).await;
    }

    async fn execute(&mut self, name: &str, value: &str) -> String {
        self.play(Dialogue::default().bind("", name, &[value]).execute("", 0).sync()).await
    }

    /// Reads and writes with a type, in new statements and in those that `prepare_both` made.
    async fn use_type(&mut self, oid: u32) {
        for (name, sql) in [("show", SHOW), ("store", STORE)] {
            self.run(sql, &[oid], &["sad"]).await;
            self.execute(name, "fine").await;
        }
    }

    async fn prepare_both(&mut self, oid: u32) {
        self.prepare("show", SHOW, oid).await;
        self.prepare("store", STORE, oid).await;
    }
}

fn assert_alike(ours: &[String], plain: &[String]) {
    if let Some(found) = difference(ours, plain) {
        panic!("{found}");
    }
}

async fn with_schema() -> (Cluster, Plain) {
    let (cluster, plain) = tokio::join!(Cluster::start(), Plain::start());
    for server in [cluster.proxy(), plain.database()] {
        server.rows(SKEW).await;
        server.rows(SCHEMA).await;
    }
    cluster.settle().await;
    let coordinator = cluster.coordinator().await;
    assert_eq!(
        cluster.direct(coordinator).value("SELECT 'mood'::regtype::oid").await,
        cluster.direct((coordinator + 1) % 4).value("SELECT 'grade'::regtype::oid").await
    );
    (cluster, plain)
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

async fn every_kind(talk: &mut Talk) {
    let (mood, pair) = (talk.oid("mood").await, talk.oid("pair").await);
    let sad = [&words(&[3])[..], b"sad"].concat();
    let record = [words(&[2, mood]), sad.clone(), words(&[23, 4, 7])].concat();
    let length = record.len() as u32;
    let kinds = [
        ("mood", "sad", b"sad".to_vec()),
        (ODD, "sad", b"sad".to_vec()),
        ("positive", "1", words(&[1])),
        ("positive", "0", words(&[0])),
        ("citext", "Sad", b"Sad".to_vec()),
        ("pair", "(sad,7)", record.clone()),
        ("notes", "(sad)", [words(&[1, 25]), sad.clone()].concat()),
        ("span", "[sad,)", [&[0x12], &sad[..]].concat()),
        ("mood[]", "{sad}", [words(&[1, 0, mood, 1, 1]), sad].concat()),
        ("pair[]", "{\"(sad,7)\"}", [words(&[1, 0, pair, 1, 1, length]), record].concat()),
    ];
    for (name, text, binary) in kinds {
        let oid = talk.oid(name).await;
        for sql in [SHOW, STORE] {
            talk.run(sql, &[oid], &[text]).await;
            let parsed = Dialogue::default().parse("", sql, &[oid]).describe('S', "");
            let bound = parsed.bind_as("", "", &[1], &[Some(&binary)], &[]);
            talk.play(bound.execute("", 0).sync()).await;
        }
    }
    let (grade, citext) = (talk.oid("grade").await, talk.oid("citext").await);
    talk.run(
        "SELECT $1 < $2, $3 < $4",
        &[mood, mood, grade, grade],
        &["sad", "fine", "sad", "fine"],
    )
    .await;
    talk.run("SELECT which($1), which($2), which($3)", &[grade, 0, mood], &["sad"; 3]).await;
    talk.run("SELECT $1 = 'SAD', $2", &[citext, mood], &["sad"; 2]).await;
    talk.run("INSERT INTO moods VALUES ($1)", &[grade], &["sad"]).await;

    talk.say("BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL client_encoding = LATIN1").await;
    let odd = talk.oid("mood").await;
    talk.run("DECLARE c CURSOR FOR SELECT which($1)", &[odd], &["sad"]).await;
    talk.say("FETCH c; SAVEPOINT s").await;
    talk.run(STORE, &[mood], &["no such label"]).await;
    talk.say("ROLLBACK TO s").await;
    talk.run("SELECT which($1) FROM notes ORDER BY 1 LIMIT 1", &[grade], &["sad"]).await;
    talk.say("COMMIT").await;

    // An OID needs no right to its schema.
    let odd = talk.oid(ODD).await;
    talk.say("SET ROLE visitor; SET search_path = ''").await;
    talk.run(SHOW, &[odd], &["sad"]).await;
    talk.say("RESET ROLE; RESET search_path").await;
}

async fn changing_types(talk: &mut Talk, other: &Database) {
    talk.say("BEGIN; CREATE TYPE fresh AS ENUM ('sad', 'fine')").await;
    let fresh = talk.oid("fresh").await;
    talk.prepare_both(fresh).await;
    talk.use_type(fresh).await;
    talk.say("ALTER TYPE fresh RENAME TO young; CREATE TYPE fresh AS ENUM ('sad', 'fine')").await;
    talk.use_type(fresh).await;
    talk.say("COMMIT").await;
    talk.use_type(fresh).await;

    talk.say("BEGIN; ALTER TYPE young RENAME TO old; ALTER TYPE fresh RENAME TO young").await;
    talk.use_type(fresh).await;
    talk.say("COMMIT").await;
    other.rows("ALTER TYPE old RENAME TO older; ALTER TYPE young RENAME TO old").await;
    talk.use_type(fresh).await;

    talk.say("CREATE TYPE pg_temp.brief AS ENUM ('sad')").await;
    let brief = talk.oid("brief").await;
    talk.run(SHOW, &[brief], &["sad"]).await;
    talk.run(STORE, &[brief], &["sad"]).await;
    talk.say("DROP TYPE brief").await;

    // PostgreSQL has no error of its own for an OID that is no type's.
    talk.say("DROP TYPE older; CREATE TYPE older AS ENUM ('sad')").await;
    let kept = talk.lines.len();
    for oid in [fresh, 4_000_000_000] {
        assert!(talk.run(STORE, &[oid], &["sad"]).await.contains("S=ERROR"));
    }
    talk.lines.truncate(kept);
    talk.say("SELECT * FROM notes ORDER BY 1").await;
}

async fn a_driver(server: &Database) -> String {
    let client = server.connect().await;
    let inferred = client.prepare("SELECT $1::mood").await.unwrap().params()[0].clone();
    assert!(matches!(inferred.kind(), Kind::Enum(_)));
    let typed = client.prepare_typed("SELECT which($1), $2", &[inferred.clone(), Type::INT4]).await;
    assert_eq!(typed.as_ref().unwrap().params(), [inferred, Type::INT4]);
    let citext = client.prepare("SELECT $1::citext").await.unwrap().params()[0].clone();
    let row = client.query_typed_one("SELECT ($1 = 'SAD')::text", &[(&"sad", citext)]).await;
    row.unwrap().get(0)
}

#[tokio::test]
async fn a_users_type_in_parse_is_honoured() {
    let (cluster, plain) = with_schema().await;
    let mut transcripts = Vec::new();
    for server in [cluster.proxy(), plain.database()] {
        let mut talk = Talk::with(&server).await;
        every_kind(&mut talk).await;
        changing_types(&mut talk, &server).await;
        talk.lines.push(a_driver(&server).await);
        transcripts.push(talk.lines);
    }
    assert_alike(&transcripts[0], &transcripts[1]);

    // A statement with a user's type is never served on the coordinator's word alone.
    let mut talk = Talk::with(&cluster.proxy()).await;
    let (mood, fact) = (talk.oid("mood").await, "SELECT pg_backend_pid(), $1 IS NULL");
    assert!(talk.run(fact, &[25], &["sad"]).await.contains("C SELECT 1"));
    assert!(talk.run(fact, &[mood], &["sad"]).await.contains("C=0A000"));
    cluster.assert_identical().await;
    cluster.assert_healthy().await;

    // A coordinator that gives the OID to another type is outvoted.
    let swap = "ALTER TYPE mood RENAME TO was; ALTER TYPE grade RENAME TO mood;
        ALTER TYPE was RENAME TO grade";
    cluster.tamper(cluster.coordinator().await, swap).await;
    let replies = talk.run("SELECT ($1 < 'fine')::text, which($1)", &[mood], &["sad"]).await;
    assert!(replies.contains("true") && replies.contains("mood"), "{replies}");
}

#[tokio::test]
async fn an_oid_keeps_its_type_through_failover_and_repair() {
    let (mut cluster, plain) = with_schema().await;
    let servers = [cluster.proxy(), plain.database()];
    let mut talks = Vec::new();
    for server in &servers {
        let mut talk = Talk::with(server).await;
        let mood = talk.oid("mood").await;
        talk.prepare_both(mood).await;
        // This connection is never shown the OID, and has a transaction open at the failover.
        let mut pooled = Talk::with(server).await;
        pooled.say("BEGIN").await;
        pooled.run(STORE, &[mood], &["sad"]).await;
        talks.push((talk, pooled, mood));
    }
    let stale = talks[0].2;
    let second = Proxy::start(&cluster, &[]).await;
    assert!(
        Talk::with(&second.database).await.run(SHOW, &[stale], &["sad"]).await.contains("mood")
    );

    let first = cluster.coordinator().await;
    cluster.kill_agent(first).await;
    wait_until("another coordinator", async || cluster.coordinator().await != first).await;
    for ((talk, pooled, mood), server) in talks.iter_mut().zip(&servers) {
        pooled.run(STORE, &[*mood], &["fine"]).await;
        pooled.say("COMMIT").await;
        talk.use_type(*mood).await;
        let rename = "ALTER TYPE mood RENAME TO temper; CREATE TYPE mood AS ENUM ('sad', 'fine')";
        server.rows(rename).await;
        talk.use_type(*mood).await;
    }

    // The OID is now `grade`'s too, for a client that asks the new coordinator.
    let mut newcomer = Talk::with(&servers[0]).await;
    assert_eq!(newcomer.oid("grade").await, stale);
    assert!(newcomer.run(SHOW, &[stale], &["sad"]).await.contains("grade"));
    let mut both = Talk::with(&second.database).await;
    assert!(both.run(SHOW, &[stale], &["sad"]).await.contains("temper"));
    assert_eq!(both.oid("grade").await, stale);
    let third = Proxy::start(&cluster, &[]).await;
    for server in [&servers[0], &third.database] {
        let replies = Talk::with(server).await.run(SHOW, &[stale], &["sad"]).await;
        assert!(replies.contains("C=42704; D=") && replies.contains("cannot tell"), "{replies}");
    }
    // A proxy that has never shown an OID takes it where the statement has the same.
    let temper = value(&cluster.connect().await, "SELECT 'temper'::regtype::oid").await;
    let mut stranger = Talk::with(&third.database).await;
    let insert =
        stranger.run("INSERT INTO moods VALUES ($1)", &[temper.parse().unwrap()], &["sad"]).await;
    assert!(insert.contains("INSERT 0 1"), "{insert}");

    // Three of the four are made anew, each with other OIDs, and the coordinators are among them.
    cluster.revive(&[first]).await;
    for turn in 0..3 {
        let replica = (first + turn) % 4;
        let wiped = cluster.agent(replica).and(cluster.server(replica));
        wiped.signal(Signal::SIGKILL);
        wiped.wait_until_dead().await;
        for directory in ["agent", "postgres"] {
            fs::remove_dir_all(cluster.replica_directory(replica).join(directory)).unwrap();
        }
        cluster.repair(replica).await;
        cluster.wait_until_serving().await;
        for (talk, _, mood) in &mut talks {
            talk.use_type(*mood).await;
        }
    }
    for (talk, pooled, _) in &mut talks {
        talk.say("SELECT * FROM notes ORDER BY 1").await;
        talk.lines.append(&mut pooled.lines);
    }
    assert_alike(&talks[0].0.lines, &talks[1].0.lines);
    cluster.assert_identical().await;
}
