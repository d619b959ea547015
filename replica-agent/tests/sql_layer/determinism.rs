//! The clock, random values and settings.

use crate::session::{CLOCK, KEY, Mode, Pair, Replica, code};

#[tokio::test]
async fn clocks_come_from_open_and_tick() {
    let app = Replica::new("SELECT").await.app;
    app.run("SET TimeZone = 'UTC'").await;
    app.open(Mode::Read).await;
    app.tick(CLOCK + 1_000_000).await;
    let (opened, ticked) = ("2023-11-14 22:13:20.123456+00", "2023-11-14 22:13:21.123456+00");
    assert_eq!(
        app.rows("SELECT now(), transaction_timestamp()").await,
        format!("{opened}|{opened}")
    );
    assert_eq!(
        app.rows("SELECT statement_timestamp(), clock_timestamp(), timeofday()").await,
        format!("{ticked}|{ticked}|Tue Nov 14 22:13:21.123456 2023 UTC")
    );
    assert_eq!(app.rows("SELECT age(timestamp '2023-11-01')").await, "13 days");
    app.run("ROLLBACK").await;
    assert_eq!(app.rows("SELECT now() = CURRENT_TIMESTAMP").await, "t");
}

#[tokio::test]
async fn random_values_are_the_same_on_every_replica() {
    let pair = Pair::new(
        r#"CREATE EXTENSION pgcrypto; CREATE EXTENSION "uuid-ossp";
        CREATE TABLE t (r float8 DEFAULT random(), u uuid DEFAULT gen_random_uuid(),
            v uuid DEFAULT uuid_generate_v4(), b bytea DEFAULT gen_random_bytes(40), hash text)"#,
    )
    .await;
    let insert = "INSERT INTO t (hash)
        SELECT crypt('secret', gen_salt(a)) FROM unnest('{bf,md5,des,xdes}'::text[]) a";
    pair.replicate(insert).await;
    let distinct = "SELECT count(DISTINCT r), count(DISTINCT u), count(DISTINCT b) FROM t
        WHERE hash = crypt('secret', hash) AND u <> v AND u::text ~ '^.{14}4.{4}[89ab]'";
    assert_eq!(pair.follower.app.rows(distinct).await, "4|4|4");
}

#[tokio::test]
async fn uuids_do_not_repeat_after_setseed_a_rollback_or_a_tick() {
    let app = Replica::new("SELECT").await.app;
    app.open(Mode::Read).await;
    let mut seen = std::collections::HashSet::new();
    for clock in [CLOCK, CLOCK, CLOCK + 1, CLOCK + 1] {
        app.tick(clock).await;
        let draw = "SAVEPOINT s; SELECT gen_random_uuid() FROM setseed(0); ROLLBACK TO s";
        assert!(seen.insert(app.rows(draw).await));
    }
}

#[tokio::test]
async fn set_config_reports_and_set_does_not() {
    let app = Replica::new("SELECT").await.app;
    app.open(Mode::Read).await;
    app.run("SELECT pg_bft.set('a.b', 'c'), set_config('work_mem', '1024', true)").await;
    let notices = app.take_notices("PB001");
    let messages: Vec<_> = notices.iter().map(|notice| notice.message()).collect();
    assert_eq!(messages, [format!("l {} {}", hex::encode("work_mem"), hex::encode("1MB"))]);
    assert_eq!(app.rows("SELECT pg_bft.get('a.b'), pg_bft.get('x.y') IS NULL").await, "\\x63|t");
}

/// At SERIALIZABLE, a read is replayed as a step of its transaction.
#[tokio::test]
async fn a_read_has_the_clocks_and_the_chance_that_its_replay_will() {
    let app = Replica::new("SELECT").await.app;
    let query = "SELECT now(), clock_timestamp(), random(), gen_random_uuid(), gen_random_uuid()";
    app.open(Mode::Replay).await;
    app.rows(query).await;
    app.tick(CLOCK + 5).await;
    let replayed = app.rows(query).await;
    app.run("ROLLBACK; BEGIN READ ONLY").await;
    app.open_read(&KEY, CLOCK + 5).await.unwrap();
    assert_eq!(app.rows(query).await, replayed);
    assert_eq!(code(app.open_read(b"guess", CLOCK).await), "42501");
}
