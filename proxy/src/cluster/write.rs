//! A write transaction: speculated on the coordinator, signed, and decided by the log.

use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};

use pgbft_frames::{Report, Spool};
use pgbft_protocol::{
    At, Blob, CHUNK_BYTES, Context, Epoch, Expect, Failure, Isolation, Outcome, Position,
    RECORD_BYTES_MAX, Record, ReplicaId, Reply, Request, SESSION_LOST, Session, Step, Ticket,
};
use pgbft_transport::Call;
use tokio::{
    sync::Notify,
    time::{Instant, MissedTickBehavior, interval_at, sleep, sleep_until},
};

use super::{Answer, End, Pin, Replicas, answer::Collector, gate::Pass, stall::Patience};
use crate::{
    client::Cancel,
    errors,
    metrics::{Abort, Counter, Phase},
};

/// Leaves room in a record for its context.
const SCRIPT_BYTES_MAX: usize = RECORD_BYTES_MAX - (2 << 20);
/// Each COPY that is too long for the record holds a file open.
const COPIES_MAX: usize = 4096;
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
}

impl<T: ToString> From<T> for Lost {
    fn from(reason: T) -> Self {
        Self::Dropped(reason.to_string())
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

/// The steps of a transaction so far, with the replies that the client has had.
#[derive(Default)]
pub struct Script {
    steps: Vec<(Step, Expect)>,
    /// The data of each step whose COPY is a stored blob.
    copies: Vec<(usize, Spool)>,
    bytes: usize,
    copy_bytes: u64,
    /// A step did not fit, so the transaction can only read.
    overflowed: bool,
    /// Correct replicas may differ on one of its statements.
    pub blameless: bool,
}

impl Script {
    /// Notes a step that was answered without the coordinator, and that it must run if the
    /// transaction comes to write.
    pub fn note(&mut self, step: Step, expect: Expect) {
        self.overflowed |= !self.has_room(&step, u64::MAX);
        if !self.overflowed {
            self.push(step, expect, None);
        }
    }

    fn size(step: &Step) -> usize {
        borsh::object_length(step).unwrap_or(RECORD_BYTES_MAX) + size_of::<(Step, Expect)>()
    }

    fn has_room(&self, step: &Step, bytes_max: u64) -> bool {
        let bytes = self.bytes + Self::size(step);
        let copy_bytes = self.copy_bytes + step.copy().map_or(0, Blob::bytes);
        !self.overflowed
            && bytes <= SCRIPT_BYTES_MAX
            && bytes as u64 + copy_bytes <= bytes_max
            && self.copies.len() < COPIES_MAX
    }

    fn push(&mut self, step: Step, expect: Expect, copy: Option<Spool>) {
        self.bytes += Self::size(&step);
        self.copy_bytes += copy.as_ref().map_or(0, Spool::bytes);
        self.copies.extend(copy.map(|copy| (self.steps.len(), copy)));
        self.steps.push((step, expect));
    }

    /// A new coordinator does not run the skipped steps, so the record must not list them.
    fn without_skipped(self) -> Self {
        let mut script =
            Self { blameless: self.blameless, overflowed: self.overflowed, ..Self::default() };
        let mut copies = self.copies.into_iter().peekable();
        for (index, (step, expect)) in self.steps.into_iter().enumerate() {
            let copy = copies.next_if(|(of, _)| *of == index).map(|(_, copy)| copy);
            if expect != Expect::Skip {
                script.push(step, expect, copy);
            }
        }
        script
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
                    // A coordinator could hide behind errors that nobody can verify.
                    let expected =
                        cancel.is_requested() || answer.copy.is_some() || answer.has_code("55P03");
                    if ["53200", "53300", "53400"].iter().any(|code| answer.has_code(code)) {
                        self.replicas.note_overload(open.epoch);
                    } else if answer.expect() == Expect::Skip && !expected {
                        self.replicas.note_outcome(open.epoch, false);
                    }
                    if let Step::Run(statement) = &mut step
                        && statement.server_facts
                    {
                        // What outlives the answer must be verified, whatever it asked for.
                        statement.server_facts = answer.changes.is_empty();
                        self.replicas.metrics.count(Counter::UnverifiedAnswers);
                    }
                    self.open = Some(open);
                    self.script.push(step, answer.expect(), copy);
                    return Ok(answer);
                }
                Err(_) if cancel.is_requested() => return Err(errors::cancelled().into()),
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
        let Script { steps, blameless, .. } = self.script;
        // Naming the session makes the record go in a batch alone.
        let session = self.context.session().filter(|s| s.temporary > 0 || self.leaves_temporary);
        let context = self.context.with_session(session.map(|s| Session { locks: false, ..s }));
        let record = Record { ticket, context, snapshot: self.snapshot, blameless, steps };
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
                    if asked % ASKS_PER_COMPLAINT == 0 && ASK_INTERVAL * asked > self.busy {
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
