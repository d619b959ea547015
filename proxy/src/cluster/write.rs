//! A write transaction: speculated on the coordinator, signed, and decided by the log.

use std::{
    collections::BTreeMap,
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use pgbft_frames::{Report, Spool, reply::expect_code};
use pgbft_protocol::{
    At, Blob, CHUNK_BYTES, Clock, Context, Epoch, Expect, Failure, Isolation, Outcome, Position,
    RECORD_BYTES_MAX, Record, ReplicaId, Reply, Request, SESSION_LOST, Session, Step,
    TRANSACTION_AGE_MICROS_MAX, Ticket, transfer_time_max,
};
use pgbft_transport::Call;
use tokio::{
    sync::Notify,
    time::{Instant, MissedTickBehavior, interval_at, sleep, sleep_until},
};

use super::{
    Answer, End, Pin, Replicas, Script,
    answer::{Collector, spool_error},
    blame::Blame,
    gate::Pass,
    stall::Patience,
};
use crate::{
    client::Cancel,
    errors,
    metrics::{Abort, Counter, Phase},
};

const REOPENINGS_MAX: u32 = 6;
const REOPEN_PAUSE: Duration = Duration::from_millis(50);
/// Nothing else shows that a statement is not merely slow.
const CANCEL_WAIT_MAX: Duration = Duration::from_secs(5);
/// Outcomes come unasked. Asking covers a link that was down, and a ticket that lapsed.
const ASK_INTERVAL: Duration = Duration::from_millis(250);
const ASKS_PER_COMPLAINT: u32 = 10;

/// Why a transaction cannot go on.
pub enum Interrupted {
    /// Nothing committed, and running it again may succeed.
    Rejected(Failure),
    /// The same, but no side was outvoted. If it happens again, this is the error.
    Split(Failure, Report),
    Error(Report),
}

impl From<Report> for Interrupted {
    fn from(error: Report) -> Self {
        Self::Error(error)
    }
}

/// Why a coordinator no longer has a transaction.
enum Lost {
    Dropped(String),
    /// The coordinator of this epoch left a step unanswered.
    Stalled(Epoch),
    /// The proxy could not keep a reply, which is no fault of the coordinator's.
    Unspooled(Report),
}

impl From<&str> for Lost {
    fn from(reason: &str) -> Self {
        Self::Dropped(reason.into())
    }
}

impl From<std::io::Error> for Lost {
    fn from(error: std::io::Error) -> Self {
        spool_error(&error).map_or_else(|| Self::Dropped(error.to_string()), Self::Unspooled)
    }
}

/// Counts an abort when it is dropped, if it then has a cause.
struct Ending {
    replicas: Arc<Replicas>,
    cause: Option<Abort>,
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.cause.into_iter().for_each(|cause| self.replicas.metrics.count_abort(cause));
    }
}

/// A record that the log has confirmed.
#[derive(Default)]
pub struct Committed {
    pub ticket: Option<Ticket>,
    /// What f+1 replicas said when they ran its [`Step::Ordered`].
    pub answer: Option<Answer>,
    /// It had such a step, so the transaction itself was rolled back.
    pub ordered: bool,
}

pub struct Writer {
    replicas: Arc<Replicas>,
    context: Context,
    snapshot: Option<Position>,
    on_head: bool,
    pub script: Script,
    open: Option<Open>,
    pass: Option<Pass>,
    ending: Ending,
    /// One of its errors has been held against the coordinator.
    has_failed: bool,
    /// What the coordinator of this epoch last said of the session's advisory locks. Those outlast
    /// a rollback, so a transaction that has touched them cannot run again.
    pub locks: Option<(Epoch, bool)>,
    /// The seal found temporary objects.
    pub leaves_temporary: bool,
}

/// The transaction as one coordinator holds it. Dropping it rolls that back, unless it is signed.
struct Open {
    call: Call,
    coordinator: ReplicaId,
    epoch: Epoch,
    /// The highest position that the coordinator has, by its word or by what it was asked to see.
    position: Position,
    locks: Option<bool>,
    /// How long its steps took.
    busy: Duration,
    mixed: bool,
    /// Who differed on a split vote, as each replica tells it.
    dissent: BTreeMap<ReplicaId, Vec<ReplicaId>>,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.call.tell(self.coordinator, &Request::Close);
    }
}

