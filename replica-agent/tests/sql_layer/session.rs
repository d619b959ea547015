//! The agent's side of the layer's API.

use std::sync::Arc;

use futures::{SinkExt, StreamExt};
use parking_lot::Mutex;
use pgbft_frames::Spool;
use tokio_postgres::error::DbError;
use tokio_postgres::{AsyncMessage, Client, Config, Error, NoTls, SimpleQueryMessage};

use crate::install::FORMAT;
use crate::netting::Netting;
use crate::server::Server;

pub const KEY: [u8; 32] = [7; 32];
/// 2023-11-14 22:13:20.123456 UTC.
pub const CLOCK: i64 = 1_700_000_000_123_456;

#[derive(Clone, Copy)]
pub enum Mode {
    Read,
    Speculate,
    Replay,
    Apply,
}

pub struct Session {
    pub client: Client,
    notices: Arc<Mutex<Vec<DbError>>>,
}

pub fn code<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    result.unwrap_err().code().unwrap().code().to_owned()
}

impl Session {
    pub async fn connect(config: &Config) -> Self {
        let (client, mut connection) = config.connect(NoTls).await.unwrap();
        let notices = Arc::new(Mutex::new(Vec::new()));
        let inbox = notices.clone();
        tokio::spawn(async move {
            let mut messages = futures::stream::poll_fn(|cx| connection.poll_message(cx));
            while let Some(Ok(message)) = messages.next().await {
                if let AsyncMessage::Notice(notice) = message {
                    inbox.lock().push(notice);
                }
            }
        });
        Self { client, notices }
    }

    pub async fn run(&self, sql: &str) {
        self.client.batch_execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    }

    /// The rows, as `a|b` joined by spaces.
    pub async fn rows(&self, sql: &str) -> String {
        let messages = self.client.simple_query(sql).await;
        let messages = messages.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or("")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        });
        rows.collect::<Vec<_>>().join(" ")
    }

    pub async fn open(&self, mode: Mode) {
        self.run("BEGIN").await;
        if let Mode::Read = mode {
            return self.open_read(&KEY, CLOCK).await.map(drop).unwrap();
        }
        let open = "SELECT pg_bft.open($1, $2, $3, pg_catalog.sha256('seed'))";
        self.client.execute(open, &[&&KEY[..], &(mode as i32), &CLOCK]).await.unwrap();
    }

    pub async fn open_read(&self, key: &[u8], tick: i64) -> Result<u64, Error> {
        let open = "SELECT pg_bft.open_read($1, $2, $3, encode(pg_catalog.sha256('seed'), 'hex'))";
        self.client.execute(open, &[&key, &CLOCK, &tick]).await
    }

    pub async fn tick(&self, clock: i64) {
        self.client.execute("SELECT pg_bft.tick($1, $2)", &[&&KEY[..], &clock]).await.unwrap();
    }

    pub async fn feed(&self, draws: &str) {
        let feed = "SELECT pg_bft.feed($1, $2)";
        self.client.execute(feed, &[&&KEY[..], &draws.as_bytes()]).await.unwrap();
    }

    pub async fn seal(&self) -> Result<String, Error> {
        let sealed = self.client.query_one("SELECT pg_bft.seal($1)", &[&&KEY[..]]).await?;
        let read = "SELECT * FROM pg_bft.sealed_changes($1)";
        let parts = self.client.query(read, &[&&KEY[..]]).await?;
        let bytes: Vec<u8> = parts.iter().flat_map(|part| part.get::<_, Vec<u8>>(0)).collect();
        // Every test thereby checks that the quick ways give the same bytes as the general one.
        if let Some(quick) = sealed.get::<_, Option<Vec<u8>>>(0) {
            let quick = crate::raw_rows::write_set(&quick).unwrap_or(quick);
            assert_eq!(quick.escape_ascii().to_string(), bytes.escape_ascii().to_string());
        }
        if self.rows("SELECT pg_bft.format()").await == FORMAT.to_string()
            && let Some(mut netted) = self.netted().await?
        {
            assert_eq!(netted.next(usize::MAX).unwrap().unwrap_or_default(), bytes);
        }
        Ok(String::from_utf8(bytes).unwrap())
    }

    async fn netted(&self) -> Result<Option<Spool>, Error> {
        let mut netting = Netting::new(std::env::temp_dir().into(), 1000);
        let read = "SELECT * FROM pg_bft.sealed_images($1)";
        for row in self.client.query(read, &[&&KEY[..]]).await? {
            let field = |at| row.get::<_, Option<Vec<u8>>>(at).unwrap_or_default().into();
            netting
                .add(&[vec![row.get::<_, i8>(0) as u8].into(), field(1), field(2), field(3)])
                .unwrap();
        }
        Ok(netting.finish(u64::MAX).unwrap())
    }

    pub async fn mark(&self, position: i64, index: i32, draws: &str) -> Result<u64, Error> {
        let mark = "SELECT pg_bft.mark($1, $2, $3, $4)";
        self.client.execute(mark, &[&&KEY[..], &position, &index, &draws.as_bytes()]).await
    }

    pub async fn converge(&self, write_set: &str, piece_bytes: usize) -> Result<bool, Error> {
        for piece in write_set.as_bytes().chunks(piece_bytes) {
            self.client.execute("SELECT pg_bft.offer($1, $2)", &[&&KEY[..], &piece]).await?;
        }
        Ok(self.client.query_one("SELECT pg_bft.converge($1)", &[&&KEY[..]]).await?.get(0))
    }

    pub async fn commit(&self, draws: &str) {
        self.mark(1, 0, draws).await.unwrap();
        self.run("COMMIT; RESET ALL").await;
    }

    pub fn take_notices(&self, code: &str) -> Vec<DbError> {
        self.notices.lock().drain(..).filter(|notice| notice.code().code() == code).collect()
    }

    pub fn take_draws(&self) -> String {
        let lines = self.take_notices("PB002").into_iter().map(|notice| {
            assert!(notice.where_().unwrap().starts_with("PL/pgSQL function pg_bft.next_value("));
            let (value, name) = notice.message().split_once(' ').unwrap();
            format!("{name} {value} 0 1\n")
        });
        lines.collect()
    }

    /// Commits `sql` as the coordinator, and returns its write set and draws.
    pub async fn write(&self, sql: &str) -> (String, String) {
        self.open(Mode::Speculate).await;
        self.run(sql).await;
        let write_set = self.seal().await.unwrap();
        let draws = self.take_draws();
        self.commit(&draws).await;
        (write_set, draws)
    }

    /// The SQLSTATE with which `sql`, or the seal after it, fails.
    pub async fn refusal(&self, mode: Mode, sql: &str) -> String {
        self.open(mode).await;
        let outcome = async { self.client.batch_execute(sql).await.map(|()| self.seal())?.await };
        let Err(error) = outcome.await else { panic!("not refused: {sql}") };
        self.run("ROLLBACK").await;
        self.take_draws();
        code::<()>(Err(error))
    }

    pub async fn apply(&self, write_set: &str, draws: &str) -> Result<(), Error> {
        self.open(Mode::Apply).await;
        let copy = self.client.copy_in("COPY pg_bft.incoming FROM STDIN").await?;
        let mut copy = std::pin::pin!(copy);
        copy.send(bytes::Bytes::from(write_set.to_owned())).await?;
        copy.finish().await?;
        let applied = self.client.batch_execute("SELECT pg_bft.apply()").await;
        match applied {
            Ok(()) => self.commit(draws).await,
            Err(_) => self.run("ROLLBACK").await,
        }
        applied
    }

    /// Runs `sql` behind pgbft's back.
    pub async fn tamper(&self, sql: &str) {
        self.run(&format!("SET session_replication_role = replica; {sql}; RESET ALL")).await;
    }
}

