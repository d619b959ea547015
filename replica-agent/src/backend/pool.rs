//! Connections, kept by login and lent out one transaction at a time.
//!
//! A connection carries nothing from one transaction to the next but parsed statements: settings
//! travel in each transaction's context. That is why any replica can take over any session.

use std::{
    ops::{Deref, DerefMut},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{BATCH_TRANSACTIONS_MAX, Login, Setting};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Broken, connection::Connection};

pub const SUPERUSER: &str = "postgres";
/// With what is lent out, this stays under the server's `max_connections`.
const IDLE_MAX: usize = 64;
const IDLE_TIME_MAX: Duration = Duration::from_secs(120);
const WAIT_MAX: Duration = Duration::from_secs(30);

/// A database's owner can change its defaults, so the agent's own connections state theirs.
const ADMIN_OPTIONS: [(&str, &str); 11] = [
    ("application_name", "pgbft agent"),
    ("client_encoding", "UTF8"),
    ("default_transaction_isolation", "read committed"),
    ("default_transaction_read_only", "off"),
    ("idle_in_transaction_session_timeout", "0"),
    ("idle_session_timeout", "0"),
    ("lock_timeout", "0"),
    ("role", "none"),
    ("search_path", "pg_catalog"),
    // Changing it for each set of row images would throw away the connection's plans.
    ("session_replication_role", "replica"),
    ("statement_timeout", "0"),
];

/// Each kind of work has its own share of connections, so that none can starve another.
#[derive(Clone, Copy)]
pub enum Purpose {
    Speculate,
    Read,
    Replay,
    Pin,
    Admin,
}

const SHARES: [usize; 5] = [160, 64, 2 * BATCH_TRANSACTIONS_MAX, 64, 8];

pub struct Pool {
    socket_path: PathBuf,
    shares: [Arc<Semaphore>; 5],
    /// The most recently used last.
    idle: Mutex<Vec<(Pooled, Instant)>>,
    /// Counts schema changes, each of which outdates connections' defaults and parsed statements.
    generation: AtomicU64,
}

struct Pooled {
    connection: Connection,
    login: Login,
    generation: u64,
    defaults: u64,
}

impl Pool {
    pub fn new(socket_directory: &Path, port: u16) -> Arc<Self> {
        Arc::new(Self {
            socket_path: socket_directory.join(format!(".s.PGSQL.{port}")),
            shares: SHARES.map(|share| Arc::new(Semaphore::new(share))),
            idle: Mutex::default(),
            generation: AtomicU64::new(0),
        })
    }

    pub async fn admin(
        self: &Arc<Self>,
        database: &str,
        purpose: Purpose,
    ) -> Result<Backend, Broken> {
        let setting =
            |(name, value): (&str, &str)| Setting { name: name.into(), value: value.into() };
        let options = ADMIN_OPTIONS.map(setting).into();
        self.take(&Login { database: database.into(), role: SUPERUSER.into(), options }, purpose)
            .await
    }

    pub async fn take(
        self: &Arc<Self>,
        login: &Login,
        purpose: Purpose,
    ) -> Result<Backend, Broken> {
        // Pins are taken on the path that applies commits, which must never wait.
        let patience = if matches!(purpose, Purpose::Pin) { Duration::ZERO } else { WAIT_MAX };
        let share = self.shares[purpose as usize].clone().acquire_owned();
        let Ok(Ok(share)) = tokio::time::timeout(patience, tokio::task::unconstrained(share)).await
        else {
            return Err(Broken::Refused(Report::error("53300", "too many open transactions")));
        };
        let pooled = match self.reuse(login) {
            Some(pooled) => pooled,
            None => {
                let generation = self.generation.load(Ordering::Relaxed);
                let connection = Connection::open(&self.socket_path, login).await?;
                Pooled { connection, login: login.clone(), generation, defaults: generation }
            }
        };
        Ok(Backend { pooled: Some(pooled), pool: self.clone(), share: Some(share), reusable: true })
    }

    fn reuse(&self, login: &Login) -> Option<Pooled> {
        let mut idle = self.idle.lock();
        loop {
            let index = idle.iter().rposition(|(pooled, _)| pooled.login == *login)?;
            let (mut pooled, _) = idle.remove(index);
            if pooled.connection.is_quiet() {
                return Some(pooled);
            }
        }
    }

    fn keep(&self, pooled: Pooled) {
        let mut idle = self.idle.lock();
        if pooled.defaults == self.generation.load(Ordering::Relaxed) {
            if idle.len() == IDLE_MAX {
                idle.remove(0);
            }
            idle.push((pooled, Instant::now()));
        }
    }

    /// Call after a schema change: it may have altered a role's defaults or right to log in.
    pub fn outdate(&self) {
        let mut idle = self.idle.lock();
        self.generation.fetch_add(1, Ordering::Relaxed);
        idle.clear();
    }

    pub fn close_unused(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < IDLE_TIME_MAX);
    }
}

/// A borrowed connection. Dropping it rolls back whatever is open.
pub struct Backend {
    /// `None` only while it is dropped.
    pooled: Option<Pooled>,
    pool: Arc<Pool>,
    share: Option<OwnedSemaphorePermit>,
    reusable: bool,
}

impl Backend {
    pub fn pid(&self) -> u32 {
        self.process.pid
    }

    /// Returns what interrupts the running statement. The signal may land late, so a connection
    /// that was interrupted must be [retired](Self::retire).
    pub fn canceller(&self) -> impl Fn() + Send + use<> {
        let (process, pool) = (self.process, self.pool.clone());
        move || {
            let pool = pool.clone();
            spawn_if_running(async move { drop(process.cancel(&pool.socket_path).await) });
        }
    }

    pub fn retire(&mut self) {
        self.reusable = false;
    }

    /// Forgets parsed statements whose result types a schema change may have altered.
    pub fn refresh(&mut self) {
        let generation = self.pool.generation.load(Ordering::Relaxed);
        if let Some(pooled) = self.pooled.as_mut().filter(|pooled| pooled.generation != generation)
        {
            pooled.generation = generation;
            pooled.connection.statements.forget_all();
        }
    }
}

impl Deref for Backend {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.pooled.as_ref().map_or_else(|| unreachable!(), |pooled| &pooled.connection)
    }
}

impl DerefMut for Backend {
    fn deref_mut(&mut self) -> &mut Connection {
        self.pooled.as_mut().map_or_else(|| unreachable!(), |pooled| &mut pooled.connection)
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        if self.is_waiting() {
            // Closing the socket alone would leave the statement running, with its locks.
            return self.canceller()();
        }
        let reusable = self.reusable && self.is_quiet();
        let Some(mut pooled) = self.pooled.take().filter(|_| reusable) else { return };
        if !pooled.connection.in_transaction() {
            return self.pool.keep(pooled);
        }
        let (pool, share) = (self.pool.clone(), self.share.take());
        spawn_if_running(async move {
            pooled.connection.queue_query("ROLLBACK");
            if pooled.connection.finish().await.is_ok() {
                pool.keep(pooled);
            }
            drop(share);
        });
    }
}

fn spawn_if_running(task: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(task);
    }
}
