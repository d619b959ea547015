//! Gets the agent past `CONNECTION LIMIT` and `ALLOW_CONNECTIONS false`.
//!
//! Both are meant for clients that log in, and proxies enforce them. But the server takes each of
//! the agent's connections for such a client, and has no exemption to offer. So when it refuses
//! one, the restriction is lifted in the catalog for the moment of that login, on this server alone.
//!
//! - The lifted row holds the true values, as a limit below -2, which the server reads as none. So
//!   after a crash, [`restore`] needs nothing else.
//! - The catalog is locked against writers from the lifting commit to the restoring one, so no
//!   client's command copies the lifted row.
//! - Whoever keeps a snapshot waits for [`Bypass::settled`], and a statement that may have seen the
//!   row learns so from [`Bypass::overlaps`].

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use tokio::{
    sync::{RwLock, RwLockReadGuard, Semaphore, oneshot},
    time::{sleep, timeout},
};
use tokio_postgres::{Client, Error};

use super::admin::{Admin, Superuser, WRITING};
use crate::database::HOME;

/// A client's open transaction can hold the catalog for any time.
const LOCK_WAIT_MAX: &str = "SET lock_timeout = '250ms'";
/// For the turn, and again for the login. That can wait for a command which waits for the catalog,
/// and the server sees no such deadlock.
const WAIT_MAX: Duration = Duration::from_secs(5);
const ATTEMPTS_MAX: u32 = 4;
const RESTORE_PAUSE: Duration = Duration::from_millis(100);

struct Restriction {
    catalog: &'static str,
    /// Selects the row named `$1`, if it has a restriction that can be lifted.
    applies: &'static str,
    lift: &'static str,
    restore: &'static str,
}

const OF_ROLE: Restriction = Restriction {
    catalog: "pg_authid",
    applies: "rolname = $1 AND NOT rolsuper AND rolconnlimit BETWEEN 0 AND 1000000000",
    lift: "rolconnlimit = -3 - rolconnlimit",
    restore: "rolconnlimit = -3 - rolconnlimit WHERE rolconnlimit < -2",
};

/// No session can have begun in template0, so it stays closed.
const OF_DATABASE: Restriction = Restriction {
    catalog: "pg_database",
    applies: "datname = $1 AND datconnlimit BETWEEN -1 AND 1000000000
        AND CASE WHEN datallowconn THEN datconnlimit >= 0 ELSE datname <> 'template0' END",
    lift: "datallowconn = true, datconnlimit = -3 - 2 * (datconnlimit + 1) - (NOT datallowconn)::int4",
    restore:
        "datallowconn = (-3 - datconnlimit) % 2 = 0, datconnlimit = (-3 - datconnlimit) / 2 - 1
        WHERE datconnlimit < -2",
};

/// What becomes of a client's open transaction that has changed a role or a database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// It makes the login fail.
    Yields,
    /// It is ended, since commits wait for the login.
    Outranks,
}

/// How many times a bypass had begun or ended.
#[derive(Clone, Copy)]
pub struct Moment(u64);

pub struct Bypass {
    admin: Arc<Admin>,
    /// Written while anything may be lifted.
    window: RwLock<()>,
    /// Logins that yield queue here, so that commits never wait for more than one of them.
    turn: Arc<Semaphore>,
    /// Odd while `window` is written.
    changes: AtomicU64,
    /// The server processes that hold the catalogs.
    holders: Mutex<Vec<u32>>,
}

/// Puts back whatever is lifted.
pub async fn restore(client: &Client) -> Result<(), Error> {
    for restriction in [OF_ROLE, OF_DATABASE] {
        client.batch_execute(&restriction.restoring()).await?;
    }
    Ok(())
}

impl Restriction {
    fn locking(&self) -> String {
        format!("LOCK {} IN SHARE ROW EXCLUSIVE MODE", self.catalog)
    }

    fn restoring(&self) -> String {
        format!("{}; UPDATE {} SET {}", self.locking(), self.catalog, self.restore)
    }
}

impl Bypass {
    pub fn new(admin: Arc<Admin>) -> Arc<Self> {
        let (window, changes, holders) = Default::default();
        Arc::new(Self { admin, window, turn: Semaphore::new(1).into(), changes, holders })
    }

