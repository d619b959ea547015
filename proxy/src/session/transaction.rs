//! The session's open transaction, and how it ends.
//!
//! Until it writes, no replica holds anything for it but a snapshot: each read is verified by
//! itself, and what the session did meanwhile is noted in a script. The first write opens it on the
//! coordinator, which runs that script first.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use pgbft_frames::{Spool, digest::ReplyHasher};
use pgbft_protocol::{
    Clock, Context, Expect, Isolation, Order, Statement, Step, TRANSACTION_TIMEOUT,
};

use super::{
    ATTEMPTS_BEFORE_PAUSING, REJECTIONS_BEFORE_PAUSING, Session, Stop,
    listen::Channels,
    personal::leaves_temporary,
    proven::Proven,
    settings::{IS_SUPERUSER, Settings, VERIFY_ROLLBACK},
    timer::Running,
};
use crate::{
    client::Arguments,
    cluster::{Answer, Committed, End, Interrupted, Pin, Script, Writer},
    errors,
};

#[derive(Clone, Copy)]
pub struct Modes {
    pub isolation: Isolation,
    /// READ COMMITTED was asked for as READ UNCOMMITTED.
    pub uncommitted: bool,
    pub read_only: bool,
    pub deferrable: bool,
}

pub struct Savepoint {
    pub name: Vec<u8>,
    pub settings: Settings,
    pub read_only: bool,
    pub channels: Channels,
    /// What this savepoint and those before it hold in memory.
    pub bytes: usize,
}

pub struct Transaction {
    /// It began with BEGIN, and so is a block.
    pub explicit: bool,
    pub failed: bool,
    pub modes: Modes,
    /// A statement has looked at data, which fixes the isolation level.
    pub used: bool,
    /// One has done more than lock a table.
    pub queried: bool,
    /// It has read users' data apart from its record.
    pub read_apart: bool,
    /// It ends with the statement that is running, which is its only one.
    pub lone: bool,
    /// It has failed, and its answers could not be verified. Its ROLLBACK will say so.
    pub doubt: Option<Interrupted>,
    /// It has run a statement of any kind.
    pub started: bool,
    /// Nothing in it can have changed how a statement is parsed.
    pub pristine: bool,
    pub clock: Clock,
    /// The statement clock, as the replicas last heard it.
    pub tick: Clock,
    /// Randomness must be reseeded, since a step that drew from it will not be replayed.
    pub must_tick: bool,
    pub seed: [u8; 32],
    pub settings_at_start: Settings,
    pub savepoints: Vec<Savepoint>,
    pub pin: Option<Arc<Pin>>,
    /// Moves into `writer` at the first write.
    pub script: Script,
    pub writer: Option<Writer>,
    /// What the session listens to if it commits.
    pub channels: Channels,
    /// One of its statements may depend on the order of rows.
    pub reorderable: bool,
    /// Correct replicas may differ on its record, which then looks overtaken on every try.
    pub blameless: bool,
    pub proven: Proven,
    /// It has run a statement that could make, rename or drop a type.
    pub defines: bool,
    /// Its `transaction_timeout`.
    pub timer: Option<Running>,
}

impl Transaction {
    pub fn status(&self) -> u8 {
        if self.failed { b'E' } else { b'T' }
    }

    /// Whether it has replies that the client must not see before they are verified.
    pub fn withholds(&self) -> bool {
        !self.explicit && self.writer.is_some()
    }

    /// Moves the statement clock to now, and always forward.
    pub fn next_tick(&mut self) -> Clock {
        self.tick = Clock::of(SystemTime::now()).max(Clock(self.tick.0 + 1));
        self.must_tick = false;
        self.tick
    }
}

impl Session {
    /// The open transaction; any statement begins one.
    pub(super) fn transaction(&mut self) -> &mut Transaction {
        let (defaults, settings) = (&self.defaults, &self.state.settings);
        let (channels, timer) = (&self.listening.channels, &self.timer);
        self.transaction.get_or_insert_with(|| {
            let modes = Modes {
                isolation: match defaults.get(settings, "default_transaction_isolation") {
                    b"repeatable read" => Isolation::RepeatableRead,
                    b"serializable" => Isolation::Serializable,
                    _ => Isolation::ReadCommitted,
                },
                uncommitted: defaults.get(settings, "default_transaction_isolation")
                    == b"read uncommitted",
                read_only: defaults.get(settings, "default_transaction_read_only") == b"on",
                deferrable: defaults.get(settings, "default_transaction_deferrable") == b"on",
            };
            let clock = Clock::of(SystemTime::now());
            Transaction {
                explicit: false,
                failed: false,
                modes,
                used: false,
                queried: false,
                read_apart: false,
                lone: false,
                doubt: None,
                started: false,
                pristine: true,
                clock,
                tick: clock,
                must_tick: false,
                seed: rand::random(),
                settings_at_start: settings.clone(),
                savepoints: Vec::new(),
                pin: None,
                script: Script::default(),
                writer: None,
                channels: channels.clone(),
                reorderable: false,
                blameless: false,
                proven: Proven::default(),
                defines: false,
                timer: defaults.time(settings, TRANSACTION_TIMEOUT).map(|time| timer.start(time)),
            }
        })
    }