impl Writer {
    /// With `on_head`, the coordinator commits nothing else while it runs.
    pub fn new(
        replicas: Arc<Replicas>,
        context: Context,
        snapshot: Option<Position>,
        on_head: bool,
        script: Script,
    ) -> Self {
        Self {
            ending: Ending { replicas: replicas.clone(), cause: Some(Abort::Rollback) },
            replicas,
            context,
            snapshot,
            on_head,
            script,
            open: None,
            pass: None,
            has_failed: false,
            locks: None,
            leaves_temporary: false,
        }
    }

    /// Runs a step on the coordinator. If that is lost, the transaction runs again on the next,
    /// and goes on if every reply is the same. `copy` is the data that the step names, and
    /// `timeout` the session's `statement_timeout`.
    pub async fn run(
        &mut self,
        step: Step,
        copy: Option<Spool>,
        timeout: Option<Duration>,
        cancel: &Cancel,
    ) -> Result<Answer, Interrupted> {
        let result = self.persist(step, copy, timeout, cancel).await;
        self.ending.cause = Some(match &result {
            Ok(answer) => answer.error().map_or(Abort::Rollback, Abort::from),
            Err(Interrupted::Rejected(failure) | Interrupted::Split(failure, _)) => failure.into(),
            Err(Interrupted::Error(error)) => error.into(),
        });
        result
    }

    async fn persist(
        &mut self,
        mut step: Step,
        copy: Option<Spool>,
        timeout: Option<Duration>,
        cancel: &Cancel,
    ) -> Result<Answer, Interrupted> {
        if !self.script.has_room(&step, self.replicas.in_force().transaction_bytes_max) {
            return Err(Report::transaction_too_large().into());
        }
        let copy = copy.filter(|_| matches!(step.copy(), Some(Blob::Stored { .. })));
        if cancel.is_requested() {
            return Err(errors::cancelled().into());
        }
        // A session with temporary objects or advisory locks has a connection of its own.
        let seated = self.context.session().is_some_and(|it| it.temporary > 0 || it.locks);
        if self.pass.is_none() && !seated {
            self.pass = Some(cancel.or_else(self.replicas.writers.enter(&self.replicas)).await?);
        }
        let replicas = self.replicas.clone();
        let phase = if step == Step::Seal { Phase::Seal } else { Phase::Speculate };
        let _timer = replicas.metrics.time(phase);
        let patience = Patience::new(&step, timeout, replicas.limits.stall_time_max);
        let (mut reason, mut attempt, mut stalls) = (String::new(), 0, 0);
        let started = Instant::now();
        while attempt < REOPENINGS_MAX {
            let answered = match self.reopen(timeout, cancel).await? {
                Ok(mut open) => {
                    let answer =
                        open.exchange(&replicas, &step, copy.clone(), patience, cancel).await;
                    self.locks = open.locks.map(|held| (open.epoch, held)).or(self.locks);
                    answer.map(|answer| (open, answer))
                }
                Err(reason) => Err(reason),
            };
            match answered {
                Ok((open, answer)) => {
                    if let Step::Run(statement) = &mut step
                        && statement.server_facts
                    {
                        // What outlives the answer must be verified, whatever it asked for.
                        statement.server_facts = answer.changes.is_empty();
                        self.replicas.metrics.count(Counter::UnverifiedAnswers);
                    }
                    self.open = Some(open);
                    self.script.push(step, answer.expect(), copy);
                    let expected = cancel.is_requested() || answer.copy.is_some();
                    if let Some(error) = answer.error().filter(|_| !expected) {
                        let timed_out = timeout.is_some_and(|time| started.elapsed() >= time);
                        Box::pin(self.weigh(error, Blame::of(error, timed_out), cancel)).await;
                    }
                    return Ok(answer);
                }
                Err(_) if cancel.is_requested() => return Err(errors::cancelled().into()),
                Err(Lost::Unspooled(_)) if self.locks.is_some() => {
                    return Err(errors::session_lost().into());
                }
                Err(Lost::Unspooled(error)) => return Err(error.into()),
                Err(Lost::Dropped(dropped)) => reason = dropped,
                Err(Lost::Stalled(epoch)) => {
                    stalls += 1;
                    self.leave_stalled(epoch, stalls, cancel).await?;
                    continue;
                }
            }
            tracing::debug!(?reason, attempt, "lost a transaction's coordinator");
            let had_locks = self.context.session().is_some_and(|session| session.locks);
            if self.locks.is_some() || (had_locks && reason == SESSION_LOST) {
                return Err(errors::session_lost().into());
            }
            match attempt {
                0 => {}
                // It may be "behind" a position that a faulty reader named, which this exposes.
                1 => drop(
                    cancel.or_else(Pin::order(&self.replicas, &self.context.login.database)).await,
                ),
                3 => self.replicas.depose().await,
                _ => sleep(REOPEN_PAUSE * attempt).await,
            }
            attempt += 1;
        }
        if reason == SESSION_LOST {
            return Err(errors::session_lost().into());
        }
        Err(errors::unavailable(&format!("The coordinator gave up: {reason}")).into())
    }

