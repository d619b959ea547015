//! One connection, with a queue of the replies that it is owed.
//!
//! Client SQL shares the connection with pgbft's bookkeeping, and could replace any prepared
//! statement. So bookkeeping uses none: it calls functions by OID, through the fast path.

use std::{
    collections::{BTreeSet, VecDeque},
    io,
    path::Path,
};

use bytes::{BufMut, Bytes};
use pgbft_frames::{
    CANCEL_REQUEST, Fields, Frame, Malformed, Report, Spool,
    limits::{TOO_LONG_TAG, row_too_long},
    put_counted, put_frame, put_string, put_value,
};
use pgbft_protocol::{Digest, Login, Setting, Statement};

use super::{
    outbox::{NO_ARGUMENTS, Outbox, put_named, put_own, put_parse, put_use},
    socket::Socket,
    startup::{self, Started},
    statements::Statements,
};

/// A connection that has seen more custom settings is not kept.
pub const DEFINED_MAX: usize = 256;

/// Why work on a connection cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Broken {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Malformed(#[from] Malformed),
    /// The server refused the login, or a statement of pgbft's own.
    #[error("{0}")]
    Refused(Report),
    #[error("the server ended the connection: {0}")]
    Terminated(Report),
    #[error("{0}")]
    Other(&'static str),
}

/// The functions that the agent calls, in the order of [`FUNCTIONS`].
#[derive(Clone, Copy)]
pub enum Function {
    Open,
    OpenRead,
    Tick,
    Set,
    Get,
    Feed,
    Seal,
    Mark,
    UserReads,
    CheckSnapshot,
    CheckDraws,
    Offer,
    Converge,
    TakeTrail,
    FollowTrail,
    NextTurn,
    Define,
    OpaqueTypes,
    NoteMixed,
    Progress,
    AssignedId,
}

const FUNCTIONS: &str = "SELECT 'pg_bft.open'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.open_read'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.tick'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.set'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.get'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.feed'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.seal'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.mark'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.user_reads'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.check_snapshot'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.check_draws'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.offer'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.converge'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.take_trail'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.follow_trail'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.next_turn'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.define'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.opaque_types'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.note_mixed'::pg_catalog.regproc::pg_catalog.oid,
    'pg_bft.progress'::pg_catalog.regproc::pg_catalog.oid,
    'pg_catalog.pg_current_xact_id_if_assigned'::pg_catalog.regproc::pg_catalog.oid";

/// What a queued message is for, which tells the reader what to do with its reply.
#[derive(Clone, Debug)]
pub enum Label {
    /// Bookkeeping, of which only an error matters.
    Own,
    /// A function that runs client code, whose notices are the client's.
    Seal,
    /// A client's statement, with its key if it is kept parsed.
    Client(Option<Digest>),
    Watch(String),
    OpaqueTypes,
    UserReads,
    Progress,
    AssignedId,
}

enum Owed {
    /// A query or a function call: frames up to ReadyForQuery.
    Simple(Label),
    /// An extended-protocol statement: frames up to its completion, or only its description.
    Extended {
        label: Label,
        executes: bool,
    },
    /// The OIDs that the next statement waits for in the [`Outbox`].
    Types,
    /// Nothing from the server; it stands for the ParseComplete of a statement that was kept.
    Parsed,
    Sync,
    /// Nothing from the server; it divides one step's replies from the next's.
    Boundary,
}

/// Names a server process, and carries the right to interrupt it.
#[derive(Clone, Copy, Default)]
pub struct Process {
    pub pid: u32,
    pub(super) secret: u32,
}

impl Process {
    pub async fn cancel(self, socket_path: &Path) -> Result<(), Broken> {
        let mut socket = Socket::connect(socket_path).await?;
        put_counted(socket.out(), |out| {
            [CANCEL_REQUEST, self.pid, self.secret].into_iter().for_each(|word| out.put_u32(word));
        });
        // The server says nothing, and hangs up once it has sent the signal.
        let _ = socket.read().await;
        Ok(())
    }
}

pub struct Connection {
    outbox: Outbox,
    owed: VecDeque<Owed>,
    /// After an error in the extended protocol, the server ignores everything up to a Sync.
    skipping: bool,
    /// `I`, `T` or `E`, as of the last ReadyForQuery.
    status: u8,
    functions: Vec<u32>,
    pub statements: Statements,
    pub process: Process,
    /// The custom settings that it has seen, and cannot forget.
    pub defined: BTreeSet<String>,
    /// It may hold a session's advisory locks.
    pub holds_locks: bool,
    /// How many commits in a row have left it temporary objects.
    pub temporary: u64,
    /// Whether [`next`](Self::next) returns notifications.
    pub listens: bool,
    /// The server has `transaction_timeout`.
    pub has_timer: bool,
}

