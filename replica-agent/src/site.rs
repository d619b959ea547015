//! Where the agent runs, and a superuser's own connections to its server, outside the pool.

use std::{net::SocketAddr, ops::Deref, path::Path, process::Stdio, sync::Arc, time::Duration};

use tokio::{process::Command, task::JoinSet};
use tokio_postgres::{Client, NoTls};

use crate::{
    Care, Config,
    backend::{ADMIN_OPTIONS, SUPERUSER},
};

const STARTUP_POLL: Duration = Duration::from_millis(50);
/// So that every server prints and reads a definition alike, whatever its database's defaults.
const FORMATS: [(&str, &str); 11] = [
    ("DateStyle", "ISO, YMD"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("array_nulls", "on"),
    ("bytea_output", "hex"),
    ("extra_float_digits", "3"),
    ("jit", "off"),
    ("lc_monetary", "C"),
    ("quote_all_identifiers", "off"),
    ("standard_conforming_strings", "on"),
    ("transform_null_equals", "off"),
];

pub struct Site {
    pub config: Config,
    pub care: Care,
}

/// Dropping it hangs up, also in the middle of a statement.
pub struct Superuser {
    client: Client,
    _connection: JoinSet<Result<(), tokio_postgres::Error>>,
}

impl Deref for Superuser {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Superuser {
    /// The first column of each row.
    pub async fn texts(&self, sql: &str) -> Result<Vec<String>, tokio_postgres::Error> {
        self.query(sql, &[]).await?.iter().map(|row| row.try_get(0)).collect()
    }

    /// Returns once every other client is gone, and its transaction over either way.
    pub async fn end_others(&self) -> Result<(), tokio_postgres::Error> {
        let survivors = "SELECT FROM (SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
            WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()) s(gone) WHERE NOT gone";
        while !self.query(survivors, &[]).await?.is_empty() {}
        Ok(())
    }
}

fn options() -> String {
    let option = |(name, value): &(&str, &str)| format!("-c {name}={} ", value.replace(' ', "\\ "));
    // No log stands behind what a repair writes.
    ADMIN_OPTIONS
        .iter()
        .chain(&FORMATS)
        .chain(&[("synchronous_commit", "on")])
        .map(option)
        .collect()
}

impl Site {
    pub fn spool_directory(&self) -> Arc<Path> {
        self.config.directory.as_path().into()
    }

    /// Where to listen for those who dial `address`.
    pub fn listening(&self, address: SocketAddr) -> SocketAddr {
        SocketAddr::new(self.care.listen.unwrap_or(address.ip()), address.port())
    }

    pub async fn connect(&self, database: &str) -> Result<Superuser, tokio_postgres::Error> {
        // The layer is installed for one profile.
        let ledger = format!("-c pgbft.ledger={}", self.config.cluster.only_detects());
        self.connect_with(database, options() + &ledger).await
    }

    /// A connection that shows the server's own settings, and calls none of its users' functions.
    pub async fn connect_bare(&self, database: &str) -> Result<Superuser, tokio_postgres::Error> {
        self.connect_with(database, "-c search_path=pg_catalog -c role=none".into()).await
    }

    async fn connect_with(
        &self,
        database: &str,
        options: String,
    ) -> Result<Superuser, tokio_postgres::Error> {
        let (client, connection) = tokio_postgres::Config::new()
            .host_path(&self.config.postgres_socket_directory)
            .port(self.config.postgres_port)
            .user(SUPERUSER)
            .dbname(database)
            .options(options)
            .connect(NoTls)
            .await?;
        Ok(Superuser { client, _connection: JoinSet::from_iter([connection]) })
    }

    /// Connects to the first of `databases` that lets it, as soon as one does.
    pub async fn wait_for_server(&self, databases: &[&str]) -> Superuser {
        let mut attempts = 0_u64;
        loop {
            attempts += 1;
            for database in databases {
                match self.connect(database).await {
                    Ok(client) => return client,
                    Err(error) if attempts == 100 => {
                        tracing::warn!(?error, "waiting for PostgreSQL")
                    }
                    Err(_) => {}
                }
            }
            tokio::time::sleep(STARTUP_POLL).await;
        }
    }

    pub fn pg_dump(&self, database: &str) -> Command {
        let mut command = Command::new(&self.care.pg_dump);
        let kept = ["PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"];
        command
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| kept.iter().any(|k| name == k)));
        // As an argument, a name could be taken for a connection string.
        command.env("PGDATABASE", database).env("PGUSER", SUPERUSER).env("PGOPTIONS", options());
        command.env("PGHOST", &self.config.postgres_socket_directory);
        command.env("PGPORT", self.config.postgres_port.to_string());
        command.args(["--encoding=UTF8", "--no-password"]).stdin(Stdio::null()).kill_on_drop(true);
        command
    }
}
