//! Connections, kept by login and lent out one transaction at a time.
//!
//! A connection carries nothing from one transaction to the next but parsed statements: settings
//! travel in each transaction's context. That is why any replica can take over any session. Only one
//! with a session's temporary objects or advisory locks is set aside, in [`Sessions`].

use std::{
    ops::{Deref, DerefMut},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{BATCH_TRANSACTIONS_MAX, Context, Login, PublicKey, SESSION_LOST, Setting};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    Broken, Logins, SUPERUSER, Urgency, WRITING,
    connection::{Connection, DEFINED_MAX, Process},
    sessions::{Owner, Seat, Sessions},
};

/// With what is lent out, this stays under the server's `max_connections`. What speculation leaves
/// of its share may be idle too, or each large batch would close connections that the next needs.
const IDLE_MAX: usize = 64;
const IDLE_TIME_MAX: Duration = Duration::from_secs(120);
const WAIT_MAX: Duration = Duration::from_secs(30);
/// A session's connection is given up if what it runs outlasts this many cancels.
const CANCELS_MAX: usize = 16;
const CANCEL_INTERVAL: Duration = Duration::from_millis(250);

/// Each kind of work has its own share of connections, so that none can starve another.
#[derive(Clone, Copy)]
pub enum Purpose {
    Speculate,
    Read,
    Replay,
    Pin,
    Admin,
    Listen,
}

pub const LISTENERS_MAX: usize = 32;
/// In the order of [`Purpose`], each with what a client is told there are too many of.
const SHARES: [(usize, &str); 6] = [
    (160, "open write transactions"),
    (64, "running queries"),
    (2 * BATCH_TRANSACTIONS_MAX, "transactions being replayed"),
    (64, "different snapshots in use"),
    (8, "connections of the agent's own"),
    (LISTENERS_MAX, "databases and encodings that are listened to"),
];

pub struct Pool {
    pub logins: Arc<Logins>,
    shares: [Arc<Semaphore>; 6],
    /// The most recently used last.
    idle: Mutex<Vec<(Pooled, Instant)>>,
    /// Counts schema changes, each of which outdates connections' parsed statements.
    generation: AtomicU64,
    /// Counts the changes that outdate their defaults, or their right to have logged in.
    defaults: AtomicU64,
    pub sessions: Sessions,
}

pub struct Pooled {
    connection: Connection,
    login: Login,
    generation: u64,
    defaults: u64,
}

impl Pooled {
    pub(super) fn holds_locks(&mut self) -> bool {
        self.connection.holds_locks && self.connection.is_quiet()
    }
}

impl Pool {
    pub fn new(logins: Arc<Logins>) -> Arc<Self> {
        Arc::new(Self {
            logins,
            shares: SHARES.map(|(share, _)| Arc::new(Semaphore::new(share))),
            idle: Mutex::default(),
            generation: AtomicU64::new(0),
            defaults: AtomicU64::new(0),
            sessions: Sessions::default(),
        })
    }

    pub async fn admin(
        self: &Arc<Self>,
        database: &str,
        purpose: Purpose,
    ) -> Result<Backend, Broken> {
        self.lend(&self.admin_login(database), &|_| true, purpose).await
    }

    /// A superuser's connection that is never used for anything else.
    pub async fn listener(
        self: &Arc<Self>,
        database: &str,
        encoding: &str,
    ) -> Result<Backend, Broken> {
        let mut login = self.admin_login(database);
        login.options.push(Setting { name: "client_encoding".into(), value: encoding.into() });
        let mut backend = self.lend(&login, &|_| false, Purpose::Listen).await?;
        backend.retire();
        backend.listens = true;
        Ok(backend)
    }

    /// A connection of no session's own.
    pub async fn take(
        self: &Arc<Self>,
        context: &Context,
        purpose: Purpose,
    ) -> Result<Backend, Broken> {
        let known = |name: &String| context.defined().any(|defined| defined == name);
        self.lend(&context.login, &|connection| connection.defined.iter().all(known), purpose).await
    }

