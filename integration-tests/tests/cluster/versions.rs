//! Replicas on different versions of PostgreSQL.

mod releases;

use std::cell::Cell;

use pgbft_integration_tests::{Cluster, Setup, Shape, fails, newer_postgres, rows, value};
use tokio_postgres::{Client, NoTls};

use crate::{history::workload::Fault, profiles::assert_serializable};

const SCHEMA: &str = "
    CREATE ROLE reader; CREATE ROLE clerk LOGIN IN ROLE reader; CREATE ROLE owner LOGIN;
    CREATE EXTENSION pgcrypto;
    CREATE TYPE mood AS ENUM ('calm', 'busy');
    CREATE TABLE accounts (id serial PRIMARY KEY, balance int NOT NULL CHECK (balance >= 0), gone int,
        kind varchar(9) CHECK (kind IN ('a', 'b')), feels mood, opened timestamptz DEFAULT now());
    ALTER TABLE accounts DROP gone, OWNER TO owner;
    CREATE INDEX ON accounts (lower(kind)) WHERE balance > 0;
    CREATE VIEW rich AS SELECT id, balance FROM accounts WHERE balance > (SELECT 100);
    CREATE FUNCTION refuse() RETURNS int LANGUAGE plpgsql AS $$BEGIN RAISE 'no'; END$$;
    GRANT SELECT ON accounts TO reader; GRANT ALL ON rich TO clerk;
    INSERT INTO accounts (balance) SELECT 100 FROM generate_series(1, 20)";

async fn define_many_things(client: &Client) {
    for line in include_str!("versions/definitions.sql").lines() {
        rows(client, line).await;
    }
}

#[tokio::test]
async fn mixed_versions_agree_on_what_they_share_and_refuse_the_rest() {
    let mut cluster = Shape::Mixed.start().await;
    let client = cluster.connect().await;
    rows(&client, SCHEMA).await;
    define_many_things(&client).await;
    // Each version words this in its own way.
    fails(&client, "SELECT 1 FROM accounts a, (SELECT a.id) b", "42P01").await;
    assert_eq!(fails(&client, "SELECT refuse()", "P0001").await.message(), "no");
    for sql in ["SELECT '0x10'::int", "INSERT INTO accounts (balance) VALUES ('1_0')"] {
        let error = fails(&client, sql, "0A000").await;
        assert!(error.message().ends_with("give different results"), "{error:?}");
    }
    assert_eq!(cluster.view(0).await.unwrap().roster.epoch.0, 0, "the coordinator was blamed");
    cluster.assert_identical().await;
    cluster.assert_healthy().await;

    assert_serializable(&mut cluster, Fault::Healthy).await;
    cluster
        .tamper(
            1,
            "UPDATE accounts SET balance = 666; ALTER TABLE accounts ALTER balance SET DEFAULT 1",
        )
        .await;
    assert_eq!(value(&client, "SELECT max(balance) FROM accounts").await, "100");
    let report = cluster.audit().await;
    let results =
        [0, 1, 2, 3].map(|id| report["replicas"][id]["differences"].as_array().unwrap().len());
    assert_eq!(results, [0, 2, 0, 0], "{report:#}");
}

#[tokio::test]
async fn a_cluster_moves_to_a_newer_version_under_load() {
    let mut cluster = Cluster::start_with(Setup::with(&["--mixed-versions"])).await;
    let (client, newer) = (cluster.connect().await, newer_postgres());
    rows(&client, SCHEMA).await;
    define_many_things(&client).await;
    let (deposits, done) = (Cell::new(0), Cell::new(false));
    let load = async {
        while !done.get() {
            deposits.set(deposits.get() + 1);
            rows(&client, "INSERT INTO accounts (balance) VALUES (1)").await;
            let count = value(&client, "SELECT count(*) - 20 FROM accounts").await;
            assert_eq!(count, deposits.get().to_string());
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    let upgrade = async {
        for id in 0..4 {
            let (replica, before) = (format!("--replica={id}"), deposits.get());
            let said =
                cluster.pgbft("repair", &[&replica, "--pg-bin", newer.to_str().unwrap()]).await;
            assert!(!said.success().contains("still differ") && deposits.get() > before);
        }
        done.set(true);
    };
    tokio::join!(load, upgrade);
    cluster.wait_until_serving().await;
    assert_eq!(value(&client, "SELECT '0x10'::int").await, "16");
    let unset = fails(&client, "SELECT currval('numbers')", "55000").await;
    assert_eq!(unset.where_(), None);
    let url = format!("host=127.0.0.1 port={} user=postgres", cluster.proxy().port());
    let (_, connection) = tokio_postgres::connect(&url, NoTls).await.unwrap();
    assert_eq!(connection.parameter("search_path"), Some(r#""$user", public"#));
    rows(&client, "ALTER TABLE accounts ADD note text").await;
    cluster.proxy().as_role("owner").rows("REINDEX TABLE accounts").await;
    assert_eq!(
        cluster.proxy().as_role("clerk").value("SELECT max(balance) FROM accounts").await,
        "100"
    );
    what_only_the_newer_version_has_is_replicated(&mut cluster).await;
    cluster.assert_identical().await;
}

/// One replica is away, and so applies row images.
async fn what_only_the_newer_version_has_is_replicated(cluster: &mut Cluster) {
    let away = (cluster.coordinator().await + 1) % 4;
    cluster.kill_agent(away).await;
    let client = cluster.proxy().as_role("owner").connect().await;
    cluster.proxy().rows("CREATE SCHEMA newer AUTHORIZATION owner").await;
    for sql in [
        "CREATE TABLE newer.ids (n int, ordered uuid DEFAULT uuidv7(), random uuid DEFAULT uuidv4())",
        "INSERT INTO newer.ids SELECT generate_series(1, 50)",
        "INSERT INTO newer.ids VALUES (51); INSERT INTO newer.ids VALUES (52, uuidv7())",
        "INSERT INTO newer.ids VALUES (53, uuidv7(interval '1 day'))",
        "CREATE TABLE newer.twice (a int, b int GENERATED ALWAYS AS (2 * a) NOT NULL)",
        "INSERT INTO newer.twice VALUES (1), (1), (2), (3)",
        "UPDATE newer.twice SET a = 5 WHERE b = 2",
        "DELETE FROM newer.twice WHERE a = 3; ALTER TABLE newer.twice ADD c int GENERATED ALWAYS AS (-a)",
        "UPDATE newer.twice SET a = 4 WHERE c = -2",
    ] {
        rows(&client, sql).await;
    }
    cluster.revive(&[away]).await;
    let ids = "SELECT array_agg(n ORDER BY ordered) = array_agg(n ORDER BY n), count(DISTINCT random),
        min(uuid_extract_version(ordered)), max(uuid_extract_version(random)),
        count(*) FILTER (WHERE uuid_extract_timestamp(ordered) BETWEEN now() - interval '1 h' AND now())
        FROM newer.ids";
    cluster.assert_everywhere(ids, &["t|53|7|4|52"]).await;
    cluster
        .assert_everywhere("TABLE newer.twice ORDER BY a", &["4|8|-4", "5|10|-5", "5|10|-5"])
        .await;
}
