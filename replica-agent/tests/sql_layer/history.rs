//! Servers with the same definitions agree, however each came by them.

use crate::session::{Mode, Pair};

#[tokio::test]
async fn maintenance_on_one_server_shows_in_no_digest() {
    let pair = Pair::new(
        "CREATE TABLE t (a int PRIMARY KEY); INSERT INTO t VALUES (1); ALTER TABLE t ADD added int DEFAULT 7",
    )
    .await;
    pair.follower.admin.run("VACUUM FULL t").await;
    for sql in [
        "ALTER TABLE t ALTER added SET NOT NULL",
        "GRANT SELECT (added) ON t TO writer",
        "ALTER TABLE t RENAME added TO b",
        "ALTER TABLE t ALTER a TYPE int8",
        "ALTER TABLE t ADD b float8 DEFAULT random()",
        "ALTER TABLE t ADD b int DEFAULT 8, ALTER added DROP DEFAULT",
        "CLUSTER t USING t_pkey",
        "ALTER TABLE t CLUSTER ON t_pkey; CREATE TABLE u (); CLUSTER t",
    ] {
        assert!(!pair.disagree(sql).await, "{sql}");
    }
    pair.replicate("ALTER TABLE t CLUSTER ON t_pkey").await;
    assert_eq!(pair.replicate("CLUSTER t").await, "");
}

#[tokio::test]
async fn the_order_of_roles_and_former_parents_show_in_no_digest() {
    let pair =
        Pair::new("CREATE TABLE t (); CREATE TABLE a (); CREATE TABLE b (); CREATE TABLE c ()")
            .await;
    let (original, copy) = (&pair.coordinator.admin, &pair.follower.admin);
    let history = "CREATE ROLE zoe; CREATE ROLE amy; CREATE POLICY p ON t TO zoe, amy;
        ALTER TABLE t INHERIT a, INHERIT b, NO INHERIT a";
    original.tamper(history).await;
    copy.tamper("CREATE ROLE amy; CREATE ROLE zoe; CREATE POLICY p ON t TO amy, zoe; ALTER TABLE t INHERIT b").await;
    for sql in [
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO zoe, amy",
        "ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO zoe, amy",
        "CREATE TABLE granted (); CREATE FUNCTION f() RETURNS int RETURN 1",
        "ALTER POLICY p ON t USING (true)",
        "ALTER TABLE t INHERIT c",
    ] {
        pair.replicate(sql).await;
    }
}

#[tokio::test]
async fn foreign_keys_fire_in_the_order_of_their_making_past_a_power_of_ten() {
    let pair =
        Pair::new("CREATE TABLE p (a int PRIMARY KEY); CREATE TABLE t (z int REFERENCES p, a int)")
            .await;
    let next = "pg_nextoid('pg_class', 'oid', 'pg_class_oid_index')::int8";
    let skip = format!(
        "SELECT count({next}) FROM generate_series({next}, (10 ^ ceil(log({next})))::int8)"
    );
    pair.follower.admin.run(&skip).await;
    pair.replicate("ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES p").await;
    for replica in [&pair.coordinator, &pair.follower] {
        replica.app.open(Mode::Speculate).await;
        let error =
            replica.app.client.batch_execute("INSERT INTO t VALUES (1, 1)").await.unwrap_err();
        assert_eq!(error.as_db_error().unwrap().constraint(), Some("t_z_fkey"));
    }
}
