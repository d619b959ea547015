//! A transaction that the agent opened: the one way in which client SQL reaches the server.
//!
//! Client SQL cannot commit, because:
//! - each statement goes alone, by the extended protocol, which refuses a second one;
//! - a statement that could end the transaction is replaced by an error;
//! - no Sync lies between BEGIN and the first statements, so they are skipped if BEGIN fails, and
//!   later ones are sent only while the server reports an open transaction.

use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use pgbft_frames::{
    Report, Spool, SpoolWriter, digest::ReplyHasher, limits::ReplyLimits, put_value,
    reply::OPAQUE_TYPES_WATCH,
};
use pgbft_protocol::{
    CHUNK_BYTES, Clock, Context, Digest, EXITED_ON_ERROR, Isolation, Limit, Position, Record,
    Setting, Statement, Step, TRANSACTION_TIMEOUT,
};
use pgbft_sql::{Dialect, Kind};

use super::{
    Backend, Broken, Function, Sink, StepResult,
    connection::Label,
    netting::{Netting, RUN_BYTES},
    raw_rows,
    reading::Reading,
    sightings::Sightings,
    timer,
};
use crate::{database::Database, limits, store::blocking, write_set::changes_schema};

/// Also discards what would otherwise reach the connection's next transaction.
const COMMIT: &str = "COMMIT; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; UNLISTEN *";
const REFUSE_TRANSACTION_CONTROL: &[u8] = b"DO $$BEGIN RAISE SQLSTATE '0A000' USING
    MESSAGE = 'only the cluster may begin or end a transaction'; END$$";

/// The numbers are `pg_bft.open`'s.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Read = 0,
    Speculate = 1,
    Replay = 2,
    Apply = 3,
}

pub struct Transaction {
    pub backend: Backend,
    database: Arc<Database>,
    mode: Mode,
    /// The same text can parse differently under other settings.
    settings: Digest,
    /// The name is random, so that no client's savepoint has it.
    savepoint: String,
    started: bool,
    /// Its seal found temporary objects.
    pub leaves_temporary: bool,
    mixed: bool,
    limit: Limit,
    sightings: Option<Box<Sightings>>,
    /// Its place among those that its role may have at once.
    pub slot: Option<tokio::sync::OwnedSemaphorePermit>,
}

impl Transaction {
    /// Queues the opening; its errors show in the first step's reply. `snapshot` was exported by
    /// this server.
    pub fn begin(
        database: &Arc<Database>,
        mut backend: Backend,
        context: &Context,
        mode: Mode,
        snapshot: Option<&str>,
    ) -> Self {
        queue_begin(&mut backend, context, snapshot, "READ WRITE");
        let (number, clock) = ((mode as i32).to_be_bytes(), context.clock.0.to_be_bytes());
        let arguments: [&[u8]; 4] = [&database.key, &number, &clock, &context.seed];
        backend.queue_function(Function::Open, &arguments, Label::Own);
        if context.is_mixed() {
            backend.queue_function(Function::NoteMixed, &[&database.key], Label::Own);
        }
        let mut this = Self::with_settings(database, backend, context, mode);
        if mode == Mode::Speculate {
            this.backend.queue_own(format!("SAVEPOINT {}", this.savepoint).as_bytes(), None);
        }
        this
    }

    /// Like [`begin`](Self::begin), for one statement at the clock `tick`. Without `read_only`, it is
    /// still rolled back.
    pub fn begin_read(
        database: &Arc<Database>,
        mut backend: Backend,
        context: &Context,
        tick: Clock,
        snapshot: Option<&str>,
        read_only: bool,
    ) -> Self {
        queue_begin(
            &mut backend,
            context,
            snapshot,
            if read_only { "READ ONLY" } else { "READ WRITE" },
        );
        let (clock, digits) = (context.clock.0.to_be_bytes(), hex::encode(context.seed));
        let arguments: [&[u8]; 4] =
            [&database.key, &clock, &tick.0.to_be_bytes(), digits.as_bytes()];
        backend.queue_function(Function::OpenRead, &arguments, Label::Own);
        Self::with_settings(database, backend, context, Mode::Read)
    }

    /// Queues one statement of a kind that PostgreSQL runs only outside a transaction block.
    pub fn outside(
        database: &Arc<Database>,
        mut backend: Backend,
        context: &Context,
        statement: &Statement,
    ) -> Self {
        // No rollback will undo the settings.
        backend.retire();
        let mut context = context.clone();
        context.settings.retain(|setting| !timer::is_its_setting(&setting.name));
        let mut this = Self::with_settings(database, backend, &context, Mode::Read);
        this.backend.queue_statement(statement, None);
        this.end_step(true);
        this
    }