    /// Holds the last step's `error` against the coordinator, as far as it may be to blame.
    async fn weigh(&mut self, error: &Report, blame: Blame, cancel: &Cancel) {
        let Some(epoch) = self.open.as_ref().map(|open| open.epoch) else { return };
        if blame == Blame::Overload {
            self.replicas.metrics.count(Counter::RefusedStatements);
        }
        match blame {
            Blame::None => {}
            Blame::Checkable if !self.has_failed && self.locks.is_none() => {
                self.has_failed = true;
                match self.replicas.is_out_of_patience() {
                    true => self.have_followers_check(error, cancel).await,
                    false => self.replicas.note_outcome(epoch, false),
                }
            }
            // A check would take its advisory locks twice, or disturb one block again and again.
            Blame::Checkable | Blame::Overload | Blame::Uncheckable => {
                self.replicas.note_uncheckable(epoch)
            }
        }
    }

    /// Signs a record that ends in `error`, and commits nothing. Its outcome counts for or against
    /// the coordinator, like any.
    async fn have_followers_check(&mut self, error: &Report, cancel: &Cancel) {
        let mut script = self.script.clone();
        script.blameless = true;
        script.steps.last_mut().into_iter().for_each(|(_, expect)| *expect = expect_code(error));
        let (replicas, context) = (self.replicas.clone(), self.context.clone());
        let mut check = Self::new(replicas, context, self.snapshot, false, script);
        (check.open, check.ending.cause) = (self.open.take(), None);
        let _ = check.certify().await;
        // The client may go on from a savepoint, or have its earlier answers verified.
        self.open = self.reopen(None, cancel).await.ok().and_then(Result::ok);
    }

    /// Has the coordinator of `epoch` replaced, so that the transaction can run on the next.
    async fn leave_stalled(
        &self,
        epoch: Epoch,
        stalls: usize,
        cancel: &Cancel,
    ) -> Result<(), Report> {
        tracing::warn!(%epoch, stalls, "the coordinator left a statement unanswered");
        // More than f coordinators cannot all be faulty, so then the statement is to blame.
        let blamed = stalls > self.replicas.cluster.faults();
        if !blamed {
            let ended = async {
                self.replicas.end_epoch(epoch).await;
                Ok(())
            };
            cancel.or_else(ended).await?;
        }
        match (self.locks, blamed) {
            (Some(_), _) => Err(errors::session_lost()),
            (None, true) => Err(errors::stalled()),
            (None, false) => Ok(()),
        }
    }