impl Connection {
    pub async fn open(socket_path: &Path, login: &Login) -> Result<Self, Broken> {
        let Started { socket, process, has_timer } = startup::log_in(socket_path, login).await?;
        let mut connection = Self {
            outbox: Outbox::new(socket),
            owed: VecDeque::new(),
            skipping: false,
            status: b'I',
            functions: Vec::new(),
            statements: Statements::default(),
            process,
            defined: BTreeSet::new(),
            holds_locks: false,
            temporary: 0,
            listens: false,
            has_timer,
        };
        let oids = connection.query(FUNCTIONS).await?.concat();
        connection.functions = oids.iter().filter_map(|oid| oid.parse().ok()).collect();
        Ok(connection)
    }

    /// Whether it holds something of one session's, so that no other may have it.
    pub fn is_personal(&self) -> bool {
        self.holds_locks || self.temporary > 0
    }

    /// Returns whether `name` is a custom setting that it had not seen.
    pub fn note_setting(&mut self, name: &str) -> bool {
        Setting::is_custom(name)
            && self.defined.len() <= DEFINED_MAX
            && self.defined.insert(name.to_ascii_lowercase())
    }

    pub fn is_waiting(&self) -> bool {
        !self.owed.is_empty() || self.skipping
    }

    pub fn has_steps_queued(&self) -> bool {
        self.owed.iter().any(|owed| matches!(owed, Owed::Boundary))
    }

    pub fn in_transaction(&self) -> bool {
        self.status != b'I'
    }

    pub fn is_quiet(&mut self) -> bool {
        self.outbox.socket.is_quiet()
    }

    /// Returns once the server has hung up.
    pub async fn closed(&mut self) {
        while self.outbox.socket.read().await.is_ok() {}
    }

    pub fn queue_query(&mut self, sql: &str) {
        put_frame(self.outbox.out(), b'Q', |out| put_string(out, sql.as_bytes()));
        self.owed.push_back(Owed::Simple(Label::Own));
    }

    pub fn queue_function(&mut self, function: Function, arguments: &[&[u8]], label: Label) {
        let oid = self.functions.get(function as usize).copied().unwrap_or(0);
        put_frame(self.outbox.out(), b'F', |out| {
            out.put_u32(oid);
            // One format for all arguments: binary.
            out.put_slice(&[0, 1, 0, 1]);
            out.put_u16(arguments.len() as u16);
            arguments.iter().for_each(|argument| put_value(out, argument));
            out.put_u16(1);
        });
        self.owed.push_back(Owed::Simple(label));
    }

    /// Queues `sql` by the extended protocol, in which PostgreSQL refuses a second statement and,
    /// after an error, runs nothing more until the next Sync.
    pub fn queue_own(&mut self, sql: &[u8], arguments: Option<&[u8]>) {
        self.queue_typed(sql, &[], arguments);
    }

    pub fn queue_typed(&mut self, sql: &[u8], types: &[u32], arguments: Option<&[u8]>) {
        put_own(self.outbox.out(), sql, types, arguments.unwrap_or(NO_ARGUMENTS));
        self.owed.push_back(Owed::Extended { label: Label::Own, executes: true });
    }

    /// With a `key`, the statement is parsed only the first time.
    pub fn queue_statement(&mut self, statement: &Statement, key: Option<Digest>) {
        let (name, parse) = key.map_or((String::new(), true), |key| self.statements.name(key));
        for stale in self.statements.take_stale() {
            self.queue_close(stale.as_bytes());
        }
        let out = self.outbox.out();
        if parse {
            put_parse(out, name.as_bytes(), &statement.sql, &statement.parameter_types);
        } else {
            self.owed.push_back(Owed::Parsed);
        }
        put_use(out, name.as_bytes(), statement);
        let executes = statement.arguments.is_some();
        self.owed.push_back(Owed::Extended { label: Label::Client(key), executes });
    }

    /// For a statement that declares users' types. It is not kept, since they may be replaced.
    pub fn queue_with_user_types(&mut self, statement: &Statement) {
        self.outbox.hold(statement);
        self.owed.push_back(Owed::Types);
        let executes = statement.arguments.is_some();
        self.owed.push_back(Owed::Extended { label: Label::Client(None), executes });
    }

    /// Drops a prepared statement, if there is one of that name.
    pub fn queue_close(&mut self, name: &[u8]) {
        put_named(self.outbox.out(), b'C', name);
    }

    /// Feeds the COPY just queued, or makes it fail. Any other statement ignores this.
    pub fn queue_copy(&mut self, data: Option<Spool>) {
        match data {
            Some(data) => {
                self.outbox.copy(data);
                put_frame(self.outbox.out(), b'c', |_| {});
            }
            None => put_frame(self.outbox.out(), b'f', |out| put_string(out, b"no data")),
        }
    }

    /// The server answers a seal at once, and nothing follows one, so it needs no Sync.
    pub fn ends_with_seal(&self) -> bool {
        matches!(self.owed.back(), Some(Owed::Simple(Label::Seal)))
    }