    /// Nothing is lifted while the result lives. Its holder must not log in.
    pub async fn settled(&self) -> RwLockReadGuard<'_, ()> {
        self.window.read().await
    }

    pub fn now(&self) -> Moment {
        Moment(self.changes.load(Ordering::Relaxed))
    }

    /// Whether anything may have been lifted at any time since `moment`.
    pub fn overlaps(&self, moment: Moment) -> bool {
        moment.0 % 2 == 1 || moment.0 != self.now().0
    }

    /// Whether `pid` holds a catalog for a bypass. It lets go by itself, and must not be ended.
    pub fn is_holder(&self, pid: u32) -> bool {
        self.holders.lock().contains(&pid)
    }

    /// Runs `login` while neither `role` nor `database` restricts connections.
    pub async fn during<T>(
        self: &Arc<Self>,
        role: &str,
        database: &str,
        urgency: Urgency,
        login: impl Future<Output = T>,
    ) -> anyhow::Result<T> {
        let turn = match urgency {
            Urgency::Yields => {
                let turn = timeout(WAIT_MAX, self.turn.clone().acquire_owned()).await;
                Some(turn.context("too many logins wait")??)
            }
            Urgency::Outranks => None,
        };
        let (mut lifted, is_lifted) = oneshot::channel();
        let (logging_in, is_over) = oneshot::channel::<()>();
        let (this, names) = (self.clone(), [role.to_owned(), database.to_owned()]);
        // A task of its own restores the rows even if this future is dropped.
        let task = tokio::spawn(async move {
            let _turn = turn;
            let _window = tokio::select! {
                window = this.window.write() => window,
                () = lifted.closed() => return,
            };
            this.changes.fetch_add(1, Ordering::Relaxed);
            let mut holders = Vec::new();
            let result = this.lift_all(&names, urgency, &mut holders).await;
            let mut is_clean = result.is_ok();
            let _ = lifted.send(result);
            let _ = is_over.await;
            for holder in holders {
                is_clean &= holder.batch_execute("COMMIT").await.is_ok();
            }
            if !is_clean {
                this.restore_what_is_left().await;
            }
            this.holders.lock().clear();
            this.changes.fetch_add(1, Ordering::Relaxed);
        });
        is_lifted.await??;
        let result = timeout(WAIT_MAX, login).await;
        drop(logging_in);
        task.await?;
        result.context("the login took too long")
    }

    /// Adds to `holders` the connections whose COMMIT restores what is lifted.
    async fn lift_all(
        &self,
        names: &[String; 2],
        urgency: Urgency,
        holders: &mut Vec<Superuser>,
    ) -> anyhow::Result<()> {
        let lifter = self.admin.connect(HOME, WRITING).await?;
        lifter.batch_execute(LOCK_WAIT_MAX).await?;
        for (restriction, name) in [OF_ROLE, OF_DATABASE].iter().zip(names) {
            let Restriction { catalog, applies, .. } = restriction;
            let sql = format!("SELECT FROM {catalog} WHERE {applies}");
            if lifter.query_opt(&sql, &[name]).await?.is_none() {
                continue;
            }
            for attempts in 1.. {
                match self.lift(&lifter, restriction, name).await {
                    Ok(holder) => {
                        holders.push(holder);
                        break;
                    }
                    Err(error) if attempts == ATTEMPTS_MAX => return Err(error),
                    Err(_) => lifter.batch_execute("ROLLBACK").await?,
                }
                if urgency == Urgency::Outranks {
                    let sql = "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE granted
                        AND relation = $1::text::regclass AND mode !~ '^(AccessShare|RowShare)'";
                    lifter.execute(sql, &[catalog]).await?;
                }
            }
        }
        Ok(())
    }

    /// A lock ends with its transaction, so the holder queues for it before the lifter commits.
    async fn lift(
        &self,
        lifter: &Client,
        restriction: &Restriction,
        name: &str,
    ) -> anyhow::Result<Superuser> {
        let Restriction { catalog, applies, lift, .. } = restriction;
        let holder = self.admin.connect(HOME, WRITING).await?;
        let pid: i32 = holder.query_one("SELECT pg_backend_pid()", &[]).await?.try_get(0)?;
        self.holders.lock().push(pid.cast_unsigned());
        lifter.batch_execute(&format!("BEGIN; {}", restriction.locking())).await?;
        lifter.execute(&format!("UPDATE {catalog} SET {lift} WHERE {applies}"), &[&name]).await?;
        let hold = async {
            Ok(holder.batch_execute(&format!("BEGIN; {}", restriction.restoring())).await?)
        };
        let hand_over = async {
            let sql = "SELECT ahead = ARRAY[pg_backend_pid()] FROM pg_blocking_pids($1) ahead
                WHERE ahead <> '{}'";
            loop {
                if let Some(row) = lifter.query_opt(sql, &[&pid]).await? {
                    ensure!(row.try_get::<_, bool>(0)?, "a command waits to change {catalog}");
                    return Ok(lifter.batch_execute("COMMIT").await?);
                }
            }
        };
        tokio::try_join!(hold, hand_over)?;
        Ok(holder)
    }

    /// Gives up only if the server is gone, after which the agent starts again.
    async fn restore_what_is_left(&self) {
        let is_lifted = "SELECT FROM pg_authid WHERE rolconnlimit < -2
            UNION SELECT FROM pg_database WHERE datconnlimit < -2";
        let attempt = async || {
            let client = self.admin.connect(HOME, WRITING).await?;
            match client.query_opt(is_lifted, &[]).await? {
                Some(_) => restore(&client).await,
                None => Ok::<(), Error>(()),
            }
        };
        while attempt().await.is_err_and(|error| error.code().is_some()) {
            sleep(RESTORE_PAUSE).await;
        }
    }
}
