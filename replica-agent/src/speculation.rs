//! The coordinator's side of one write transaction, from its first statement to its signed record.

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use pgbft_frames::{Report, Spool};
use pgbft_protocol::{
    At, Blob, Context, DRAWS_BYTES_MAX, Digest, Draws, Epoch, Expect, Position, PublicKey,
    RECORD_BYTES_MAX, Record, Reply, Signed, Step, WriteSet,
};
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc};

use crate::{
    agent::{Agent, Held},
    backend::{Broken, Mode, Owner, Purpose, StepResult, Transaction},
    pins::Snapshot,
    queue::{Pause, Unsigned, Waiting},
    reads::locate,
    replay::{Inputs, replay},
    responder::{Relay, Responder},
    write_set::changes_schema,
};

/// A proxy can hear of a new epoch from other replicas a moment before it starts here.
const EPOCH_WAIT_MAX: Duration = Duration::from_millis(500);
/// How long one transaction may keep all others back while it runs a statement.
const PAUSE_MAX: Duration = Duration::from_secs(3600);
/// And how long while it is idle, or while a signed one waits, whose proxy would soon complain.
const PAUSE_IDLE_MAX: Duration = Duration::from_secs(2);
const PAUSE_LOCK_POLL: Duration = Duration::from_millis(10);
/// Each step takes more than this in a record, so no valid record is refused for its steps.
const STEPS_MAX: usize = RECORD_BYTES_MAX / 32;

pub struct Open {
    pub proxy: PublicKey,
    pub epoch: Epoch,
    pub context: Context,
    pub at: At,
    pub on_head: bool,
}

pub enum Command {
    /// With the COPY data that was uploaded for it.
    Step(Step, Option<Spool>),
    Commit(Signed<Record>),
}

/// A command, and its share of the memory that its link may use.
pub type Queued = (Command, OwnedSemaphorePermit);

struct Speculation<'a> {
    agent: &'a Agent,
    unsigned: Unsigned<'a>,
    context: Context,
    owner: Option<Owner>,
    snapshot: Option<Arc<Snapshot>>,
    transaction: Transaction,
    /// The position that it has seen all along, unless something has committed since.
    started_on: Position,
    /// Others' locks may have shown in its results, where no replay will find them.
    had_company: bool,
    on_head: bool,
    running: &'a AtomicBool,
    /// The digest of each step that ran, and its reply.
    ran: Vec<(Digest, Expect)>,
    sealed: bool,
    write_set: Option<Spool>,
    draws: Vec<Draws>,
    uploads: HashMap<Digest, Spool>,
    /// What `draws` and `uploads` hold.
    draws_bytes: usize,
    upload_bytes: u64,
    busy: Duration,
}

pub async fn run(
    agent: &Agent,
    open: Open,
    commands: mpsc::Receiver<Queued>,
    responder: &Responder,
    cancel: &Notify,
) -> Result<(), Broken> {
    let (mut standing, epoch) = (agent.standing.subscribe(), open.epoch);
    let _ =
        tokio::time::timeout(EPOCH_WAIT_MAX, standing.wait_for(|s| s.roster.epoch >= epoch)).await;
    let deposed =
        standing.wait_for(|s| s.roster.epoch != epoch || s.roster.coordinator != agent.me);
    tokio::select! {
        biased;
        _ = deposed => Err(Broken::Other("it is not the coordinator")),
        result = speculate(agent, open, commands, responder, cancel) => result,
    }
}

async fn speculate(
    agent: &Agent,
    Open { proxy, context, at, on_head, .. }: Open,
    commands: mpsc::Receiver<Queued>,
    responder: &Responder,
    cancel: &Notify,
) -> Result<(), Broken> {
    let snapshot = locate(agent, &context, at).await?;
    let limit = agent.cluster().limit(proxy, &context.login.role);
    let slot =
        agent.slots.take(proxy, &context.login.role, &limit).await.map_err(Broken::Refused)?;
    let backend = agent.database.pool.take_for(proxy, &context, Purpose::Speculate).await?;
    let admitted = async {
        if on_head {
            Some(agent.queue.pause().await)
        } else {
            agent.queue.admit().await;
            None
        }
    };
    let pause = tokio::select! {
        biased;
        pause = admitted => pause,
        () = cancel.notified() => {
            return Err(Broken::Refused(Report::error("57014", "canceling statement due to user request")));
        }
    };
    let running = AtomicBool::new(false);
    let (name, pid) = (snapshot.as_ref().map(|snapshot| snapshot.name.as_str()), backend.pid());
    let mut transaction =
        Transaction::begin(&agent.database, backend, &context, Mode::Speculate, name);
    transaction.impose(limit);
    transaction.slot = slot;
    let speculation = Speculation {
        agent,
        unsigned: agent.queue.expect(),
        transaction,
        started_on: snapshot.as_ref().map_or(agent.position(), |snapshot| snapshot.position),
        had_company: false,
        on_head,
        running: &running,
        owner: context.session().map(|session| (proxy, session.id)),
        context: context.with_session(None),
        snapshot,
        ran: Vec::new(),
        sealed: false,
        write_set: None,
        draws: Vec::new(),
        uploads: HashMap::new(),
        draws_bytes: 0,
        upload_bytes: 0,
        busy: Duration::ZERO,
    };
    tracing::debug!(on_head, "speculating");
    tokio::select! {
        biased;
        result = speculation.serve(commands, responder, cancel) => result,
        never = hold_pause(agent, pause, pid, &running) => never,
    }
}

