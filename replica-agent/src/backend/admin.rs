//! How the agent logs in as the superuser, whatever defaults users have given a role or a database.

use std::{
    ops::Deref,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_postgres::{Client, Error, NoTls};

pub const SUPERUSER: &str = "postgres";

/// The names and values of settings.
pub type Options = [(&'static str, &'static str)];

/// Users' values for these could refuse the login, or end or fail any statement.
const ACCESS: &Options = &[
    ("client_encoding", "UTF8"),
    ("exit_on_error", "off"),
    ("idle_in_transaction_session_timeout", "0"),
    ("idle_session_timeout", "0"),
    ("local_preload_libraries", ""),
    ("lock_timeout", "0"),
    ("role", "none"),
    ("search_path", "pg_catalog"),
    ("session_preload_libraries", ""),
    ("statement_timeout", "0"),
    ("temp_file_limit", "-1"),
];

/// For a connection that writes.
pub const WRITING: &Options = &[
    ("application_name", "pgbft agent"),
    ("default_transaction_isolation", "read committed"),
    ("default_transaction_read_only", "off"),
    // Changing it for each set of row images would throw away the connection's plans.
    ("session_replication_role", "replica"),
];

pub struct Admin {
    socket_directory: PathBuf,
    port: u16,
    /// The server's major and minor version, once [`connect`](Self::connect) has seen them.
    version: Mutex<(u32, u32)>,
}

impl Admin {
    pub fn new(socket_directory: &Path, port: u16) -> Self {
        Self { socket_directory: socket_directory.into(), port, version: Mutex::default() }
    }

    pub fn socket_path(&self) -> PathBuf {
        self.socket_directory.join(format!(".s.PGSQL.{}", self.port))
    }

    /// What a superuser's startup packet must say, and then `more`.
    pub fn options(&self, more: &Options) -> Vec<(&'static str, &'static str)> {
        let version = *self.version.lock();
        let restricts = matches!(version, (15, 8..) | (16, 4..) | (17.., _));
        let newer = [
            restricts.then_some(("restrict_nonsystem_relation_kind", "")),
            (version.0 >= 17).then_some(("transaction_timeout", "0")),
        ];
        ACCESS.iter().copied().chain(newer.into_iter().flatten()).chain(more.to_vec()).collect()
    }

    /// The same, as for `PGOPTIONS`.
    pub fn command_line(&self, more: &Options) -> String {
        let option = |(name, value): (_, &str)| format!("-c {name}={} ", value.replace(' ', "\\ "));
        self.options(more).into_iter().map(option).collect()
    }

    pub async fn connect(&self, database: &str, more: &Options) -> Result<Superuser, Error> {
        let mut config = tokio_postgres::Config::new();
        config.host_path(&self.socket_directory).port(self.port).user(SUPERUSER).dbname(database);
        loop {
            let options = self.command_line(more);
            let (client, connection) = config.options(&options).connect(NoTls).await?;
            *self.version.lock() = parse_version(connection.parameter("server_version"));
            // The first login shows which further options the server takes.
            if options == self.command_line(more) {
                return Ok(Superuser { client, _connection: JoinSet::from_iter([connection]) });
            }
        }
    }
}

/// As in `15.20 (Debian 15.20-0+deb12u1)` or `19beta1`.
fn parse_version(version: Option<&str>) -> (u32, u32) {
    let numbers = version.unwrap_or_default().split(|c: char| !c.is_ascii_digit());
    let mut numbers = numbers.map(|number| number.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

/// A connection outside the pool. Dropping it hangs up, also in the middle of a statement.
pub struct Superuser {
    client: Client,
    _connection: JoinSet<Result<(), Error>>,
}

impl Deref for Superuser {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Superuser {
    /// The first column of each row.
    pub async fn texts(&self, sql: &str) -> Result<Vec<String>, Error> {
        self.query(sql, &[]).await?.iter().map(|row| row.try_get(0)).collect()
    }

    /// Returns once every other client is gone, and its transaction over either way.
    pub async fn end_others(&self) -> Result<(), Error> {
        let survivors = "SELECT FROM (SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
            WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()) s(gone) WHERE NOT gone";
        while !self.query(survivors, &[]).await?.is_empty() {}
        Ok(())
    }
}
