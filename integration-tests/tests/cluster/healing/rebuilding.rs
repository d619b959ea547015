//! A replica that is made anew behaves like the others, and like one PostgreSQL server.

use std::cell::Cell;

use pgbft_integration_tests::{Cluster, Plain, fails, rows, try_rows, value};
use tokio_postgres::Client;

const BACKWARDS: &str = include_str!("backwards.sql");
/// Each has an outcome that PostgreSQL chooses by OIDs.
const PROBES: [&str; 10] = [
    "INSERT INTO keys VALUES (1, 1, 1, '[1,2)')",
    "INSERT INTO keys VALUES (2, 1, 1, '[1,2)')",
    "INSERT INTO keys VALUES (2, 2, 1, '[1,2)')",
    "INSERT INTO z_links VALUES (9, 9)",
    "DELETE FROM keys",
    "DELETE FROM split",
    "TRUNCATE keys",
    "SELECT string_agg(n::text, ' ') FROM parent",
    "ALTER TABLE parent ADD CHECK (n > 9)",
    "DROP TABLE z_child",
];
async fn outcome(client: &Client, sql: &str) -> String {
    match try_rows(client, sql).await {
        Ok(rows) => rows.join("\n"),
        Err(error) => format!("{:?} {} {:?}", error.code(), error.message(), error.detail()),
    }
}

/// Each replica's own server is asked too, since the cluster would outvote one that is odd.
async fn assert_like(cluster: &Cluster, plain: &Client) {
    let client = cluster.connect().await;
    for sql in PROBES {
        assert_eq!(outcome(&client, sql).await, outcome(plain, sql).await, "{sql}");
    }
    cluster.settle().await;
    for replica in 0..4 {
        let direct = cluster.direct(replica).connect().await;
        for sql in PROBES {
            // The layer's state for a replay, which lets writes through with foreign keys on.
            rows(&direct, "BEGIN; SET LOCAL backtrace_functions = '2,0,0,00,0,0,0'").await;
            assert_eq!(outcome(&direct, sql).await, outcome(plain, sql).await, "{replica}: {sql}");
            rows(&direct, "ROLLBACK").await;
        }
    }
}

#[tokio::test]
async fn every_replica_is_rebuilt_in_turn_while_rows_and_definitions_change() {
    let (mut cluster, plain) = tokio::join!(Cluster::start(), Plain::start());
    let (client, plain) = (cluster.connect().await, plain.connect().await);
    let on_both =
        async |sql: &str| assert_eq!(rows(&client, sql).await, rows(&plain, sql).await, "{sql}");
    on_both(BACKWARDS).await;
    on_both("CREATE TABLE load (n serial PRIMARY KEY)").await;
    // The coordinator makes these in one order, and the others in the order of their commits.
    let slow = cluster.connect().await;
    rows(&slow, "BEGIN; CREATE TABLE begun_first ()").await;
    rows(&client, "CREATE TABLE committed_first ()").await;
    rows(&slow, "COMMIT").await;

    let (written, writer) = (Cell::new(0), cluster.connect().await);
    for replica in [3, 2, 1, 0] {
        cluster.settle().await;
        cluster.direct((replica + 3) % 4).rows("VACUUM FULL keys").await;
        cluster.wipe(replica).await;
        on_both(&format!("ALTER TABLE keys ADD in_{replica} int DEFAULT {replica}")).await;
        let done = Cell::new(false);
        let load = async {
            while !done.get() {
                rows(&writer, "INSERT INTO load DEFAULT VALUES").await;
                written.set(written.get() + 1);
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            }
        };
        let rebuild = async {
            assert!(!cluster.repair(replica).await.contains("still differ"));
            done.set(true);
        };
        tokio::join!(load, rebuild);

        let name = format!("after_{replica}");
        on_both(&format!("CREATE TABLE {name} (n int DEFAULT 1)")).await;
        on_both(&format!(
            "ALTER TABLE keys ALTER in_{replica} SET NOT NULL, ALTER added TYPE numeric({replica}9)"
        ))
        .await;
        on_both("ALTER POLICY shared ON keys USING (a > 0)").await;
        on_both("ALTER TABLE modelled ALTER n SET CYCLE; ALTER DOMAIN grid DROP DEFAULT").await;
        // Of two roles that may, the older one counts as the grantor.
        on_both(&format!("SET ROLE both_of_them; GRANT SELECT ON {name} TO PUBLIC; RESET ROLE"))
            .await;
        let acl = format!("SELECT relacl FROM pg_class WHERE relname = '{name}'");
        cluster.assert_everywhere(&acl, &[&value(&plain, &acl).await]).await;
        assert_like(&cluster, &plain).await;
        if replica == 2 {
            // Two originals and two copies list these in different orders.
            fails(&client, "DROP ROLE amy", "2BP01").await;
            fails(&client, "DROP SCHEMA crowd", "2BP01").await;
            on_both("DROP SCHEMA crowd CASCADE").await;
        }
    }
    assert_eq!(value(&client, "SELECT count(*) FROM load").await, written.get().to_string());
    cluster.assert_identical().await;
    cluster.assert_healthy().await;
}