    pub(super) fn in_block(&self) -> bool {
        self.transaction.as_ref().is_some_and(|transaction| transaction.explicit)
    }

    pub(super) fn context(&mut self, settings: &Settings) -> Context {
        let login = self.login.clone();
        let Transaction { modes, clock, seed, .. } = *self.transaction();
        let own = settings.current.iter().filter(|setting| setting.name != IS_SUPERUSER);
        Context {
            login,
            settings: self.default_timeout().into_iter().chain(own.cloned()).collect(),
            isolation: modes.isolation,
            clock,
            seed,
        }
        .with_session(self.personal.for_reading())
        .with_defined(&self.defined)
        .with_mixed(self.replicas.in_force().mixed_versions)
    }

    /// One of the proxy's own switches.
    pub(super) fn is_on(&self, name: &str) -> bool {
        self.defaults.is_on(&self.state.settings, name)
    }

    /// Runs a step on the coordinator, which makes this a write transaction.
    pub(super) async fn write(&mut self, step: Step, copy: Option<Spool>) -> Result<Answer, Stop> {
        let writer = match self.transaction().writer.take() {
            Some(writer) => writer,
            None => {
                self.take_snapshot(true).await?;
                let Transaction { modes, read_apart, .. } = *self.transaction();
                let (settings, pinned) = (
                    self.transaction().settings_at_start.clone(),
                    self.transaction().pin.is_some(),
                );
                let mut context =
                    self.context(&settings).with_session(Some(self.personal.for_writing()));
                if modes.isolation == Isolation::RepeatableRead {
                    context = context.with_complete(!read_apart);
                    if !pinned {
                        context.isolation = Isolation::Serializable;
                    }
                }
                // A pause would come too late for a snapshot that is already taken.
                let on_head = !pinned
                    && (self.attempts >= ATTEMPTS_BEFORE_PAUSING
                        || self.rejections >= REJECTIONS_BEFORE_PAUSING);
                if on_head {
                    self.rejections = 0;
                }
                let replicas = self.replicas.clone();
                let transaction = self.transaction();
                let snapshot = transaction.pin.as_ref().map(|pin| pin.position);
                Writer::new(
                    replicas,
                    context,
                    snapshot,
                    on_head,
                    std::mem::take(&mut transaction.script),
                )
            }
        };
        let cancel = self.registration.cancel.clone();
        let timeout = self.defaults.time(&self.state.settings, "statement_timeout");
        let transaction = self.transaction();
        let writer = transaction.writer.insert(writer);
        let answer = Box::pin(writer.run(step, copy, timeout, &cancel)).await;
        if let Some((epoch, held)) = writer.locks {
            self.note_locks(epoch, held);
        }
        let answer = answer?;
        self.transaction().must_tick |= answer.expect() == Expect::Skip;
        Ok(answer)
    }

    /// Has the replicas take a step whose `answer` is known beforehand: now if the transaction has
    /// written, and otherwise if it comes to.
    pub(super) async fn mirror(&mut self, step: Step, answer: &Answer) -> Result<(), Stop> {
        if self.transaction().writer.is_some() {
            return self.write_quietly(step).await;
        }
        let mut hasher = ReplyHasher::new(Order::Any, self.replicas.spool_directory.clone());
        let complete = if let End::Complete(frame) = &answer.end { Some(frame) } else { None };
        let hashed =
            answer.description.iter().chain(complete).try_for_each(|frame| hasher.add(frame));
        let digest =
            hashed.and_then(|()| hasher.finish()).map_err(|error| errors::spool(&error))?;
        self.transaction().script.note(step, Expect::Success(digest));
        Ok(())
    }

    /// [Mirrors](Self::mirror) a statement that returns only `tag`.
    pub(super) async fn mirror_command(&mut self, sql: Bytes, tag: &str) -> Result<Answer, Stop> {
        let answer = Answer::tag(tag);
        self.mirror(command(sql), &answer).await.map(|()| answer)
    }

    /// Runs a statement that should not fail on the coordinator.
    pub(super) async fn write_command(&mut self, sql: Bytes) -> Result<(), Stop> {
        self.write_quietly(command(sql)).await
    }

