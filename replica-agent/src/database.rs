//! The PostgreSQL server as a whole: setting it up, and what the agent asks of it as superuser.

use std::{
    collections::BTreeSet,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use anyhow::Context;
use parking_lot::Mutex;
use pgbft_protocol::Position;
use tokio_postgres::Client;

use crate::{
    backend::{Backend, Broken, Function, Pool, Purpose, restore_restrictions},
    install, likeness,
    site::Site,
    store::Mark,
};

/// Always exists, so server-wide work is done there.
pub const HOME: &str = "postgres";
/// The databases that can hold users' data, whether or not they allow connections now.
pub const CONNECTABLE: &str = "SELECT datname::text FROM pg_database
    WHERE (datallowconn OR datname <> 'template0') AND datconnlimit <> -2";
const SYNC: &str =
    "SET LOCAL synchronous_commit = on; SELECT pg_logical_emit_message(true, 'pgbft', '')";

impl Mark {
    /// Reads the row of `pg_bft.applied()`.
    pub fn parse(row: &[String]) -> Result<Self, Broken> {
        let parse = || {
            let position = Position(row.first()?.parse().ok()?);
            Some(Self { position, index: row.get(1)?.parse().ok()? })
        };
        parse().ok_or(Broken::Other("the last mark cannot be read"))
    }
}

pub struct Database {
    pub pool: Arc<Pool>,
    /// Lets the agent, and no client, call the functions in `pg_bft`.
    pub key: [u8; 32],
    pub spool_directory: Arc<Path>,
    pub transaction_bytes_max: AtomicU64,
    pub traits: likeness::Traits,
    /// The databases with commits since they were last tidied.
    written: Mutex<BTreeSet<String>>,
}

impl Database {
    /// Waits for the server, and prepares it. The second value is a connection that does nothing
    /// but close when the server stops.
    pub async fn open(site: &Site, key: [u8; 32]) -> anyhow::Result<(Arc<Self>, Backend)> {
        let (config, home) = (&site.config, site.wait_for_server(&[HOME]).await);
        let bare = site.connect_bare(HOME).await?;
        likeness::check_settings(&bare).await?;
        let traits = likeness::traits(&bare).await?;
        drop(bare);
        // The home database is done last, so its format shows that the others have theirs.
        let current = install::check(&home, &key).await?;
        // A server that turns out to be someone else's is left as it was.
        if !current {
            for name in home.texts(CONNECTABLE).await? {
                install::check(&*site.connect(&name).await?, &key).await?;
            }
        }
        // A COMMIT of an earlier run could otherwise land after its mark was looked for.
        home.end_others().await?;
        restore_restrictions(&home).await?;
        if !current {
            install_elsewhere(site, &home, &key).await?;
            install::install(&home, &key).await?;
        }

        let pool = Pool::new(site.logins.clone());
        let sentinel =
            pool.admin(HOME, Purpose::Admin).await.context("cannot connect to PostgreSQL")?;
        let (spool_directory, transaction_bytes_max) =
            (config.directory.as_path().into(), config.cluster.transaction_bytes_max.into());
        likeness::check_behaviour(site, &key).await?;
        Ok((
            Arc::new(Self {
                pool,
                key,
                spool_directory,
                transaction_bytes_max,
                traits,
                written: Mutex::default(),
            }),
            sentinel,
        ))
    }

    pub fn transaction_bytes_max(&self) -> u64 {
        self.transaction_bytes_max.load(Ordering::Relaxed)
    }

    pub async fn query(&self, database: &str, sql: &str) -> Result<Vec<Vec<String>>, Broken> {
        self.pool.admin(database, Purpose::Admin).await?.query(sql).await
    }

    /// The server's log is one for all databases, so it has every commit up to the highest mark.
    pub async fn last_mark(&self) -> Result<Mark, Broken> {
        let mut last = Mark::default();
        for database in self.query(HOME, CONNECTABLE).await?.concat() {
            last = last.max(self.last_mark_in(&database).await?);
        }
        Ok(last)
    }

    pub async fn last_mark_in(&self, database: &str) -> Result<Mark, Broken> {
        Mark::parse(&self.query(database, "SELECT * FROM pg_bft.applied()").await?.concat())
    }

    /// Returns once every commit so far is on disk.
    pub async fn sync(&self) -> Result<(), Broken> {
        self.query(HOME, SYNC).await.map(drop)
    }

    /// Ends a server process, and waits until its transaction is over either way.
    pub async fn terminate(&self, pid: u32) -> Result<(), Broken> {
        let sql = format!(
            "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE pid = {pid}"
        );
        while !self.query(HOME, &sql).await?.is_empty() {}
        Ok(())
    }

    /// Each pair is one of `pids`, and a process whose lock it waits for.
    pub async fn blockers(&self, pids: &[u32]) -> Result<Vec<(u32, u32)>, Broken> {
        let pids: Vec<String> = pids.iter().map(u32::to_string).collect();
        let sql = format!(
            "SELECT waiter, unnest(pg_blocking_pids(waiter)) FROM unnest('{{{}}}'::int4[]) waiter",
            pids.join(",")
        );
        let pair =
            |row: &Vec<String>| Some((row.first()?.parse().ok()?, row.get(1)?.parse().ok()?));
        Ok(self.query(HOME, &sql).await?.iter().filter_map(pair).collect())
    }

    /// Whether a correct coordinator could have drawn all of these sequence values.
    pub async fn check_draws(&self, database: &str, draws: &[u8]) -> Result<bool, Broken> {
        let mut backend = self.pool.admin(database, Purpose::Admin).await?;
        Ok(*backend.call(Function::CheckDraws, &[draws]).await? == [1])
    }

    pub fn note_written(&self, database: &str) {
        let mut written = self.written.lock();
        if !written.contains(database) {
            written.insert(database.to_owned());
        }
    }

    /// Frees what pgbft's own tables no longer need.
    pub async fn tidy(&self) -> Result<(), Broken> {
        let written = std::mem::take(&mut *self.written.lock());
        let mut result = Ok(());
        // One may have been dropped since, which is no reason to pass over the rest.
        for database in written {
            for sql in ["SELECT pg_bft.tidy()", install::VACUUM] {
                result = result.and(self.query(&database, sql).await.map(drop));
            }
        }
        result
    }
}

/// Covers every database but the home one, those that take no connections too.
async fn install_elsewhere(site: &Site, home: &Client, key: &[u8; 32]) -> anyhow::Result<()> {
    let open_template = "UPDATE pg_database SET datallowconn = $1 WHERE datname = 'template0'";
    let names = "SELECT datname::text FROM pg_database
        WHERE datname <> current_database() AND datconnlimit <> -2";
    home.execute(open_template, &[&true]).await?;
    let installed = async {
        for row in home.query(names, &[]).await? {
            install::install(&*site.connect(row.try_get(0)?).await?, key).await?;
        }
        anyhow::Ok(())
    };
    let installed = installed.await;
    home.execute(open_template, &[&false]).await?;
    installed
}
