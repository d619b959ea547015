//! Installation, and what it leaves in sight.

use crate::install::{FORMAT, check, install};
use crate::server::{Server, binaries};
use crate::session::{KEY, Mode, Replica};

#[tokio::test]
async fn installing_again_checks_the_key_and_the_format() {
    let admin = Replica::new("CREATE TABLE t ()").await.admin;
    install(&admin.client, &KEY).await.unwrap();
    let error = install(&admin.client, &[8; 32]).await.unwrap_err();
    assert!(error.to_string().contains("another replica's key"), "{error}");
    admin.tamper("CREATE OR REPLACE FUNCTION pg_bft.format() RETURNS int4 RETURN 99").await;
    let error = install(&admin.client, &KEY).await.unwrap_err();
    assert!(error.to_string().contains("has pgbft format 99"), "{error}");
}

/// Every function and relation of the layer, with its definition and privileges.
const LAYER: &str = "
    SELECT concat(regexp_replace(pg_get_functiondef(oid), '[(][0-9]+[)]::oid', 'OID', 'g'),
        proowner::regrole, proacl)
    FROM pg_proc
    WHERE (pronamespace = 'pg_bft'::regnamespace OR oid >= 16384 AND pronamespace = 11)
        AND proname !~ '^identity_[0-9]'
    UNION ALL SELECT concat(relname, relkind, relacl, pg_get_viewdef(oid)) FROM pg_class
    WHERE relnamespace = 'pg_bft'::regnamespace
    UNION ALL SELECT c::text FROM pg_bft.catalogs c ORDER BY 1";

#[tokio::test]
async fn a_database_of_an_earlier_format_is_upgraded_and_keeps_its_data() {
    for format in 1..FORMAT {
        upgrade_from(format).await;
    }
}

async fn of_format(server: &'static Server, format: i32) -> Replica {
    let database = server.create_database("template0").await;
    let admin = server.connect(&database, "postgres").await;
    let archive = format!("{}/tests/sql_layer/format_{format}.sql.gz", env!("CARGO_MANIFEST_DIR"));
    let script =
        std::process::Command::new("gzip").args(["-dc", &archive]).output().unwrap().stdout;
    admin
        .run(&format!(
            "BEGIN; SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL allow_system_table_mods = on;
             SET LOCAL session_replication_role = replica;
             SELECT set_config('pgbft.key_hash', encode(sha256('\\x{}'), 'hex'), true); {}; COMMIT",
            hex::encode(KEY),
            String::from_utf8(script).unwrap()
        ))
        .await;
    let app = server.connect(&database, "app").await;
    Replica { server, database, app, admin }
}

async fn upgrade_from(format: i32) {
    let fresh = Replica::new("SELECT").await;
    let Replica { app, admin, .. } = of_format(fresh.server, format).await;
    let schema =
        "CREATE TABLE t (a serial, b int GENERATED ALWAYS AS IDENTITY, c date DEFAULT now())";
    let insert = "INSERT INTO t DEFAULT VALUES";
    app.write(schema).await;
    app.write(insert).await;
    app.open(Mode::Speculate).await;
    app.run("UPDATE t SET c = '2000-01-01'").await;
    let stored = app.seal().await.unwrap();
    app.run("ROLLBACK").await;

    assert!(!check(&admin.client, &KEY).await.unwrap());
    install(&admin.client, &KEY).await.unwrap();
    assert!(check(&admin.client, &KEY).await.unwrap());
    let (upgraded, new) = (admin.rows(LAYER).await, fresh.admin.rows(LAYER).await);
    let difference = upgraded.lines().zip(new.lines()).find(|(a, b)| a != b);
    assert!(upgraded == new, "the layers differ: {difference:?}");
    assert_eq!(admin.rows("SELECT * FROM pg_bft.applied()").await, "1|0");
    assert_eq!(app.write(insert).await.0, "R\tpublic.t\t1\t(2,2,2023-11-14)\n");
    admin.apply(&stored, "").await.unwrap();
    assert_eq!(admin.rows("SELECT a, c FROM t ORDER BY a").await, "1|2000-01-01 2|2023-11-14");
}

/// Format 6 certifies nothing on a server that numbers its columns, so this takes the numbers out.
const AS_BEFORE_15_20: &str = "UPDATE pg_attribute
    SET attoptions = (SELECT array_agg(o) FROM unnest(attoptions) o WHERE o !~ '^pg_attver=')
    WHERE attoptions IS NOT NULL AND pg_bft.is_own(xmin)";