    /// The inner error is why the coordinator dropped it again.
    async fn reopen(
        &mut self,
        timeout: Option<Duration>,
        cancel: &Cancel,
    ) -> Result<Result<Open, Lost>, Interrupted> {
        if let Some(open) = self.open.take() {
            return Ok(Ok(open));
        }
        let (replicas, context) = (&self.replicas, self.context.clone());
        let roster = cancel.or_else(replicas.coordinator()).await?;
        let (call, coordinator, epoch) = (replicas.links.call(), roster.coordinator, roster.epoch);
        let floor = replicas.floor();
        let at = self.snapshot.map_or(At::Least(floor), At::Pinned);
        tracing::debug!(transaction = %call.id(), %coordinator, "opening");
        call.post(coordinator, &Request::Open { epoch, context, at, on_head: self.on_head });
        let mut open = Open {
            call,
            coordinator,
            epoch,
            position: self.snapshot.unwrap_or(floor),
            locks: None,
            busy: Duration::ZERO,
            mixed: self.context.is_mixed(),
            dissent: BTreeMap::new(),
        };

        self.script = std::mem::take(&mut self.script).without_skipped();
        // The earlier steps may have run with no timeout.
        let patience =
            Patience::Limit(replicas.limits.stall_time_max.max(timeout.unwrap_or_default()));
        let mut copies = self.script.copies.iter().peekable();
        for (index, (step, expect)) in self.script.steps.iter().enumerate() {
            let copy = copies.next_if(|(of, _)| *of == index).map(|(_, copy)| copy.clone());
            match open.exchange(replicas, step, copy, patience, cancel).await {
                Ok(answer) if answer.expect() == *expect => {}
                Ok(answer) => {
                    let transient = answer.error().filter(|error| error.is_transient()).cloned();
                    return Err(transient
                        .map_or(Interrupted::Rejected(Failure::Lapsed), Interrupted::Error));
                }
                Err(reason) => return Ok(Err(reason)),
            }
        }
        Ok(Ok(open))
    }

    /// Has it run again on a newer snapshot, before its next step. It lets go of its locks
    /// meanwhile, so only a check at commit can show that the snapshot is new enough.
    pub fn move_to(&mut self, snapshot: Position) {
        (self.open, self.snapshot) = (None, Some(snapshot));
        self.context.isolation = Isolation::Serializable;
    }

    /// Whether a coordinator holds it. After an error of the proxy's own, none may.
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Has the replicas confirm every reply. If the last step was a seal that succeeded, that
    /// commits the transaction.
    pub async fn certify(mut self) -> Result<Committed, Interrupted> {
        let silent = |(step, expect): &(Step, Expect)| {
            *expect == Expect::Skip || matches!(step, Step::Tick(_))
        };
        if self.script.steps.iter().all(silent) {
            return Ok(Committed::default());
        }
        let Some(mut open) = self.open.take() else {
            self.ending.cause = Some(Abort::Lapsed);
            return Err(Interrupted::Rejected(Failure::Lapsed));
        };
        let (replicas, id) = (&self.replicas, open.call.id());
        let _timer = replicas.metrics.time(Phase::Commit);
        let base = replicas.known_position().min(open.position);
        let ticket = Ticket { proxy: replicas.key.public(), id, epoch: open.epoch, base };
        let Script { steps, blameless, bytes, .. } = self.script;
        let _transfer = replicas.begin_transfer(bytes);
        // Naming the session makes the record go in a batch alone.
        let session = self.context.session().filter(|s| s.temporary > 0 || self.leaves_temporary);
        let context = self.context.with_session(session.map(|s| Session { locks: false, ..s }));
        let record = Record { ticket, context, snapshot: self.snapshot, blameless, steps };
        if Clock::of(SystemTime::now()).0 - record.context.clock.0 > TRANSACTION_AGE_MICROS_MAX {
            return Err(errors::too_old().into());
        }
        let commits = record.commits();
        let mut answers =
            vec![None; record.ordered().map_or(0, |_| replicas.cluster.replicas.len())];
        open.call.post(
            open.coordinator,
            &Request::Commit(replicas.key.sign(replicas.cluster.id, record)),
        );
        tracing::debug!(transaction = %id, "signed");

        let outcome = tokio::select! {
            outcome = open.outcome(replicas, ticket, &mut answers) => outcome,
            () = replicas.lack_quorum_for(super::OUTAGE_MAX) => Outcome::Forgotten,
            never = replicas.mind_the_wait() => never,
        };
        tracing::debug!(transaction = %id, ?outcome, "decided");
        match outcome {
            Outcome::Committed(position) => {
                replicas.confirm(position);
                replicas.note_outcome(ticket.epoch, true);
                if commits {
                    self.ending.cause = None;
                    replicas.metrics.count(Counter::Commits);
                }
                Ok(Committed {
                    ticket: Some(ticket),
                    answer: agreed_answer(&answers, replicas).cloned(),
                    ordered: !answers.is_empty(),
                })
            }
            Outcome::Failed(failure) => {
                let split = replicas.explain_split(&open.dissent, &failure, blameless);
                if !matches!(failure, Failure::Nondeterministic { .. }) && split.is_none() {
                    replicas.note_outcome(ticket.epoch, false);
                }
                if failure == Failure::Outvoted {
                    replicas.metrics.count_mismatch(open.coordinator);
                }
                self.ending.cause = Some((&failure).into());
                replicas.metrics.count(Counter::Rejections);
                Err(match split {
                    Some(error) => Interrupted::Split(failure, error),
                    None => Interrupted::Rejected(failure),
                })
            }
            Outcome::Forgotten => {
                replicas.note_outcome(ticket.epoch, false);
                self.ending.cause = Some(Abort::Unknown);
                Err(errors::outcome_unknown().into())
            }
        }
    }
}

