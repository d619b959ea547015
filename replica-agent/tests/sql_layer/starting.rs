//! The self-test that an agent runs at its start.

use crate::self_test;
use crate::session::{KEY, Replica, Session};

const LEFT: &str = "SELECT (SELECT count(*) FROM pg_class), (SELECT count(*) FROM pg_namespace),
    (SELECT count(*) FROM pg_bft.changes), (SELECT count(*) FROM pg_bft.incoming),
    (SELECT count(*) FROM pg_bft.origins), * FROM pg_bft.applied()";

async fn as_agent(replica: &Replica) -> Session {
    let session = replica.server.connect(&replica.database, "postgres").await;
    session.run("SET search_path = pg_catalog; SET session_replication_role = replica").await;
    session
}

#[tokio::test]
async fn the_self_test_passes_among_users_objects_and_leaves_nothing() {
    let replica = Replica::new("CREATE SCHEMA scratch; CREATE TABLE scratch.rows (a serial)").await;
    let hostile = format!(
        "CREATE PUBLICATION everything FOR ALL TABLES; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app;
        ALTER DATABASE {0} SET default_transaction_read_only = on; ALTER DATABASE {0} SET TimeZone = 'Japan';
        ALTER DATABASE {0} SET temp_file_limit = 0; ALTER DATABASE {0} SET work_mem = 64",
        replica.database
    );
    replica.admin.tamper(&hostile).await;
    let before = replica.admin.rows(LEFT).await;
    self_test::run(&as_agent(&replica).await.client, &KEY).await.unwrap();
    assert_eq!(replica.admin.rows(LEFT).await, before);
}

#[tokio::test]
async fn the_self_test_says_how_a_server_misbehaves() {
    let after_ddl = |body: &str| {
        format!(
            "CREATE FUNCTION odd() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
            CREATE EVENT TRIGGER z ON ddl_command_end EXECUTE FUNCTION odd(); ALTER EVENT TRIGGER z ENABLE ALWAYS"
        )
    };
    let stamp =
        "UPDATE pg_attribute SET attfdwoptions = ARRAY['at=' || pg_current_wal_insert_lsn()]
        WHERE attname = 'note'";
    let uncapture = "UPDATE pg_trigger SET tgenabled = 'D' WHERE tgname = 'pg_bft_rows';
        UPDATE pg_class SET relkind = relkind WHERE relname = 'rows'";
    let idle = "CREATE OR REPLACE FUNCTION pg_bft.apply() RETURNS void LANGUAGE sql AS ''";
    let stopped = "CREATE OR REPLACE FUNCTION pg_catalog.now() RETURNS timestamptz STABLE RETURN 'epoch'::timestamptz";
    for (fault, words) in [
        (after_ddl(stamp), "leave other values in pg_attribute each time"),
        (after_ddl(uncapture), "are not captured"),
        (after_ddl("RAISE 'no more'"), "ordinary statements fail: db error: ERROR: no more"),
        (idle.into(), "applying row images gives other rows"),
        (stopped.into(), "now() does not give"),
    ] {
        let replica = Replica::new("SELECT").await;
        replica.admin.tamper(&fault).await;
        let error = self_test::run(&as_agent(&replica).await.client, &KEY).await.unwrap_err();
        assert!(format!("{error:#}").contains(words), "{error:#}");
    }
}
