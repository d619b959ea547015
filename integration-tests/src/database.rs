//! Clients of one database, whether behind the proxy, on one replica or on a plain server.

use std::{process::Command, sync::LazyLock};

use pgbft::postgres::Installation;
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage, config::Host, error::DbError};

use crate::{Output, run, wait::PATIENCE, wait_until};

pub(crate) static POSTGRES: LazyLock<Installation> = LazyLock::new(|| {
    let chosen = std::env::var_os("PGBFT_PG_BIN").map(std::path::PathBuf::from);
    Installation::find(chosen.as_deref(), None).unwrap()
});

/// Where to connect, and as whom.
#[derive(Clone, Debug)]
pub struct Database {
    pub config: Config,
}

impl Database {
    pub fn at(url: &str) -> Self {
        Self { config: url.parse().unwrap() }
    }

    /// Another database of the same server.
    #[must_use]
    pub fn named(mut self, name: &str) -> Self {
        self.config.dbname(name);
        self
    }

    #[must_use]
    pub fn as_role(mut self, role: &str) -> Self {
        self.config.user(role);
        self
    }

    pub fn port(&self) -> u16 {
        self.config.get_ports()[0]
    }

    pub async fn try_connect(&self) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = self.config.connect(NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub async fn connect(&self) -> Client {
        self.try_connect().await.unwrap()
    }

    /// Runs `sql`, which must succeed, on a new connection. See [`rows`].
    pub async fn rows(&self, sql: &str) -> Vec<String> {
        rows(&self.connect().await, sql).await
    }

    /// Like [`Self::rows`], for exactly one row.
    pub async fn value(&self, sql: &str) -> String {
        value(&self.connect().await, sql).await
    }

    /// Waits until `count` of the server's sessions wait for `event`, such as `Lock` or `PgSleep`.
    pub async fn wait_for_waiters(&self, event: &str, count: usize) {
        let client = self.connect().await;
        let sql = format!(
            "SELECT count(*) FROM pg_stat_activity WHERE '{event}' IN (wait_event_type, wait_event)"
        );
        let what = format!("{count} sessions wait for {event}");
        wait_until(&what, async || value(&client, &sql).await == count.to_string()).await;
    }

    /// One of PostgreSQL's client programs, aimed at this database.
    pub fn client_program(&self, name: &str) -> Command {
        let mut command = POSTGRES.client(name);
        match &self.config.get_hosts()[0] {
            Host::Tcp(host) => command.env("PGHOST", host),
            Host::Unix(directory) => command.env("PGHOST", directory),
        };
        command.env("PGPORT", self.port().to_string());
        command.env("PGUSER", self.config.get_user().unwrap());
        if let Some(password) = self.config.get_password() {
            command.env("PGPASSWORD", str::from_utf8(password).unwrap());
        }
        command.env("PGDATABASE", self.config.get_dbname().unwrap());
        command
    }

    /// Feeds `script` to psql, which goes on after an error unless the script says otherwise.
    pub async fn psql(&self, script: impl AsRef<[u8]>) -> Output {
        let mut command = self.client_program("psql");
        command.arg("--no-psqlrc");
        run(command, script.as_ref()).await
    }

    pub async fn pgbench(&self, arguments: &[&str]) -> Output {
        let mut command = self.client_program("pgbench");
        command.args(arguments);
        run(command, b"").await
    }
}

/// Runs `sql` by the simple protocol. Each row is its columns joined by `|`, with `NULL` for a
/// null. The connection must survive.
pub async fn try_rows(client: &Client, sql: &str) -> Result<Vec<String>, Box<DbError>> {
    let messages = tokio::time::timeout(PATIENCE, client.simple_query(sql)).await;
    let messages = messages.unwrap_or_else(|_| panic!("gave up waiting for {sql}"));
    let messages = messages.map_err(|error| {
        Box::new(error.as_db_error().unwrap_or_else(|| panic!("{sql}: {error:?}")).clone())
    })?;
    let row = |message| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some((0..row.len()).map(|at| row.get(at).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
    };
    Ok(messages.into_iter().filter_map(row).collect())
}

/// Like [`try_rows`], for `sql` that must succeed.
pub async fn rows(client: &Client, sql: &str) -> Vec<String> {
    try_rows(client, sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
}

/// Runs `sql`, which must fail with the SQLSTATE `code`.
pub async fn fails(client: &Client, sql: &str, code: &str) -> DbError {
    match try_rows(client, sql).await {
        Err(error) if error.code().code() == code => *error,
        other => panic!("{sql}: expected {code}, got {other:?}"),
    }
}

/// Like [`rows`], for exactly one row.
pub async fn value(client: &Client, sql: &str) -> String {
    let mut rows = rows(client, sql).await;
    assert_eq!(rows.len(), 1, "{sql}: {rows:?}");
    rows.remove(0)
}
