//! One client's session: it takes the client's messages in order, and answers as PostgreSQL would.
//!
//! Replies are withheld until the client must have them. A transaction that is rejected while none
//! of its replies has left, which is every statement outside a transaction block, runs again from
//! its [`Journal`] without the client knowing.

mod bare_now;
mod control;
mod copy;
mod cursors;
mod database;
mod execute;
mod extended;
mod idle;
mod listen;
mod login;
mod passwords;
mod personal;
mod proven;
mod query;
mod receipt;
mod rows;
mod settings;
mod show;
mod simple;
mod snapshot;
mod state;
mod timer;
mod transaction;
mod types;

use std::{collections::VecDeque, sync::Arc};

use pgbft_frames::{Frame, Report, Spool};
use pgbft_protocol::{CHUNK_BYTES, Failure, Login, Ticket};
use tokio::time::{Instant, timeout, timeout_at};

use self::{
    extended::Owed, listen::Listening, personal::Personal, query::Query, settings::Defaults,
    state::State, timer::Timer, transaction::Transaction, types::Shown,
};
use crate::{
    client::{Client, Clients, Ended, Message, Output, Registration},
    cluster::{Interrupted, Replicas},
    errors,
    metrics::Counter,
    stage::{Presence, Stage},
};

/// Reading ahead stops here, even if the client has not asked for a reply yet.
const QUEUE_ITEMS_MAX: usize = 1024;
const QUEUE_BYTES_MAX: usize = 1 << 20;
/// A longer transaction is not run again, but fails with 40001.
const JOURNAL_BYTES_MAX: usize = 48 << 20;
/// What a transaction tries after each rejection: a few plain tries, then with other commits
/// paused, then with another coordinator.
const ATTEMPTS_BEFORE_PAUSING: u32 = 2;
const ATTEMPTS_BEFORE_DEPOSING: u32 = 8;
const ATTEMPTS_MAX: u32 = 12;
/// Only a statement that no coordinator can get confirmed comes to this.
const ATTEMPTS_OVERTAKEN_MAX: u32 = 64;
/// After this many blocks in a row are rejected, a session's next runs with other commits paused.
const REJECTIONS_BEFORE_PAUSING: u32 = 4;

pub async fn serve(
    replicas: Arc<Replicas>,
    clients: Arc<Clients>,
    mut client: Client,
    mut presence: Presence,
) {
    client.speak_as(replicas.major_version());
    let login = Box::pin(login::log_in(&replicas, &clients, &mut client));
    let logged_in = tokio::select! {
        logged_in = timeout(replicas.limits.client_stall_time_max, login) => logged_in,
        () = presence.reaches(Stage::Draining) => Ok(Err(errors::shutting_down().into())),
    };
    let (login, mut defaults, registration, admitted) =
        match logged_in.unwrap_or(Err(Ended::Stalled)) {
            Ok(logged_in) => logged_in,
            Err(ended) => return part(&replicas, client, ended).await,
        };
    defaults.take_timeout_from(&login);
    let timer = Timer::default();
    let mut session = Session {
        output: Output::new(replicas.spool_directory.clone()),
        replicas,
        client,
        registration,
        presence,
        login,
        defaults,
        state: State::default(),
        transaction: None,
        queue: VecDeque::new(),
        journal: None,
        copies: VecDeque::new(),
        attempts: 0,
        outvoted: 0,
        rejections: 0,
        owed: Owed::default(),
        skipping: false,
        personal: Personal::default(),
        defined: Vec::new(),
        listening: Listening::default(),
        orders_rows: false,
        last_commit: None,
        timer: timer.clone(),
        shown: Shown::default(),
    };
    let ended = tokio::select! {
        biased;
        Err(ended) = session.run() => ended,
        () = timer.runs_out() => session.time_out().await,
    };
    // The transaction ends first, since the goodbye may take a while.
    (session.transaction, session.personal) = (None, Personal::default());
    drop((session.registration, admitted));
    part(&session.replicas, session.client, ended).await;
}

async fn part(replicas: &Replicas, client: Client, ended: Ended) {
    match &ended {
        Ended::Stalled => return replicas.metrics.count(Counter::StalledConnections),
        Ended::Fatal(error) if *error == errors::stalled_message() => {
            replicas.metrics.count(Counter::StalledConnections);
        }
        Ended::Fatal(error) if error.code() == b"53300" => {
            replicas.metrics.count(Counter::RefusedConnections);
        }
        Ended::Fatal(_) | Ended::Gone => {}
    }
    client.close(ended).await;
}