/// One database, with its owner and a superuser connected.
pub struct Replica {
    pub server: &'static Server,
    pub database: String,
    pub app: Session,
    pub admin: Session,
}

impl Replica {
    async fn on(server: &'static Server) -> Self {
        let database = server.create_database("installed").await;
        let app = server.connect(&database, "app").await;
        let admin = server.connect(&database, "postgres").await;
        Self { server, database, app, admin }
    }

    pub async fn new(schema: &str) -> Self {
        let replica = Self::on(&Server::both().await.0).await;
        replica.app.write(schema).await;
        replica
    }
}

pub struct Pair {
    pub coordinator: Replica,
    pub follower: Replica,
}

impl Pair {
    pub async fn new(schema: &str) -> Self {
        let (first, second) = Server::both().await;
        let (coordinator, follower) = tokio::join!(Replica::on(first), Replica::on(second));
        let pair = Self { coordinator, follower };
        pair.replicate(schema).await;
        pair
    }

    /// Leaves both sealed, and returns both write sets and the draws.
    pub async fn seal(&self, sql: &str) -> (String, String, String) {
        let (coordinator, follower) = (&self.coordinator.app, &self.follower.app);
        coordinator.open(Mode::Speculate).await;
        coordinator.run(sql).await;
        let speculated = coordinator.seal().await.unwrap();
        let draws = coordinator.take_draws();
        follower.open(Mode::Replay).await;
        if !draws.is_empty() {
            assert!(self.accepts(&draws).await, "{sql}: {draws}");
            follower.feed(&draws).await;
        }
        follower.run(sql).await;
        (speculated, follower.seal().await.unwrap(), draws)
    }

    /// Commits `sql` on both, which must agree, and returns the write set.
    pub async fn replicate(&self, sql: &str) -> String {
        let (speculated, replayed, draws) = self.seal(sql).await;
        assert_eq!(speculated, replayed, "{sql}");
        self.coordinator.app.commit(&draws).await;
        self.follower.app.commit(&draws).await;
        speculated
    }

    pub async fn disagree(&self, sql: &str) -> bool {
        let (speculated, replayed, _) = self.seal(sql).await;
        self.coordinator.app.run("ROLLBACK").await;
        self.follower.app.run("ROLLBACK").await;
        speculated != replayed
    }

    /// Commits `sql` on the coordinator, and its row images on the follower.
    pub async fn ship(&self, sql: &str) {
        let (write_set, draws) = self.coordinator.app.write(sql).await;
        self.follower.admin.apply(&write_set, &draws).await.unwrap();
    }

    pub async fn accepts(&self, draws: &str) -> bool {
        let check = "SELECT pg_bft.check_draws($1)";
        self.follower.admin.client.query_one(check, &[&draws.as_bytes()]).await.unwrap().get(0)
    }

    /// The rows of a table, which must be the same on both.
    pub async fn table(&self, name: &str) -> String {
        let query = format!("SELECT ROW(t.*)::text FROM {name} t ORDER BY 1");
        let rows = self.coordinator.admin.rows(&query).await;
        assert_eq!(rows, self.follower.admin.rows(&query).await, "{name}");
        rows
    }
}