    pub(super) async fn write_quietly(&mut self, step: Step) -> Result<(), Stop> {
        match self.write(step, None).await?.end {
            End::Error(error) => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Commits, unless the transaction is a block.
    pub(super) async fn end_implicit(&mut self) -> Result<(), Stop> {
        if self.transaction.as_ref().is_some_and(|transaction| !transaction.explicit) {
            self.commit().await?;
        }
        Ok(())
    }

    /// If this fails, the transaction is no longer a block, so the error ends it.
    pub(super) async fn commit(&mut self) -> Result<Committed, Stop> {
        self.transaction().explicit = false;
        Box::pin(self.subscribe()).await?;
        let mut committed = Committed::default();
        if self.transaction().writer.is_some() {
            let sealed = self.write(Step::Seal, None).await?;
            self.output.frames(sealed.body);
            if let End::Error(error) = sealed.end {
                return Err(error.into());
            }
            if let Some(writer) = &mut self.transaction().writer {
                writer.leaves_temporary = leaves_temporary(&sealed.changes);
            }
            committed = self.certify().await?;
            if !committed.ordered {
                self.note_commit(&sealed.changes);
            }
            committed.ticket.into_iter().for_each(|ticket| self.listening.note_commit(ticket.id));
            self.last_commit = committed.ticket.or(self.last_commit);
            (self.orders_rows, self.rejections) = (false, 0);
        }
        self.finish(true);
        Ok(committed)
    }

    async fn certify(&mut self) -> Result<Committed, Stop> {
        // Once it is signed it may commit, whatever the client is told.
        self.transaction().timer = None;
        let Some(writer) = self.transaction().writer.take() else {
            return Ok(Committed::default());
        };
        self.transaction().blameless = writer.script.blameless;
        // Without an outcome, nothing vouches for what is withheld.
        Box::pin(writer.certify())
            .await
            .inspect_err(|_| self.output.take_back())
            .map_err(Stop::from)
    }

    /// Ends a block without committing it. If this fails, the error ends it.
    pub(super) async fn roll_back(&mut self) -> Result<(), Stop> {
        self.drop_writer().await;
        self.transaction().explicit = false;
        if let Some(doubt) = self.transaction().doubt.take() {
            return Err(doubt.into());
        }
        self.finish(false);
        Ok(())
    }

    /// Frees a block's locks. If the session asks for it, the replicas first check its answers.
    async fn drop_writer(&mut self) {
        self.transaction().timer = None;
        let verifies = self.is_on(VERIFY_ROLLBACK);
        if let Some(writer) = self.transaction().writer.take().filter(|_| verifies) {
            self.transaction().doubt = match Box::pin(writer.certify()).await {
                Ok(_) => None,
                Err(Interrupted::Error(_)) => Some(
                    errors::unavailable("The transaction's answers cannot be verified.").into(),
                ),
                Err(rejected) => Some(rejected),
            };
        }
    }

    /// Follows an error. Outside a block, the error and the replies before it are verified first.
    pub(super) async fn abort(&mut self) -> Result<(), Stop> {
        match &mut self.transaction {
            Some(transaction) if transaction.explicit => {
                transaction.failed = true;
                // Any error stops PostgreSQL's timer, also one that a savepoint then undoes.
                transaction.timer = None;
                if transaction.savepoints.is_empty() {
                    self.drop_writer().await;
                    self.transaction().pin = None;
                }
                let transaction = self.transaction();
                let savepoint = transaction.savepoints.last().map(|savepoint| &savepoint.settings);
                self.state.settings = savepoint.unwrap_or(&transaction.settings_at_start).clone();
            }
            Some(Transaction { writer: Some(writer), .. }) if !writer.is_open() => {
                // Nothing can vouch for what is withheld.
                self.output.take_back();
                self.finish(false);
            }
            Some(_) => {
                self.certify().await?;
                self.finish(false);
            }
            None => self.finish(false),
        }
        Ok(())
    }

    /// Forgets the transaction, and rolls it back on the coordinator if it is still open there.
    pub(super) fn finish(&mut self, committed: bool) {
        (self.attempts, self.outvoted) = (0, 0);
        self.copies.clear();
        let Some(transaction) = self.transaction.take() else { return };
        self.settle_channels(committed.then_some(transaction.channels));
        if committed {
            self.state.settings.commit();
        } else {
            self.state.settings = transaction.settings_at_start;
        }
        self.state.portals.retain(|portal| {
            portal.depth = 0;
            portal.hold = portal.hold.map(|held| held || committed);
            portal.hold == Some(true)
        });
    }
}

fn command(sql: Bytes) -> Step {
    Step::Run(Statement { sql, arguments: Some(Arguments::NONE.bytes), ..Statement::default() })
}