/// A unit of work: a message, or one of the parts that a Query is cut into.
#[derive(Clone)]
enum Item {
    Message(Message),
    Statement {
        query: Arc<Query>,
        alone: bool,
        last: bool,
    },
    /// The end of a Query.
    Ready,
}

/// Why an item did not run to its end.
enum Stop {
    Interrupted(Interrupted),
    Ended(Ended),
}

impl From<Report> for Stop {
    fn from(error: Report) -> Self {
        Self::Interrupted(Interrupted::Error(error))
    }
}

impl From<Interrupted> for Stop {
    fn from(interrupted: Interrupted) -> Self {
        Self::Interrupted(interrupted)
    }
}

impl From<Ended> for Stop {
    fn from(ended: Ended) -> Self {
        Self::Ended(ended)
    }
}

/// All that it takes to run the open transaction again.
struct Journal {
    state: State,
    items: Vec<(Item, usize)>,
    copies: Vec<Spool>,
    bytes: usize,
}

struct Session {
    replicas: Arc<Replicas>,
    client: Client,
    registration: Registration,
    presence: Presence,
    login: Login,
    defaults: Defaults,
    state: State,
    transaction: Option<Transaction>,
    /// With the length of each.
    queue: VecDeque<(Item, usize)>,
    output: Output,
    /// `None` once the client has seen a reply of the open transaction.
    journal: Option<Journal>,
    /// COPY data that the client sent in an earlier attempt.
    copies: VecDeque<Spool>,
    /// How often the open transaction has been rejected.
    attempts: u32,
    /// In how many of those the coordinator was outvoted.
    outvoted: usize,
    /// How often the client has been told of a rejection since its last commit.
    rejections: u32,
    owed: Owed,
    /// After an error, everything is ignored up to the next Sync or the end of the Query.
    skipping: bool,
    personal: Personal,
    /// The custom settings that it has named.
    defined: Vec<String>,
    listening: Listening,
    /// A transaction has been rejected, perhaps over the order of rows, and none has committed since.
    orders_rows: bool,
    /// What a receipt would be for.
    last_commit: Option<Ticket>,
    timer: Timer,
    shown: Shown,
}

impl Session {
    async fn run(&mut self) -> Result<std::convert::Infallible, Ended> {
        self.ready().await?;
        loop {
            let Some((item, bytes)) = self.queue.pop_front() else {
                let (limit, error) = self.idle_limit();
                let read = timeout(limit, self.read_ahead()).await;
                read.map_err(|_| Ended::Fatal(error()))??;
                self.registration.cancel.reset();
                continue;
            };
            let ends_group =
                matches!(item, Item::Ready | Item::Message(Message::Sync | Message::Terminate));
            if self.skipping && !ends_group {
                continue;
            }
            self.skipping = false;
            self.check_locks().await?;
            if self.transaction.is_none() {
                self.start_journal();
            }
            // A Query is journalled as the parts that it is cut into.
            if !matches!(item, Item::Message(Message::Query(_))) {
                self.record(&item, bytes);
            }
            let mut result = self.handle(&item).await;
            while let Err(stop) = result {
                result = match stop {
                    Stop::Ended(ended) => return Err(ended),
                    Stop::Interrupted(Interrupted::Error(error))
                        if error == errors::session_lost() =>
                    {
                        return Err(Ended::Fatal(error));
                    }
                    Stop::Interrupted(Interrupted::Error(error)) => self.fail(error, &item).await,
                    Stop::Interrupted(Interrupted::Rejected(failure)) => {
                        self.retry(failure, None, &item).await
                    }
                    Stop::Interrupted(Interrupted::Split(failure, error)) => {
                        self.retry(failure, Some(error), &item).await
                    }
                };
            }
            let withheld = self.transaction.as_ref().is_some_and(Transaction::withholds);
            if !withheld && self.output.bytes() > CHUNK_BYTES as u64 {
                self.flush().await?;
            }
        }
    }

