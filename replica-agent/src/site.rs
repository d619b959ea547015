//! Where the agent runs, and a superuser's own connections to its server, outside the pool.

use std::{net::SocketAddr, path::Path, process::Stdio, sync::Arc, time::Duration};

use anyhow::Context;
use tokio::process::{Child, Command};

pub use crate::backend::Superuser;
use crate::{
    Care, Config,
    backend::{Admin, Logins, Options, SUPERUSER, Urgency, WRITING, is_restriction},
    database::HOME,
};

const STARTUP_POLL: Duration = Duration::from_millis(50);
const LOGIN_POLL: Duration = Duration::from_millis(5);
/// So that every server prints and reads a definition alike, whatever its database's defaults.
const FORMATS: &Options = &[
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
/// No log stands behind what a repair writes.
const DURABLE: &Options = &[("synchronous_commit", "on")];

pub struct Site {
    pub config: Config,
    pub care: Care,
    pub logins: Arc<Logins>,
}

impl Site {
    pub fn new(config: Config, care: Care) -> Self {
        let admin = Admin::new(&config.postgres_socket_directory, config.postgres_port);
        Self { config, care, logins: Logins::new(admin) }
    }

    pub fn spool_directory(&self) -> Arc<Path> {
        self.config.directory.as_path().into()
    }

    /// Where to listen for those who dial `address`.
    pub fn listening(&self, address: SocketAddr) -> SocketAddr {
        SocketAddr::new(self.care.listen.unwrap_or(address.ip()), address.port())
    }

    /// It gets into a database that allows no connections too.
    pub async fn connect(&self, database: &str) -> Result<Superuser, tokio_postgres::Error> {
        // The layer is installed for one profile.
        let ledger = if self.config.cluster.only_detects() { "true" } else { "false" };
        let options = [WRITING, FORMATS, DURABLE, &[("pgbft.ledger", ledger)]].concat();
        let connect = || self.logins.admin.connect(database, &options);
        match connect().await {
            Err(error) if error.code().is_some_and(|it| is_restriction(it.code().as_bytes())) => {
                let bypass = &self.logins.bypass;
                let passed = bypass.during(SUPERUSER, database, Urgency::Yields, connect());
                Box::pin(passed).await.unwrap_or(Err(error))
            }
            result => result,
        }
    }

    /// A connection that shows the server's own settings, and calls none of its users' functions.
    pub async fn connect_bare(&self, database: &str) -> Result<Superuser, tokio_postgres::Error> {
        self.logins.admin.connect(database, &[]).await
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
        let options = self.logins.admin.command_line(&[WRITING, FORMATS, DURABLE].concat());
        // As an argument, a name could be taken for a connection string.
        command.env("PGDATABASE", database).env("PGUSER", SUPERUSER).env("PGOPTIONS", options);
        command.env("PGHOST", &self.config.postgres_socket_directory);
        command.env("PGPORT", self.config.postgres_port.to_string());
        command.args(["--encoding=UTF8", "--no-password"]).stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    /// Starts a [`pg_dump`](Self::pg_dump) of `database`, which need not allow connections.
    pub async fn start_dump(&self, database: &str, mut dump: Command) -> anyhow::Result<Child> {
        let name = format!("pgbft dump {:x}", rand::random::<u64>());
        dump.env("PGAPPNAME", &name);
        let mut spawn =
            || dump.spawn().with_context(|| format!("cannot run {:?}", self.care.pg_dump));
        let Ok(home) = self.connect_bare(HOME).await else { return spawn() };
        let closed = "SELECT FROM pg_database WHERE datname = $1 AND NOT datallowconn";
        let settled = self.logins.bypass.settled().await;
        if home.query_opt(closed, &[&database]).await?.is_none() {
            return spawn();
        }
        drop(settled);
        let log_in = async {
            let mut child = spawn()?;
            let is_in = "SELECT FROM pg_stat_activity WHERE application_name = $1 AND query <> ''";
            while child.try_wait()?.is_none() && home.query(is_in, &[&name]).await?.is_empty() {
                tokio::time::sleep(LOGIN_POLL).await;
            }
            Ok(child)
        };
        self.logins.bypass.during(SUPERUSER, database, Urgency::Yields, log_in).await?
    }
}