    pub fn queue_sync(&mut self) {
        put_frame(self.outbox.out(), b'S', |_| {});
        self.owed.push_back(Owed::Sync);
    }

    pub fn queue_boundary(&mut self) {
        self.owed.push_back(Owed::Boundary);
    }

    /// The next frame of what is queued; `None` at a boundary, or when nothing is owed.
    pub async fn next(&mut self) -> Result<Option<(Label, Frame)>, Broken> {
        loop {
            let (label, executes) = match self.owed.front() {
                None if self.skipping => {
                    self.queue_sync();
                    continue;
                }
                None | Some(Owed::Boundary) => {
                    self.owed.pop_front();
                    return Ok(None);
                }
                Some(Owed::Parsed) if !self.skipping => {
                    self.owed.pop_front();
                    return Ok(Some((Label::Client(None), Frame::new(b'1', b""))));
                }
                Some(Owed::Sync | Owed::Parsed) => (Label::Own, None),
                Some(Owed::Types) => (Label::Own, Some(true)),
                Some(Owed::Simple(label)) => (label.clone(), None),
                Some(Owed::Extended { label, executes }) => (label.clone(), Some(*executes)),
            };
            if self.skipping && !matches!(self.owed.front(), Some(Owed::Sync)) {
                self.abandon(&label);
                self.settle();
                continue;
            }
            let frame = self.outbox.socket.read().await?;
            let last = match (frame.tag(), executes) {
                (b'A', _) if self.listens => false,
                // Notifications, parameter changes and CloseComplete are nobody's reply.
                (b'A' | b'S' | b'3', _) => continue,
                (b'D', _) if matches!(self.owed.front(), Some(Owed::Types)) => {
                    let values = frame.fields().list(Fields::value)?;
                    values.iter().flatten().for_each(|value| self.outbox.note_type(value));
                    continue;
                }
                (b'Z', _) => {
                    (self.status, self.skipping) = (frame.fields().u8()?, false);
                    self.owed.pop_front();
                    continue;
                }
                (b'E', _) => {
                    let report = Report::parse(&frame);
                    if report.is_fatal() {
                        return Err(Broken::Terminated(report));
                    }
                    self.abandon(&label);
                    self.skipping |= executes.is_some();
                    executes.is_some()
                }
                // A notice from the parser would not come again once the statement is kept.
                (b'N', _) => {
                    if !Report::parse(&frame).code().starts_with(b"PB") {
                        self.abandon(&label);
                    }
                    false
                }
                (b'C' | b'I', Some(true)) | (b'T' | b'n', Some(false)) => true,
                _ => false,
            };
            if last {
                self.settle();
            }
            return Ok(Some((label, frame)));
        }
    }

    /// The first of what is owed has come, or never will.
    fn settle(&mut self) {
        if let Some(Owed::Types) = self.owed.pop_front() {
            self.outbox.release();
        }
    }

    fn abandon(&mut self, label: &Label) {
        if let Label::Client(Some(key)) = label {
            self.statements.forget(*key);
        }
    }

    /// Reads all that is owed, passing each row's or function's values to `each`.
    pub async fn drain(
        &mut self,
        mut each: impl FnMut(Vec<Bytes>) -> io::Result<()>,
    ) -> Result<(), Broken> {
        let mut first_error = None;
        let value = |fields: &mut Fields| fields.value().map(Option::unwrap_or_default);
        while self.is_waiting() {
            let Some((_, frame)) = self.next().await? else { continue };
            match frame.tag() {
                b'D' => each(frame.fields().list(value)?)?,
                b'V' => each(vec![value(&mut frame.fields())?])?,
                b'E' => drop(first_error.get_or_insert_with(|| Report::parse(&frame))),
                TOO_LONG_TAG => drop(first_error.get_or_insert_with(row_too_long)),
                _ => {}
            }
        }
        first_error.map_or(Ok(()), |report| Err(Broken::Refused(report)))
    }

    /// Runs what is queued, for its effect.
    pub async fn finish(&mut self) -> Result<(), Broken> {
        self.drain(|_| Ok(())).await
    }

    /// Runs SQL of the agent's own. NULL reads as the empty string.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Broken> {
        self.queue_query(sql);
        let mut rows = Vec::new();
        let text = |value: &Bytes| String::from_utf8_lossy(value).into_owned();
        self.drain(|row| {
            rows.push(row.iter().map(text).collect());
            Ok(())
        })
        .await?;
        Ok(rows)
    }

    /// Calls a function of the agent's own, and returns its binary result.
    pub async fn call(&mut self, function: Function, arguments: &[&[u8]]) -> Result<Bytes, Broken> {
        self.queue_function(function, arguments, Label::Own);
        let mut result = Bytes::new();
        self.drain(|mut values| {
            result = values.pop().unwrap_or_default();
            Ok(())
        })
        .await?;
        Ok(result)
    }
}