    /// Reads up to a message that the client may wait after, and whatever has come with it.
    async fn read_ahead(&mut self) -> Result<(), Ended> {
        let (mut bytes, mut awaited) = (0, false);
        // How much of the next message had come when it last grew, and when that was.
        let mut progress = (0, Instant::now());
        while self.queue.len() < QUEUE_ITEMS_MAX && bytes < QUEUE_BYTES_MAX {
            match self.client.take() {
                Ok(Some((message, length))) => {
                    (bytes, awaited) = (bytes + length, awaited || message.awaits_reply());
                    self.queue.push_back((Item::Message(message), length));
                    progress.0 = 0;
                }
                Ok(None) if awaited => break,
                Ok(None) if self.client.pending_bytes() == 0 => self.wait_for_client().await?,
                Ok(None) => {
                    if progress.0 != self.client.pending_bytes() {
                        progress = (self.client.pending_bytes(), Instant::now());
                    }
                    let deadline = progress.1 + self.replicas.limits.client_stall_time_max;
                    let waited = timeout_at(deadline, self.wait_for_client()).await;
                    waited.map_err(|_| errors::stalled_message())??;
                }
                Err(ended) => return Err(ended),
            }
        }
        Ok(())
    }

    /// Meanwhile passes on notifications, and ends the session if its advisory locks are lost or
    /// the proxy drains.
    async fn wait_for_client(&mut self) -> Result<(), Ended> {
        let (locks, due, replicas) = (self.personal.locks, self.personal.locks_due, &self.replicas);
        let doubt = async {
            let Some(epoch) = locks else { return std::future::pending().await };
            let rotated = replicas.roster_becomes(|roster| roster.epoch > epoch);
            timeout_at(due, rotated).await.is_ok()
        };
        let idle = self.transaction.is_none() && self.queue.is_empty();
        let last_stage = if idle { Stage::Draining } else { Stage::Closing };
        tokio::select! {
            biased;
            () = self.presence.reaches(last_stage) => {
                // It may hold the reply to a commit.
                if self.transaction.is_none() {
                    self.flush().await?;
                }
                Err(errors::drained().into())
            }
            rotated = doubt => match rotated {
                true => Err(Ended::Fatal(errors::session_lost())),
                false => self.check_locks().await,
            },
            filled = self.client.fill() => filled,
            delivery = self.listening.next(), if self.transaction.is_none() => {
                self.deliver(delivery)?;
                self.deliver_waiting()?;
                self.flush().await
            }
        }
    }

    async fn handle(&mut self, item: &Item) -> Result<(), Stop> {
        let message = match item {
            Item::Statement { query, alone, last } => {
                return self.statement(query, *alone, *last).await;
            }
            Item::Ready => return self.sync().await,
            Item::Message(message) => message,
        };
        match message {
            Message::Query(sql) => self.query(sql).await,
            Message::Parse { name, sql, types } => self.parse(name, sql, types).await,
            Message::Bind { portal, statement, arguments } => {
                self.bind(portal, statement, arguments)
            }
            Message::Describe(target) => self.describe(target).await,
            Message::Execute { portal, rows_max } => self.execute_portal(portal, *rows_max).await,
            Message::Close(target) => {
                self.close(target);
                Ok(())
            }
            Message::Sync => self.sync().await,
            // Replies stay withheld if the Sync that verifies them has come too.
            Message::Flush
                if self
                    .queue
                    .iter()
                    .any(|(item, _)| matches!(item, Item::Message(Message::Sync))) =>
            {
                Ok(())
            }
            Message::Flush => Ok(self.flush().await?),
            // What is left of a COPY that failed.
            Message::CopyData(_) | Message::CopyDone | Message::CopyFail(_) => Ok(()),
            Message::FunctionCall => {
                self.push_front(Item::Ready);
                Err(errors::unsupported(
                    "fast-path calls or large objects",
                    "Store the data as bytea.",
                )
                .into())
            }
            Message::Terminate => Err(Ended::Gone.into()),
        }
    }

    fn push_front(&mut self, item: Item) {
        let bytes = if let Item::Statement { query, .. } = &item { query.sql.len() } else { 0 };
        self.queue.push_front((item, bytes));
    }

    async fn sync(&mut self) -> Result<(), Stop> {
        self.end_implicit().await?;
        self.settle_types().await;
        Ok(self.ready().await?)
    }

    async fn ready(&mut self) -> Result<(), Ended> {
        self.deliver_waiting()?;
        self.defaults.report(&self.state.settings, &mut self.output);
        let status = self.transaction.as_ref().map_or(b'I', Transaction::status);
        self.output.frame(&Frame::new(b'Z', &[status]));
        self.flush().await
    }