#[tokio::test]
async fn a_schema_change_that_format_6_certified_is_applied_after_the_upgrade() {
    let (first, second) = Server::both().await;
    let (old, new) = tokio::join!(of_format(first, 6), of_format(second, 6));
    let (old, new) = (old.admin, new.admin);
    install(&new.client, &KEY).await.unwrap();
    let replay = async |sql: &str| {
        new.open(Mode::Replay).await;
        new.run(sql).await;
        new.seal().await.unwrap()
    };
    let create = "CREATE TABLE t (a int PRIMARY KEY, b text, c int CHECK (c > 0)) WITH (fillfactor = 50);
        CREATE VIEW v AS TABLE t; CREATE FUNCTION f() RETURNS int RETURN 1; INSERT INTO t VALUES (1)";
    let (certified, _) = old.write(&format!("{create}; {AS_BEFORE_15_20}")).await;
    assert_eq!(replay(create).await, certified);
    new.commit("").await;

    let rewritten = "ALTER TABLE t ALTER b SET STATISTICS 5;
        UPDATE pg_attribute SET attlen = attlen WHERE attrelid = 't'::regclass AND attnum > 0";
    for (sql, here, wrong) in [
        ("ALTER TABLE t ADD d int DEFAULT 7", None, "ALTER TABLE t ADD d int DEFAULT 8"),
        ("ALTER TABLE t ALTER d SET NOT NULL", None, "ALTER TABLE t ALTER a SET STATISTICS 9"),
        ("GRANT SELECT ON t TO app", None, "GRANT INSERT ON t TO app"),
        (
            "ALTER TABLE t ALTER b SET STATISTICS 5",
            Some(rewritten),
            "ALTER TABLE t ALTER b SET STATISTICS 6",
        ),
        ("ALTER TABLE t DROP d; UPDATE t SET b = 'x'", None, "ALTER TABLE t ALTER d DROP NOT NULL"),
    ] {
        let (certified, _) = old.write(&format!("{sql}; {AS_BEFORE_15_20}")).await;
        replay(wrong).await;
        assert!(!new.converge(&certified, 1000).await.unwrap(), "{wrong}");
        new.run("ROLLBACK").await;
        assert_ne!(replay(here.unwrap_or(sql)).await, certified, "{sql}");
        assert!(new.converge(&certified, 1000).await.unwrap(), "{sql}");
        new.commit("").await;
    }
    assert_eq!(new.rows("TABLE t").await, "1|x|");
}

#[tokio::test]
async fn a_database_with_user_objects_is_refused_and_unchanged() {
    let server = &Server::both().await.0;
    let admin = server.connect(&server.create_database("template0").await, "postgres").await;
    admin.run("CREATE TABLE mine ()").await;
    let error = install(&admin.client, &KEY).await.unwrap_err();
    assert!(error.to_string().contains("already holds table mine"), "{error}");
    assert_eq!(admin.rows("SELECT to_regnamespace('pg_bft') IS NULL").await, "t");
}

#[tokio::test]
async fn a_dump_is_that_of_plain_postgresql() {
    let schema = "CREATE EXTENSION pgcrypto;
        CREATE TABLE t (a serial, b int GENERATED ALWAYS AS IDENTITY, c timestamptz DEFAULT now(),
            d uuid DEFAULT gen_random_uuid());
        CREATE VIEW v AS SELECT clock_timestamp(), set_config('a.b', 'c', true), lastval()";
    let replica = Replica::new(schema).await;
    let plain = replica.server.create_database("template0").await;
    replica.server.connect(&plain, "app").await.run(schema).await;

    let dump = |database: &str| {
        let mut command = std::process::Command::new(binaries().join("pg_dump"));
        command.args(["-U", "postgres", database, "-h"]).arg(&replica.server.directory);
        let text = String::from_utf8(command.output().unwrap().stdout).unwrap();
        // \restrict lines carry a random key.
        text.lines().filter(|line| !line.starts_with('\\')).collect::<Vec<_>>().join("\n")
    };
    assert!(dump(&plain).contains("CREATE VIEW"));
    assert_eq!(dump(&replica.database), dump(&plain));
}
