//! Installation, and what it leaves in sight.

use crate::install::install;
use crate::server::{Server, binaries};
use crate::session::{KEY, Replica};

#[tokio::test]
async fn installing_again_checks_the_key_and_the_format() {
    let admin = Replica::new("CREATE TABLE t ()").await.admin;
    install(&admin.client, &KEY).await.unwrap();
    let error = install(&admin.client, &[8; 32]).await.unwrap_err();
    assert!(error.to_string().contains("another replica's key"), "{error}");
    admin.tamper("CREATE OR REPLACE FUNCTION pg_bft.format() RETURNS int4 RETURN 2").await;
    let error = install(&admin.client, &KEY).await.unwrap_err();
    assert!(error.to_string().contains("has pgbft format 2"), "{error}");
}

#[tokio::test]
async fn a_database_with_user_objects_is_refused_and_unchanged() {
    let server = &Server::both().await.0;
    let admin = server.connect(&server.create_database("template0").await, "postgres").await;
    admin.run("CREATE TABLE mine ()").await;
    let error = install(&admin.client, &KEY).await.unwrap_err();
    assert!(error.to_string().contains("already holds table public.mine"), "{error}");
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