    async fn flush(&mut self) -> Result<(), Ended> {
        self.journal = None;
        let patience = self.patience_for_reading();
        self.output.flush(&mut self.client, patience).await
    }

    fn start_journal(&mut self) {
        self.output.keep();
        self.journal = Some(Journal {
            state: self.state.clone(),
            items: Vec::new(),
            copies: Vec::new(),
            bytes: 0,
        });
    }

    fn record(&mut self, item: &Item, bytes: usize) {
        if let Some(journal) = &mut self.journal {
            journal.items.push((item.clone(), bytes));
            journal.bytes += bytes + size_of::<Item>();
        }
        self.journal.take_if(|journal| journal.bytes > JOURNAL_BYTES_MAX);
    }

    /// Reports an error of `item`. Outside a block, that ends the transaction.
    async fn fail(&mut self, error: Report, item: &Item) -> Result<(), Stop> {
        self.settle(true, true);
        self.abort().await?;
        self.output.frame(&error.severity("ERROR").frame(b'E'));
        self.registration.cancel.reset();
        self.skipping = true;
        match item {
            Item::Ready | Item::Message(Message::Sync) => self.push_front(item.clone()),
            // The client may be waiting after a Flush that is now skipped.
            Item::Message(_)
                if !self
                    .queue
                    .iter()
                    .any(|(item, _)| matches!(item, Item::Message(Message::Sync))) =>
            {
                self.flush().await?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Runs the transaction again if the client has seen none of it, or else fails it. `split` is the
    /// error to give if the vote was split, and no other commit can have been the cause.
    async fn retry(
        &mut self,
        failure: Failure,
        split: Option<Report>,
        item: &Item,
    ) -> Result<(), Stop> {
        let alone = failure != Failure::Overtaken || self.attempts > ATTEMPTS_BEFORE_PAUSING;
        let split = split.filter(|_| alone);
        let replicas = self.replicas.clone();
        let told = |error: Report| {
            if error.code() == errors::DISPUTED.as_bytes() {
                replicas.metrics.count(Counter::Disputes);
            }
            error
        };
        let reorderable = self.transaction.as_ref().is_some_and(|open| open.reorderable);
        let blameless = self.transaction.as_ref().is_some_and(|open| open.blameless);
        // The first tries of a statement that is retried unseen may merely have been overtaken.
        let persistent = self.journal.is_none()
            || self.attempts >= ATTEMPTS_BEFORE_PAUSING
            || !matches!(failure, Failure::Overtaken | Failure::Lapsed);
        let reorders = reorderable && persistent && !std::mem::replace(&mut self.orders_rows, true);
        let Some(journal) = self.journal.take() else {
            self.rejections = self.rejections.saturating_add(1);
            if !self.in_block() {
                // Nothing vouches for what is still withheld.
                self.output.take_back();
                self.finish(false);
            }
            let error = split.map_or_else(|| errors::rejected(&failure), told);
            return Box::pin(self.fail(error, item)).await;
        };
        self.output.take_back();
        (self.transaction, self.state, self.owed) = (None, journal.state, Owed::default());
        journal.items.into_iter().rev().for_each(|item| self.queue.push_front(item));
        self.attempts += 1;
        tracing::debug!(?failure, attempts = self.attempts, "a transaction was rejected");

        // More than f coordinators cannot all be faulty, so then the statement is to blame.
        self.outvoted += usize::from(failure == Failure::Outvoted);
        let failure = match self.outvoted > self.replicas.cluster.faults() {
            true => Failure::Nondeterministic { table: None },
            false => failure,
        };
        let attempts_max = if failure == Failure::Overtaken && !blameless {
            ATTEMPTS_OVERTAKEN_MAX
        } else {
            ATTEMPTS_MAX
        };
        let error = match failure {
            _ if let Some(error) = split.filter(|_| !reorders) => told(error),
            Failure::Nondeterministic { .. } if !reorders => errors::rejected(&failure),
            _ if self.attempts >= attempts_max => errors::rejected(&failure),
            _ if self.registration.cancel.is_requested() => errors::cancelled(),
            _ => {
                if self.attempts == ATTEMPTS_BEFORE_DEPOSING {
                    self.replicas.depose().await;
                }
                self.replicas.metrics.count(Counter::Retries);
                self.copies = journal.copies.into();
                return Ok(());
            }
        };
        self.finish(false);
        self.output.frame(&error.frame(b'E'));
        self.skipping = true;
        Ok(())
    }
}