impl Open {
    async fn exchange(
        &mut self,
        replicas: &Replicas,
        step: &Step,
        copy: Option<Spool>,
        patience: Patience,
        cancel: &Cancel,
    ) -> Result<Answer, Lost> {
        let (coordinator, epoch, call) = (self.coordinator, self.epoch, &mut self.call);
        let (locks, mixed, started) = (&mut self.locks, self.mixed, Instant::now());
        let _transfer = replicas.begin_transfer(Script::size(step));
        let exchange = async {
            let mut copy = copy.unwrap_or_default();
            while let Some(chunk) = copy.next(CHUNK_BYTES)? {
                call.send(coordinator, &Request::Upload(chunk)).await;
            }
            if cancel.is_requested() && step.copy().is_some() {
                return Err("the client cancelled it".into());
            }
            call.send(coordinator, &Request::Step(step.clone())).await;
            let order =
                if let Step::Run(statement) = step { statement.order } else { Default::default() };
            let (mut collector, mut cancelled) = (Collector::new(replicas, order, mixed), None);
            let (overdue, mut timed_out) = (Notify::new(), false);
            let mut stall = pin!(patience.runs_out(step, || overdue.notify_one()));
            loop {
                let reply = tokio::select! {
                    biased;
                    // First, or a coordinator could keep it at bay with empty replies.
                    () = &mut stall => return Err(Lost::Stalled(epoch)),
                    reply = call.next_from(coordinator) => reply,
                    () = overdue.notified() => {
                        call.tell(coordinator, &Request::Cancel);
                        timed_out = true;
                        continue;
                    }
                    () = cancel.next() => {
                        call.tell(coordinator, &Request::Cancel);
                        cancelled.get_or_insert(Instant::now() + CANCEL_WAIT_MAX);
                        continue;
                    }
                    () = async { sleep_until(cancelled.unwrap_or_else(Instant::now)).await }, if cancelled.is_some() => {
                        replicas.depose().await;
                        return Err("it ignores a cancel".into());
                    }
                };
                match reply {
                    Reply::Frames(frames) => collector.add(&frames)?,
                    Reply::Done(done) => {
                        let mut answer = collector.finish(&done)?;
                        answer.source = Some(coordinator);
                        if timed_out && answer.has_code("57014") {
                            answer.end = End::Error(errors::timed_out());
                        }
                        return Ok(answer);
                    }
                    Reply::Locks(held) => *locks = Some(held),
                    Reply::Unavailable(reason) => return Err(Lost::Dropped(reason)),
                    _ => return Err("it sent something other than a reply".into()),
                }
            }
        };
        let answer = tokio::select! {
            biased;
            answer = exchange => answer?,
            () = replicas.roster_becomes(|roster| roster.epoch > epoch) => return Err("its epoch ended".into()),
            never = replicas.mind_the_wait() => never,
        };
        self.position = self.position.max(answer.position);
        self.busy += started.elapsed();
        Ok(answer)
    }

