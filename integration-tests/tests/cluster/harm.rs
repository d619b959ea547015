//! Ordinary SQL that must neither stop a replica nor cost the coordinator its epoch.

mod epochs;
mod limits;
mod lockouts;
mod stalls;

use pgbft_integration_tests::{Cluster, Database, Plain};

/// Makes the database `name`, and a role of that name that owns it.
async fn owner(server: &Database, name: &str) -> Database {
    server.rows(&format!("CREATE ROLE {name} LOGIN CREATEDB")).await;
    server.rows(&format!("CREATE DATABASE {name} OWNER {name}")).await;
    server.clone().named(name).as_role(name)
}

/// Runs `script` as the owner of a new database `name` on both, and returns what psql printed.
async fn as_on_postgres(cluster: &Cluster, plain: &Plain, name: &str, script: &str) -> String {
    let run = async |server: Database| owner(&server, name).await.psql(script).await;
    let (ours, theirs) = tokio::join!(run(cluster.proxy()), run(plain.database()));
    assert_eq!(ours, theirs, "{script}");
    ours.stdout + &ours.stderr
}

/// The SQLSTATE and the message with which a login is refused.
async fn refusal(database: &Database) -> (String, String) {
    let error = database.try_connect().await.expect_err("the login succeeded");
    let error = error.as_db_error().unwrap_or_else(|| panic!("{error:?}"));
    (error.code().code().into(), error.message().into())
}

async fn epoch(cluster: &Cluster) -> u64 {
    cluster.status().await.epoch.unwrap()
}
