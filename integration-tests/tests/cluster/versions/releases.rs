//! Each major version by itself, minor releases side by side, and a release that does not work.

use std::{fs, path::PathBuf};

use pgbft_integration_tests::{Cluster, Setup, rows, wait_until};

use super::{SCHEMA, define_many_things};

async fn pgbench(cluster: &Cluster) {
    let report =
        cluster.proxy().pgbench(&["-c", "4", "-t", "10", "-M", "prepared"]).await.success();
    assert!(report.contains("actually processed: 40/40\n"), "{report}");
}

#[tokio::test]
async fn pgbench_and_a_rebuild_work_on_every_major() {
    let mut cluster = Cluster::start().await;
    let proxy = cluster.proxy();
    proxy.pgbench(&["-i", "-I", "dtpf"]).await.success();
    let fill = "INSERT INTO pgbench_branches VALUES (1, 0);
        INSERT INTO pgbench_tellers SELECT generate_series(1, 10), 1, 0;
        ALTER TABLE pgbench_history DROP CONSTRAINT pgbench_history_aid_fkey";
    proxy.rows(fill).await;
    pgbench(&cluster).await;
    let relying_on_the_path = "
        CREATE FUNCTION fold(text) RETURNS text IMMUTABLE RETURN lower($1);
        CREATE FUNCTION norm(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN fold($1); END';
        CREATE TABLE names (z text, a text UNIQUE); CREATE UNIQUE INDEX z_first ON names (norm(z));
        ALTER TABLE names DROP CONSTRAINT names_a_key, ADD UNIQUE (a); INSERT INTO names VALUES ('Z', 'a')";
    proxy.rows(relying_on_the_path).await;

    cluster.wipe(3).await;
    assert!(!cluster.repair(3).await.contains("still differ"));
    let indexes =
        "SELECT indexrelid::regclass FROM pg_index WHERE indrelid = 'names'::regclass ORDER BY 1";
    cluster.assert_everywhere(indexes, &["z_first", "names_a_key"]).await;
    pgbench(&cluster).await;
    cluster.assert_identical().await;
    cluster.assert_healthy().await;
}

async fn versions(cluster: &Cluster) -> [String; 2] {
    let version = async |replica| cluster.direct(replica).value("SHOW server_version_num").await;
    [version(0).await, version(1).await]
}

#[tokio::test]
async fn a_cluster_moves_to_the_next_minor_release_in_place_and_works_in_between() {
    let older = std::env::var_os("PGBFT_TEST_OLDER_MINOR_PG_BIN").map(PathBuf::from);
    assert!(
        older.is_some(),
        "set PGBFT_TEST_OLDER_MINOR_PG_BIN to an earlier minor release's programs"
    );
    let mut cluster = Cluster::stopped(Setup::default()).await;
    cluster.resume_on(std::slice::from_ref(&older)).await;
    cluster.proxy().rows(SCHEMA).await;
    let nested =
        "CREATE TYPE place AS (x int, y int); CREATE TABLE sites (id int, at place, note text);
        INSERT INTO sites VALUES (1, (2, 3), 'old')";
    cluster.proxy().rows(nested).await;
    cluster.stop().await;

    // Two and two, so that nothing commits unless both releases agree.
    cluster.resume_on(&[older, None]).await;
    let [old, new] = versions(&cluster).await;
    assert!(old < new && old[..2] == new[..2] && !cluster.cluster_file().mixed_versions);
    let client = cluster.connect().await;
    for sql in [
        "ALTER TABLE sites ADD added int DEFAULT 7",
        "ALTER TABLE sites ALTER id TYPE int8, DROP note",
        "ALTER TYPE place ADD ATTRIBUTE z int",
        "ALTER TABLE accounts ALTER balance SET (n_distinct = 5)",
    ] {
        rows(&client, sql).await;
    }
    define_many_things(&client).await;
    cluster.proxy().pgbench(&["-i", "-I", "dtp"]).await.success();
    rows(&client, "INSERT INTO pgbench_branches VALUES (1, 0)").await;
    pgbench(&cluster).await;
    cluster.assert_audit_passes().await;
    for replica in [0, 1] {
        cluster.tamper(replica, "DROP TABLE sites").await;
        let said = cluster.repair(replica).await;
        assert!(said.contains("made anew") && !said.contains("still differ"), "{said}");
    }
    rows(&client, "ALTER TABLE sites ALTER added TYPE int8").await;
    cluster.stop().await;

    cluster.resume_on(&[None]).await;
    assert_eq!(versions(&cluster).await, [new.clone(), new]);
    cluster.proxy().rows("ALTER TABLE sites ADD last text; ALTER TABLE people ADD last text").await;
    cluster.assert_everywhere("TABLE sites", &["1|(2,3,)|7|NULL"]).await;
    cluster.assert_audit_passes().await;
    cluster.assert_healthy().await;
}

#[tokio::test]
async fn an_agent_does_not_join_with_a_server_that_fails_the_self_test() {
    let mut cluster = Cluster::start().await;
    let stamping = "SET session_replication_role = replica;
        CREATE FUNCTION stamp() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE pg_attribute SET attfdwoptions = ARRAY['of=' || attrelid] WHERE attname = 'note';
        END $$;
        CREATE EVENT TRIGGER z ON ddl_command_end EXECUTE FUNCTION stamp(); ALTER EVENT TRIGGER z ENABLE ALWAYS";
    // One odd database is for an audit to find.
    cluster.direct(3).named("template1").rows(stamping).await;
    cluster.kill_agent(3).await;
    cluster.revive(&[3]).await;

    cluster.direct(3).rows(stamping).await;
    cluster.kill_agent(3).await;
    fs::write(cluster.replica_directory(3).join("revive"), "").unwrap();
    let words = "fails pgbft's self-test: the same statements leave other values in pg_attribute";
    wait_until("the agent says why it stops", async || cluster.output().contains(words)).await;
    assert_eq!(cluster.states().await[3], "down");
    cluster.repair(3).await;
    cluster.assert_identical().await;
}