    fn with_settings(
        database: &Arc<Database>,
        backend: Backend,
        context: &Context,
        mode: Mode,
    ) -> Self {
        let mut this = Self {
            backend,
            database: database.clone(),
            mode,
            settings: Digest::default(),
            savepoint: format!("init_{:016x}", rand::random::<u64>()),
            started: false,
            leaves_temporary: false,
            mixed: false,
            limit: Limit::default(),
            sightings: None,
            slot: None,
        };
        this.queue_settings(context);
        this
    }

    /// Makes the seal fail if the transaction breaks `limit`. Call it before the first step.
    pub fn impose(&mut self, limit: Limit) {
        (self.sightings, self.limit) = (limit.no_blind_writes.then(Box::default), limit);
    }

    fn queue_settings(&mut self, context: &Context) {
        self.mixed = context.is_mixed();
        for name in context.defined() {
            if self.backend.note_setting(name) {
                self.backend.queue_function(Function::Define, &[name.as_bytes()], Label::Own);
            }
        }
        let settings: Vec<_> = context.settings.iter().filter(|s| !s.is_reserved()).collect();
        self.settings = Digest::of("settings", &settings);
        settings.into_iter().for_each(|setting| self.queue_set(setting));
    }

    /// Queues the start of another replay after this one's seal. `deferred` is what
    /// `pg_bft.initially_deferred` says.
    pub fn queue_next_turn(&mut self, context: &Context, deferred: bool) {
        let arguments: [&[u8]; 4] =
            [&self.database.key, &context.clock.0.to_be_bytes(), &context.seed, &[deferred.into()]];
        self.backend.queue_function(Function::NextTurn, &arguments, Label::Own);
        self.queue_settings(context);
    }

    /// Undoes every step, the seal included.
    pub async fn return_to_savepoint(&mut self) -> Result<(), Broken> {
        self.impose(self.limit.clone());
        self.backend.finish().await?;
        self.backend.queue_query(&format!("ROLLBACK TO {}; DISCARD SEQUENCES", self.savepoint));
        self.backend.finish().await
    }

    fn queue_set(&mut self, setting: &Setting) {
        self.backend.note_setting(&setting.name);
        if timer::is_its_setting(&setting.name) {
            timer::queue_defusing(&mut self.backend);
        }
        let arguments = [setting.name.as_bytes(), setting.value.as_bytes()];
        self.backend.queue_function(Function::Set, &arguments, Label::Own);
    }

    /// Queues a step, to be read by [`read_step`](Self::read_step) after a [`sync`](Self::sync).
    /// `draws` are the sequence values to feed it.
    pub fn queue_step(
        &mut self,
        step: &Step,
        copy: Option<Spool>,
        draws: &[u8],
    ) -> Result<(), Broken> {
        if self.started && !self.backend.in_transaction() {
            return Err(Broken::Other("the transaction is no longer open"));
        }
        let key = self.database.key;
        if !draws.is_empty() {
            self.backend.queue_function(Function::Feed, &[&key, draws], Label::Own);
        }
        match step {
            Step::Run(statement) => self.queue_statement(statement, copy),
            Step::Set(setting) => self.queue_set(setting),
            Step::Tick(clock) => {
                self.backend.queue_function(
                    Function::Tick,
                    &[&key, &clock.0.to_be_bytes()],
                    Label::Own,
                );
            }
            Step::Seal => {
                timer::queue_stop(&mut self.backend);
                self.backend.queue_function(Function::Seal, &[&key], Label::Seal);
            }
            Step::Ordered(statement) if is_database_command(statement) => {}
            Step::Ordered(_) => self.backend.queue_own(REFUSE_TRANSACTION_CONTROL, None),
        }
        Ok(())
    }

