//! Clients of one database, whether behind the proxy, on one replica or on a plain server.

use std::{process::Command, sync::LazyLock};

use pgbft::postgres::Installation;
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage, config::Host};

use crate::{Output, run};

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

    /// One of PostgreSQL's client programs, aimed at this database.
    pub fn client_program(&self, name: &str) -> Command {
        let mut command = POSTGRES.client(name);
        match &self.config.get_hosts()[0] {
            Host::Tcp(host) => command.env("PGHOST", host),
            Host::Unix(directory) => command.env("PGHOST", directory),
        };
        command.env("PGPORT", self.port().to_string());
        command.env("PGUSER", self.config.get_user().unwrap());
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

/// Runs `sql`, which must succeed, by the simple protocol. Each row is its columns joined by `|`,
/// with `NULL` for a null.
pub async fn rows(client: &Client, sql: &str) -> Vec<String> {
    let messages = client.simple_query(sql).await;
    let messages = messages.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    let row = |message| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some((0..row.len()).map(|at| row.get(at).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
    };
    messages.into_iter().filter_map(row).collect()
}

/// Like [`rows`], for exactly one row.
pub async fn value(client: &Client, sql: &str) -> String {
    let mut rows = rows(client, sql).await;
    assert_eq!(rows.len(), 1, "{sql}: {rows:?}");
    rows.remove(0)
}