    /// The connection of the session that `context` names, or any if that needs none.
    pub async fn take_for(
        self: &Arc<Self>,
        proxy: PublicKey,
        context: &Context,
        purpose: Purpose,
    ) -> Result<Backend, Broken> {
        let Some(session) = context.session() else { return self.take(context, purpose).await };
        let fits = |pooled: &mut Pooled| {
            let connection = &mut pooled.connection;
            pooled.login == context.login
                && connection.temporary == session.temporary
                && (connection.holds_locks || !session.locks)
                && connection.is_quiet()
        };
        if let Some(mut seat) = self.sessions.seat((proxy, session.id)).await
            && let pooled @ Some(_) = seat.take_if(fits)
        {
            let (pool, seat) = (self.clone(), Some(seat));
            return Ok(Backend { pooled, pool, share: None, seat, reusable: true });
        }
        if session.temporary > 0 || session.locks {
            return Err(Broken::Other(SESSION_LOST));
        }
        self.take(context, purpose).await
    }

    async fn lend(
        self: &Arc<Self>,
        login: &Login,
        suits: &(dyn Fn(&Connection) -> bool + Sync),
        purpose: Purpose,
    ) -> Result<Backend, Broken> {
        // These are taken on the path that applies commits, which must never wait.
        let hurried = matches!(purpose, Purpose::Pin | Purpose::Listen);
        let patience = if hurried { Duration::ZERO } else { WAIT_MAX };
        let share = self.shares[purpose as usize].clone().acquire_owned();
        let Ok(Ok(share)) = timeout(patience, tokio::task::unconstrained(share)).await else {
            let (share, what) = SHARES[purpose as usize];
            let refusal = Report::error("53300", format!("too many {what}"));
            return Err(Broken::Refused(
                refusal.detail(format!("A replica allows {share} at once.")),
            ));
        };
        let pooled = match self.reuse(login, suits) {
            Some(pooled) => pooled,
            None => {
                self.trim(&mut self.idle.lock());
                let (generation, defaults) =
                    (self.generation(), self.defaults.load(Ordering::Relaxed));
                let replays = matches!(purpose, Purpose::Replay);
                let urgency = if replays { Urgency::Outranks } else { Urgency::Yields };
                let connection = Box::pin(self.logins.open(login, urgency)).await?;
                Pooled { connection, login: login.clone(), generation, defaults }
            }
        };
        let (pooled, share) = (Some(pooled), Some(share));
        Ok(Backend { pooled, pool: self.clone(), share, seat: None, reusable: true })
    }

    fn reuse(&self, login: &Login, suits: &dyn Fn(&Connection) -> bool) -> Option<Pooled> {
        let mut idle = self.idle.lock();
        loop {
            let fits = |pooled: &Pooled| pooled.login == *login && suits(&pooled.connection);
            let index = idle.iter().rposition(|(pooled, _)| fits(pooled))?;
            let (mut pooled, _) = idle.remove(index);
            if pooled.connection.is_quiet() {
                return Some(pooled);
            }
        }
    }

    fn keep(&self, pooled: Pooled, seat: Option<Seat>) {
        let mut idle = self.idle.lock();
        if pooled.connection.is_personal() {
            if let Some(mut seat) = seat {
                *seat = Some(pooled);
            }
        } else if pooled.defaults == self.defaults.load(Ordering::Relaxed)
            && pooled.connection.defined.len() <= DEFINED_MAX
        {
            idle.push((pooled, Instant::now()));
            self.trim(&mut idle);
        }
    }

    fn trim(&self, idle: &mut Vec<(Pooled, Instant)>) {
        let room = IDLE_MAX + self.shares[Purpose::Speculate as usize].available_permits();
        idle.drain(..idle.len().saturating_sub(room));
    }

    /// Changes with every schema change.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }

    pub fn note_schema_change(&self) {
        self.generation.fetch_add(1, Ordering::Relaxed);
    }

    /// Call when a role's defaults or right to log in may have changed.
    pub fn outdate(&self) {
        let mut idle = self.idle.lock();
        self.defaults.fetch_add(1, Ordering::Relaxed);
        self.note_schema_change();
        idle.clear();
    }

    pub fn close_unused(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < IDLE_TIME_MAX);
        self.sessions.expire();
    }

    fn admin_login(&self, database: &str) -> Login {
        let setting =
            |(name, value): (&str, &str)| Setting { name: name.into(), value: value.into() };
        let options = self.logins.admin.options(WRITING).into_iter().map(setting).collect();
        Login { database: database.into(), role: SUPERUSER.into(), options }
    }
}

/// A borrowed connection. Dropping it rolls back whatever is open.
pub struct Backend {
    /// `None` only while it is dropped.
    pooled: Option<Pooled>,
    pool: Arc<Pool>,
    share: Option<OwnedSemaphorePermit>,
    seat: Option<Seat>,
    reusable: bool,
}

impl Backend {
    pub fn pid(&self) -> u32 {
        self.process.pid
    }

    pub fn canceller(&self) -> Canceller {
        Canceller(self.process, self.pool.clone())
    }

    /// Has the connection kept for `owner` while it holds anything of that session's.
    pub fn dedicate(&mut self, owner: Owner) -> Result<(), Broken> {
        self.seat = self.seat.take().or_else(|| self.pool.sessions.new_seat(owner));
        let full = "too many sessions have temporary objects or advisory locks";
        self.seat.as_ref().map(drop).ok_or_else(|| Broken::Refused(Report::error("53300", full)))
    }

    pub fn retire(&mut self) {
        self.reusable = false;
    }

    /// Forgets parsed statements whose result types a schema change may have altered.
    pub fn refresh(&mut self) {
        let generation = self.pool.generation();
        if let Some(pooled) = self.pooled.as_mut().filter(|pooled| pooled.generation != generation)
        {
            pooled.generation = generation;
            pooled.connection.statements.forget_all();
        }
    }
}

pub struct Canceller(Process, Arc<Pool>);

impl Canceller {
    /// Interrupts the running statement. Once this returns, no later one is at risk.
    pub async fn cancel(&self) {
        let _ = self.0.cancel(&self.1.logins.socket_path).await;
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
        let kept = self.reusable && self.seat.is_some() && self.is_personal();
        if self.is_waiting() && !kept {
            // Closing the socket alone would leave the statement running, with its locks.
            let canceller = self.canceller();
            return spawn_if_running(async move { canceller.cancel().await });
        }
        let reusable = kept || (self.reusable && self.is_quiet());
        let Some(mut pooled) = self.pooled.take().filter(|_| reusable) else { return };
        let (pool, share, seat) = (self.pool.clone(), self.share.take(), self.seat.take());
        if !pooled.connection.in_transaction() && !pooled.connection.is_waiting() {
            return pool.keep(pooled, seat);
        }
        spawn_if_running(async move {
            if roll_back(&mut pooled.connection, &pool.logins.socket_path).await.is_ok() {
                pool.keep(pooled, seat);
            }
            drop(share);
        });
    }
}

async fn roll_back(connection: &mut Connection, socket_path: &Path) -> Result<(), Broken> {
    for cancels in 0.. {
        if !connection.is_waiting() {
            break;
        }
        match timeout(CANCEL_INTERVAL, connection.finish()).await {
            Ok(Ok(()) | Err(Broken::Refused(_))) => {}
            Ok(Err(broken)) => return Err(broken),
            Err(_) if cancels >= CANCELS_MAX => return Err(Broken::Other("it cannot be stopped")),
            Err(_) => connection.process.cancel(socket_path).await?,
        }
    }
    connection.queue_query("ROLLBACK");
    connection.finish().await
}

fn spawn_if_running(task: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(task);
    }
}