    fn queue_statement(&mut self, statement: &Statement, copy: Option<Spool>) {
        self.backend.refresh();
        let backend = &mut *self.backend;
        let prepare = statement.prepared.as_ref().and_then(|prepared| prepared.sql.as_ref());
        let harmless = |sql: &Bytes| !sql.contains(&0) && pgbft_sql::runs_inside_transaction(sql);
        // One that is only described gets no name, by which SQL's EXECUTE could run it later.
        let runs = statement.arguments.is_some();
        if (runs && !harmless(&statement.sql)) || !prepare.is_none_or(harmless) {
            return backend.queue_own(REFUSE_TRANSACTION_CONTROL, None);
        }
        // A user's type brings its casts, operators and checks, none of which the text shows.
        let has_user_types = !statement.declared().is_empty();
        let server_facts = statement.server_facts && !has_user_types;
        if server_facts {
            backend.queue_function(Function::UserReads, &[b""], Label::UserReads);
        }
        if statement.watch.iter().any(|name| name == OPAQUE_TYPES_WATCH) {
            backend.queue_function(Function::OpaqueTypes, &[], Label::OpaqueTypes);
        }
        if let Some(prepared) = &statement.prepared {
            backend.queue_close(&prepared.name);
        }
        if let Some(sql) = prepare {
            backend.queue_own(sql, None);
        }
        // Changes to temporary tables do not count as schema changes.
        let reusable = statement.reusable && statement.prepared.is_none() && backend.temporary == 0;
        let key = (runs && reusable).then(|| {
            Digest::of("statement", &(self.settings, &statement.sql, &statement.parameter_types))
        });
        if statement.watch.iter().any(|name| name == TRANSACTION_TIMEOUT) {
            timer::queue_defusing(backend);
        }
        match has_user_types {
            true => backend.queue_with_user_types(statement),
            false => backend.queue_statement(statement, key),
        }
        if pgbft_sql::first_word(&statement.sql).is_some_and(|word| word == "copy") {
            backend.queue_copy(copy);
        }
        if let Some(prepared) = &statement.prepared {
            backend.queue_close(&prepared.name);
        }
        if runs {
            timer::queue_defusing_after(backend, prepare.unwrap_or(&statement.sql));
        }
        for name in statement.watched().filter(|name| *name != OPAQUE_TYPES_WATCH) {
            backend.note_setting(name);
            backend.queue_function(Function::Get, &[name.as_bytes()], Label::Watch(name.clone()));
        }
        if server_facts {
            let sql = prepare.and_then(|prepare| spelt_out(prepare, &statement.sql));
            let sql = sql.as_deref().unwrap_or(&statement.sql);
            backend.queue_function(Function::UserReads, &[sql], Label::UserReads);
        }
        if self.sightings.is_some() {
            backend.queue_function(Function::Progress, &[], Label::Progress);
        }
        // A read-only transaction still allows a few writes, such as making a large object.
        if self.mode == Mode::Read {
            backend.queue_function(Function::AssignedId, &[], Label::AssignedId);
        }
    }

    pub fn queue_no_timeouts(&mut self) {
        for name in ["statement_timeout", "lock_timeout"] {
            self.queue_set(&Setting { name: name.into(), value: "0".into() });
        }
    }

    /// Fails the step if it read a table that was emptied or rewritten after its snapshot.
    pub fn queue_snapshot_check(&mut self) {
        self.backend.queue_function(Function::CheckSnapshot, &[], Label::Own);
    }

    /// Ends the step's part of the pipeline. Only the `last` makes the server answer at once, and
    /// recover from an error.
    pub fn end_step(&mut self, last: bool) {
        if last && !self.backend.ends_with_seal() {
            self.backend.queue_sync();
        }
        self.started |= last;
        self.backend.queue_boundary();
    }

    /// Ends a read, whose transaction need not outlive its one step.
    pub fn end_read(&mut self) {
        self.backend.queue_query("ROLLBACK");
        self.backend.queue_boundary();
    }