/// Lets batching go on early if `pid` waits for a lock, whose holder may be waiting for a batch.
async fn hold_pause<T>(agent: &Agent, pause: Option<Pause>, pid: u32, running: &AtomicBool) -> T {
    let (since, mut idle) = (Instant::now(), Duration::ZERO);
    while pause.is_some() && since.elapsed() < PAUSE_MAX && idle < PAUSE_IDLE_MAX {
        let polled = Instant::now();
        tokio::time::sleep(PAUSE_LOCK_POLL).await;
        if !running.load(Ordering::Relaxed) || !agent.queue.is_empty() {
            idle += polled.elapsed();
        }
        if !agent.database.blockers(&[pid]).await.is_ok_and(|blockers| blockers.is_empty()) {
            break;
        }
    }
    drop(pause);
    std::future::pending().await
}

impl Speculation<'_> {
    async fn serve(
        mut self,
        mut commands: mpsc::Receiver<Queued>,
        responder: &Responder,
        cancel: &Notify,
    ) -> Result<(), Broken> {
        loop {
            tokio::select! {
                // A cancel that comes between statements is too late for one, and not for the next.
                biased;
                command = commands.recv() => match command {
                    Some((Command::Step(step, upload), _room)) => self.step(step, upload, responder, cancel).await?,
                    Some((Command::Commit(record), _room)) => return Box::pin(self.commit(record)).await,
                    None => return Ok(()),
                },
                () = cancel.notified() => {}
                () = tokio::time::sleep(self.agent.cluster().idle_transaction_time_max()) => {
                    return Err(Broken::Other("the transaction was idle for too long"));
                }
            }
        }
    }

    async fn step(
        &mut self,
        step: Step,
        upload: Option<Spool>,
        responder: &Responder,
        cancel: &Notify,
    ) -> Result<(), Broken> {
        if self.sealed || self.ran.len() == STEPS_MAX {
            return Err(Broken::Other("the transaction takes no more steps"));
        }
        if let (Some(Blob::Stored { digest, .. }), Some(upload)) = (step.copy(), upload) {
            self.upload_bytes += upload.bytes();
            self.uploads.insert(*digest, upload);
        }
        let copy = step.copy().map(|blob| uploaded(&self.uploads, blob)).transpose()?;
        let (started, mut relay) = (Instant::now(), Relay::new(responder, true));
        self.transaction.queue_step(&step, copy, &[])?;
        self.transaction.end_step(true);
        self.running.store(true, Ordering::Relaxed);
        let bypass = &self.agent.site.logins.bypass;
        let began = bypass.now();
        let result = read_cancellably(&mut self.transaction, &step, &mut relay, cancel).await?;
        self.running.store(false, Ordering::Relaxed);
        self.had_company |= self.unsigned.has_company()
            || !self.agent.held.lock().is_empty()
            || bypass.overlaps(began);
        let backend = &mut self.transaction.backend;
        if let Some(owner) = self.owner
            && (backend.holds_locks || self.transaction.leaves_temporary)
        {
            backend.dedicate(owner)?;
        }
        if result.locked {
            responder.send(Reply::Locks(backend.holds_locks)).await;
        }
        self.busy += started.elapsed();
        self.unsigned.note_step();
        self.draws_bytes += result.draws.len();
        if self.draws_bytes > DRAWS_BYTES_MAX
            || self.upload_bytes > self.agent.cluster().transaction_bytes_max
        {
            return Err(Broken::Refused(Report::transaction_too_large()));
        }
        if !result.draws.is_empty() && result.expect() != Expect::Skip {
            self.draws.push(Draws { step: self.ran.len() as u32, lines: result.draws.clone() });
        }
        self.ran.push((Digest::of("step", &step), result.expect()));
        (self.sealed, self.write_set) = (step == Step::Seal, result.write_set);
        relay.done(result.digest, self.agent.touched(), false, false).await;
        Ok(())
    }

    async fn commit(mut self, signed: Signed<Record>) -> Result<(), Broken> {
        let (agent, record) = (self.agent, &signed.value);
        let snapshot = self.snapshot.as_ref().map(|snapshot| snapshot.position);
        let session = record.context.session();
        let owner = session.map(|session| (record.ticket.proxy, session.id));
        if record.context.clone().with_session(None) != self.context
            || record.snapshot != snapshot
            || session.map_or(0, |session| session.temporary) != self.transaction.backend.temporary
            || (owner.is_some() && owner != self.owner)
        {
            return Err(Broken::Other("the record is not of the transaction that was opened"));
        }
        let signed_steps =
            record.steps.iter().map(|(step, expect)| (Digest::of("step", step), *expect));
        if !signed_steps.eq(self.ran.iter().copied()) {
            Box::pin(self.run_signed_steps(record)).await?;
        }
        for blob in record.blobs() {
            if agent.blobs.put(uploaded(&self.uploads, blob)?).await? != *blob {
                return Err(Broken::Other("the COPY data is not what the record names"));
            }
        }
        let write_set = match self.write_set.take().filter(|_| record.commits()) {
            Some(lines) => {
                WriteSet { schema: changes_schema(&lines)?, lines: agent.blobs.put(lines).await? }
            }
            None => WriteSet::EMPTY,
        };
        let ticket = record.ticket;
        let busy_millis = u32::try_from(self.busy.as_millis()).unwrap_or(u32::MAX);
        let transaction = pgbft_protocol::Transaction {
            record: signed,
            write_set,
            draws: self.draws,
            busy_millis,
        };
        let waiting = Waiting::new(transaction, (!self.had_company).then_some(self.started_on));
        let digest = waiting.digest;
        agent.queue.push(agent, waiting, self.on_head)?;
        // One that commits nothing keeps its locks too, so that its results stand until they are checked.
        let held = Held { ticket, transaction: self.transaction, chained: false };
        agent.held.lock().insert(digest, held);
        tracing::debug!("sealed, and waiting for a batch");
        Ok(())
    }

    /// Only what is signed reaches the followers, so only that may be what commits here.
    async fn run_signed_steps(&mut self, record: &Record) -> Result<(), Broken> {
        tracing::warn!("the signed steps are not those that ran; returning to the savepoint");
        let (started, uploads) = (Instant::now(), &self.uploads);
        if !self.ran.is_empty() {
            self.transaction.return_to_savepoint().await?;
        }
        let inputs = Inputs {
            blob: &|blob| uploaded(uploads, blob),
            draws: &[],
            check_snapshot: false,
            decided: false,
        };
        let replayed = replay(&mut self.transaction, record, inputs).await?;
        let draws_bytes: usize = replayed.draws.iter().map(|draws| draws.lines.len()).sum();
        if !replayed.replies_match || draws_bytes > DRAWS_BYTES_MAX {
            return Err(Broken::Other("the signed steps do not give the signed replies"));
        }
        (self.write_set, self.draws, self.busy) =
            (replayed.write_set, replayed.draws, started.elapsed());
        Ok(())
    }
}

/// Reads one step's reply, and interrupts it if `cancel` fires.
async fn read_cancellably(
    transaction: &mut Transaction,
    step: &Step,
    relay: &mut Relay<'_>,
    cancel: &Notify,
) -> Result<StepResult, Broken> {
    let process = transaction.backend.canceller();
    let reading = transaction.read_step(step, relay);
    tokio::pin!(reading);
    loop {
        tokio::select! {
            biased;
            result = &mut reading => return result,
            () = cancel.notified() => Box::pin(process.cancel()).await,
        }
    }
}

fn uploaded(uploads: &HashMap<Digest, Spool>, blob: &Blob) -> io::Result<Spool> {
    match blob {
        Blob::Inline(bytes) => Ok(Spool::Memory(bytes.clone())),
        Blob::Stored { digest, .. } => {
            uploads.get(digest).cloned().ok_or_else(|| io::Error::other("COPY data was not sent"))
        }
    }
}