    /// Only the log can end a signed record, so this never takes one replica's word for a failure.
    /// `answers` has a place for each replica if the record runs a statement at commit.
    async fn outcome(
        &mut self,
        replicas: &Replicas,
        ticket: Ticket,
        answers: &mut [Option<Answer>],
    ) -> Outcome {
        let (cluster, mut abort) = (&replicas.cluster, None);
        let mut outcomes: Vec<Option<Outcome>> = vec![None; cluster.replicas.len()];
        let (mut asks, mut asked) = (interval_at(Instant::now() + ASK_INTERVAL, ASK_INTERVAL), 0);
        asks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (started, mut deadline) = (Instant::now(), None);
        loop {
            tokio::select! {
                (replica, reply) = self.call.next() => match reply {
                    Reply::Outcome(outcome) => outcomes[replica.index()] = Some(outcome),
                    Reply::Dissent(dissenters) => drop(self.dissent.insert(replica, dissenters)),
                    Reply::Done(done) if let Some(answer) = answers.get_mut(replica.index()) => {
                        *answer = Collector::new(replicas, Default::default(), self.mixed).finish(&done).ok();
                    }
                    _ if replica == self.coordinator && abort.is_none() => {
                        abort = Some(Request::Abort(replicas.key.sign(cluster.id, ticket)));
                        abort.iter().for_each(|abort| replicas.tell_all(abort));
                    }
                    _ => {}
                },
                _ = asks.tick() => {
                    asked += 1;
                    cluster.replica_ids().for_each(|replica| self.call.tell(replica, &Request::Ask(ticket)));
                    abort.iter().for_each(|abort| replicas.tell_all(abort));
                    // A large transaction is stored before any follower hears of it.
                    let waited = ASK_INTERVAL * asked;
                    let is_held_up =
                        waited < transfer_time_max(RECORD_BYTES_MAX) && replicas.transfers.explain_a_wait();
                    if asked % ASKS_PER_COMPLAINT == 0 && waited > self.busy && !is_held_up {
                        replicas.complain(replicas.roster().map_or(ticket.epoch, |roster| roster.epoch));
                    }
                }
            }
            let Some(agreed) = Outcome::agreed(&outcomes, cluster.witnesses()) else {
                // Of two replicas, no third can settle it if one is silent or tells another outcome.
                if cluster.only_detects() && outcomes.iter().any(Option::is_some) {
                    let patience = super::OUTAGE_MAX + 2 * (self.busy + started.elapsed());
                    if *deadline.get_or_insert(Instant::now() + patience) <= Instant::now() {
                        return Outcome::Forgotten;
                    }
                }
                continue;
            };
            // Other proxies' reads are fresh because the coordinator commits before anyone is told.
            let coordinator_lags = matches!(agreed, Outcome::Committed(_))
                && replicas
                    .roster()
                    .is_none_or(|roster| outcomes[roster.coordinator.index()].is_none());
            let unanswered = matches!(agreed, Outcome::Committed(_))
                && !answers.is_empty()
                && agreed_answer(answers, replicas).is_none()
                && outcomes.iter().flatten().count() < cluster.quorum();
            if !coordinator_lags && !unanswered {
                return agreed;
            }
        }
    }
}

fn agreed_answer<'a>(answers: &'a [Option<Answer>], replicas: &Replicas) -> Option<&'a Answer> {
    let all = || answers.iter().flatten();
    all().find(|answer| {
        all().filter(|other| other.digest == answer.digest).count() >= replicas.cluster.witnesses()
    })
}