    pub async fn read_step(
        &mut self,
        step: &Step,
        sink: &mut impl Sink,
    ) -> Result<StepResult, Broken> {
        let statement = if let Step::Run(statement) = step { Some(statement) } else { None };
        let order = statement.map(|statement| statement.order).unwrap_or_default();
        let hasher = ReplyHasher::new(order, self.database.spool_directory.clone());
        let limits = ReplyLimits::new(self.database.transaction_bytes_max());
        let mut reading = Reading::new(sink, hasher.across_versions(self.mixed), limits);
        loop {
            let (label, frame) = match self.backend.next().await {
                Ok(Some(next)) => next,
                Ok(None) => break,
                Err(broken) => {
                    reading.fail(timer::as_result(broken).or_else(exit_as_result)?).await?;
                    break;
                }
            };
            match (&mut self.sightings, &label, frame.tag()) {
                (Some(sightings), Label::Client(_), _) => sightings.take(&frame)?,
                (Some(sightings), Label::Progress, b'V') => {
                    let value = frame.fields().value()?.unwrap_or_default();
                    sightings.end(value[..].try_into().map_or(i64::MAX, i64::from_be_bytes));
                }
                _ => {}
            }
            reading.take(&mut self.backend, label, frame).await?;
            if std::mem::take(&mut reading.overflowed) {
                Box::pin(self.backend.canceller().cancel()).await;
            }
        }
        self.leaves_temporary |= reading.temporary && *step == Step::Seal;
        let write_set = match reading.sealed.take() {
            Some(Some(sealed)) => {
                Some(Spool::Memory(raw_rows::write_set(&sealed).map_or(sealed, Bytes::from)))
            }
            Some(None) if self.backend.has_steps_queued() => {
                return Err(Broken::Other("a write set is too large to be read in a pipeline"));
            }
            Some(None) => match Box::pin(self.read_large_write_set()).await {
                Err(Broken::Refused(error)) if error.is_transient() => {
                    reading.fail(error).await?;
                    None
                }
                lines => Some(lines?),
            },
            None => None,
        };
        let bytes_max = self.database.transaction_bytes_max();
        if reading.draws.is_over_limit()
            || write_set.as_ref().is_some_and(|w| w.bytes() > bytes_max)
        {
            reading.fail(Report::transaction_too_large()).await?;
        }
        if let Some(lines) = write_set.clone().filter(|_| self.limit != Limit::default())
            && let Some(breach) = Box::pin(self.breach(lines)).await?
        {
            reading.fail(breach).await?;
        }
        // A plan is a fact about the server, though EXPLAIN may read to make it.
        let explains = |statement: &Statement| {
            pgbft_sql::first_word(&statement.sql).is_some_and(|word| word == "explain")
        };
        let catalog_only = matches!(&reading.user_reads[..], [before, after]
            if (before.is_some() && before == after) || statement.is_some_and(explains));
        Ok(StepResult {
            digest: reading.hasher.finish()?,
            write_set: write_set.filter(|_| reading.error.is_none()),
            error: reading.error,
            draws: reading.draws.lines(),
            catalog_only,
            locked: reading.locked,
        })
    }

    async fn breach(&mut self, write_set: Spool) -> Result<Option<Report>, Broken> {
        let (key, has_ddl) = (&self.database.key, changes_schema(&write_set)?);
        if let Some(breach) = limits::check_rows(&self.limit, write_set).await? {
            return Ok(Some(breach));
        }
        if has_ddl && limits::covers_rows(&self.limit) {
            let mut hidden = None;
            ask(&mut self.backend, key, "SELECT * FROM pg_bft.hidden_writes($1) LIMIT 1").await?;
            let note = |mut row: Vec<Bytes>| {
                hidden = row.pop();
                Ok(())
            };
            self.backend.drain(note).await?;
            if let Some(table) = hidden {
                return Ok(Some(limits::hidden_write(&table)));
            }
        }
        let Some(sightings) = &self.sightings else { return Ok(None) };
        ask(&mut self.backend, key, "SELECT * FROM pg_bft.replaced_rows($1)").await?;
        Ok(sightings.find_blind(&mut self.backend).await?.map(|table| limits::blind_write(&table)))
    }

    /// Stops keeping lines once there are more than a transaction may have.
    async fn read_large_write_set(&mut self) -> Result<Spool, Broken> {
        let key = &self.database.key;
        ask(&mut self.backend, key, "SELECT * FROM pg_bft.sealed_images($1)").await?;
        let mut netting = Netting::new(self.database.spool_directory.clone(), RUN_BYTES);
        self.backend.drain(|row| netting.add(&row)).await?;
        let bytes_max = self.database.transaction_bytes_max();
        if let Some(lines) = blocking(move || netting.finish(bytes_max)).await? {
            return Ok(lines);
        }

        ask(&mut self.backend, key, "SELECT * FROM pg_bft.sealed_changes($1)").await?;
        let mut spool = SpoolWriter::new(self.database.spool_directory.clone());
        let keep = |row: Vec<Bytes>| match spool.bytes() <= bytes_max {
            true => row.iter().try_for_each(|lines| spool.write(lines)),
            false => Ok(()),
        };
        self.backend.drain(keep).await?;
        Ok(spool.finish()?)
    }

    /// Makes the changes that `lines` describe, in a [`Mode::Apply`] transaction.
    pub async fn apply(&mut self, lines: Spool) -> Result<(), Broken> {
        self.backend.queue_own(b"COPY pg_bft.incoming FROM STDIN", None);
        self.backend.queue_copy(Some(lines));
        self.backend.queue_query("SELECT pg_bft.apply()");
        // A user's index function may have left something behind in this superuser's session.
        self.backend.finish().await.inspect_err(|_| self.backend.retire())
    }

    /// Makes a sealed schema change's rows those of the certified write set `lines`. Returns false
    /// if the definitions differ too.
    pub async fn converge(&mut self, lines: Spool) -> Result<bool, Broken> {
        self.offer(lines).await?;
        Ok(*self.backend.call(Function::Converge, &[&self.database.key]).await? == [1])
    }

    async fn offer(&mut self, mut lines: Spool) -> Result<(), Broken> {
        self.backend.retire();
        while let Some(piece) = lines.next(CHUNK_BYTES)? {
            self.backend.call(Function::Offer, &[&self.database.key, &piece]).await?;
        }
        Ok(())
    }

    /// From here on, routines' DDL fails, and is taken from the certified write set `lines`.
    pub async fn take_trail(&mut self, lines: Spool) -> Result<(), Broken> {
        self.offer(lines).await?;
        self.backend.call(Function::TakeTrail, &[&self.database.key]).await.map(drop)
    }

    /// Runs the DDL that the routines of `statement` ran on the replicas that certified it.
    pub async fn follow_trail(&mut self, statement: &Statement) -> Result<(), Broken> {
        let arguments: [&[u8]; 2] = [&self.database.key, &statement.sql];
        self.backend.call(Function::FollowTrail, &arguments).await.map(drop)
    }

    /// Commits `record` as transaction `index` of the batch at `position`. Only the log's word leads
    /// here.
    pub async fn commit(
        mut self,
        record: &Record,
        position: Position,
        index: u32,
        draws: &[u8],
    ) -> Result<(), Broken> {
        let arguments: [&[u8]; 4] =
            [&self.database.key, &position.0.to_be_bytes(), &index.to_be_bytes(), draws];
        self.backend.queue_function(Function::Mark, &arguments, Label::Own);
        self.backend.queue_query(COMMIT);
        if let Err(error) = self.backend.finish().await {
            self.backend.retire();
            return Err(error);
        }
        let had = std::mem::take(&mut self.backend.temporary);
        if self.leaves_temporary {
            self.backend.temporary = had + 1;
            // Otherwise the connection closes, and this replica has lost the session.
            if let Some(session) = record.context.session().filter(|s| s.temporary == had) {
                let _ = self.backend.dedicate((record.ticket.proxy, session.id));
            }
        }
        Ok(())
    }
}

/// With `exit_on_error`, a statement's own error ends its connection, which is no fault of this
/// replica's. No other can confirm the error then, so it gets a class that says nothing about data.
fn exit_as_result(broken: Broken) -> Result<Report, Broken> {
    // A server ends a connection with these by itself.
    let is_the_servers = |error: &Report| {
        error.is_transient()
            || ["08", "25P03", "58", "XX"].iter().any(|it| error.code().starts_with(it.as_bytes()))
    };
    match broken {
        Broken::Terminated(error) if !is_the_servers(&error) => {
            let message = "terminating connection due to an error, since exit_on_error is on";
            Ok(Report::error(EXITED_ON_ERROR, message).severity("FATAL").detail(error.message()))
        }
        _ => Err(broken),
    }
}

/// Leaves `backend` owed only the rows of `sql`, in binary. `key` is its one parameter.
async fn ask(backend: &mut Backend, key: &[u8], sql: &str) -> Result<(), Broken> {
    let mut arguments = BytesMut::from(&[0, 1, 0, 1, 0, 1][..]);
    put_value(&mut arguments, key);
    arguments.put_slice(&[0, 1, 0, 1]);
    backend.finish().await?;
    backend.queue_own(sql.as_bytes(), Some(&arguments));
    backend.queue_sync();
    Ok(())
}

fn queue_begin(backend: &mut Backend, context: &Context, snapshot: Option<&str>, access: &str) {
    // Serializability comes from comparing every statement on the state just before it.
    let level = match (context.isolation, snapshot) {
        (Isolation::ReadCommitted, None) => "READ COMMITTED",
        _ => "REPEATABLE READ",
    };
    backend.queue_own(format!("BEGIN ISOLATION LEVEL {level} {access}").as_bytes(), None);
    if let Some(snapshot) = snapshot {
        backend.queue_own(format!("SET TRANSACTION SNAPSHOT '{snapshot}'").as_bytes(), None);
    }
}

/// Only these may run outside a transaction, at commit.
fn is_database_command(statement: &Statement) -> bool {
    let kind = pgbft_sql::analyze(&statement.sql, Dialect::default()).kind;
    kind == Kind::Database && !statement.sql.contains(&0)
}

/// All the text that an EXECUTE runs: its PREPARE, and then its arguments.
fn spelt_out(prepare: &[u8], execute: &[u8]) -> Option<Vec<u8>> {
    let (word, rest) = execute.trim_ascii_start().split_at_checked(b"execute ".len())?;
    word.eq_ignore_ascii_case(b"execute ").then(|| [prepare, b"\n; SELECT ", rest].concat())
}
