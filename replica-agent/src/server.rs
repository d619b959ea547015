//! Takes links from proxies and other agents, and hands each request to the task that serves it.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_frames::{Report, SpoolWriter};
use pgbft_protocol::{
    At, Begin, Call, Cluster, Consent, Context, LogEntry, Login, Misconduct, Outcome, Position,
    PublicKey, Question, RECORD_BYTES_MAX, Readmission, Record, ReplicaId, Reply, Request,
    Response, Signed, Statement, Ticket, TransactionId, transfer_time_max,
};
use pgbft_transport::{Handshakes, Receiver, Sender};
use tokio::{
    net::TcpListener,
    sync::{Notify, Semaphore, mpsc},
    task::{AbortHandle, JoinSet},
};
use tracing::Instrument;

use crate::{
    admission,
    agent::Agent,
    backend::{Broken, SUPERUSER},
    credentials,
    database::HOME,
    ledger, misconduct, pins, proofs,
    reads::{self, Read},
    responder::Responder,
    speculation::{self, Command, Open},
    survey::Desk,
    verifier::Proposal,
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(400);
const LINKS_PER_KEY_MAX: usize = 64;
/// Two for each client that a proxy admits.
const CALLS_PER_LINK_MAX: usize = 8192;
const COMMANDS_QUEUED_MAX: usize = 8;
/// What the requests of one link may hold in memory, while they wait or run.
const LINK_BYTES_MAX: usize = 3 * RECORD_BYTES_MAX;

pub async fn serve(agent: &Arc<Agent>, listener: &TcpListener) {
    let handshakes = Handshakes::default();
    let links = Arc::new(Mutex::new(HashMap::<PublicKey, Arc<Semaphore>>::new()));
    for number in 0.. {
        let Ok((stream, from)) = listener.accept().await else {
            tokio::time::sleep(HEARTBEAT_INTERVAL).await;
            continue;
        };
        let slot = handshakes.admit(from.ip());
        let (this, links) = (agent.clone(), links.clone());
        agent.spawn(async move {
            let (key, sender, receiver) = slot.hold(this.endpoint.accept(stream)).await?.ok()?;
            let new = || Arc::new(Semaphore::new(LINKS_PER_KEY_MAX));
            let _link =
                links.lock().entry(key).or_insert_with(new).clone().try_acquire_owned().ok()?;
            let peer = this.endpoint.cluster().replica_with_key(key);
            let revoked = |next: &Cluster| !next.lists(key) || next.replica_with_key(key) != peer;
            tokio::select! {
                biased;
                () = this.endpoint.cluster_becomes(revoked) => {}
                () = heartbeat(&this, &sender) => {}
                () = serve_link(&this, number, (key, peer), &sender, receiver) => {}
            }
            this.proxies.unregister(number);
            this.listeners.unsubscribe(number);
            this.census.forget(number);
            Some(())
        });
    }
}

async fn heartbeat(agent: &Agent, sender: &Sender) {
    let (mut standing, mut profile) = (agent.standing.subscribe(), agent.profile.subscribe());
    let mut preoccupied = agent.preoccupied.subscribe();
    profile.mark_changed();
    while sender.try_send(&Response::View(agent.view())).is_ok() {
        tokio::select! {
            biased;
            Ok(()) = profile.changed() => {
                let _ = sender.try_send(&Response::Profile(profile.borrow_and_update().clone()));
            }
            Ok(()) = preoccupied.changed() => {}
            _ = tokio::time::timeout(HEARTBEAT_INTERVAL, standing.changed()) => {}
        }
    }
}

async fn serve_link(
    agent: &Arc<Agent>,
    number: u64,
    (key, peer): (PublicKey, Option<ReplicaId>),
    sender: &Sender,
    mut receiver: Receiver,
) {
    let Ok((id, Request::Hello)) = receiver.recv::<Call>().await else { return };
    let responder = |id| Responder { id, link: sender.clone() };
    let mut desk = Desk::new(key);
    if let Some(peer) = peer {
        while let Ok((id, request)) = receiver.recv::<Call>().await {
            match request {
                Request::Survey(request) => desk.serve(agent, request, responder(id)),
                request => serve_peer(agent, peer, request, responder(id)).await,
            }
        }
        return;
    }
    agent.proxies.register(key, id.instance, number, sender.clone());
    let room = Arc::new(Semaphore::new(LINK_BYTES_MAX));
    let mut link =
        ProxyLink { agent, number, key, calls: HashMap::new(), tasks: JoinSet::new(), room, desk };
    loop {
        tokio::select! {
            Some(ended) = link.tasks.join_next_with_id() => {
                // A call's id can be used again, so only its own task ends it.
                if let Ok((task, id)) = ended && link.calls.get(&id).is_some_and(|call| call.task.id() == task) {
                    link.calls.remove(&id);
                }
            }
            call = receiver.recv::<Call>() => {
                let Ok((id, request)) = call else { return };
                let responder = responder(id);
                if let Err(error) = link.serve(request, receiver.last_message_bytes(), &responder) {
                    link.close(id);
                    responder.fail(agent, error).await;
                }
            }
        }
    }
}

async fn serve_peer(agent: &Agent, peer: ReplicaId, request: Request, responder: Responder) {
    match request {
        Request::Propose(batch) if batch.is_well_formed() => {
            agent.proposals.offer(peer, Proposal { batch, responder });
        }
        Request::Offer(batch) if batch.is_well_formed() => agent.proposals.remember(batch),
        request @ (Request::FetchBatch { .. }
        | Request::FetchBlob { .. }
        | Request::Links { .. }
        | Request::Layout { .. }) => match ledger::serve(agent, request).await {
            Ok(reply) => responder.send(reply).await,
            Err(error) => responder.unavailable(error),
        },
        Request::Vouch { database, position } => {
            match proofs::vouch(agent, &database, position).await {
                Ok(root) => responder.post(Reply::Root(root)),
                Err(error) => responder.unavailable(error),
            }
        }
        Request::Readmit(readmission) => take_readmission(agent, readmission, &responder),
        Request::Report => report(agent, &responder),
        Request::Consent(consent) => take_consent(agent, consent, &responder),
        _ => agent.drop_message("a request that no replica makes"),
    }
}

fn report(agent: &Agent, responder: &Responder) {
    let _ = responder.link.try_send(&Response::View(agent.view()));
    responder.post(Reply::Reported);
}

fn take_consent(agent: &Agent, consent: Signed<Consent>, responder: &Responder) {
    let checked = agent.history.lock().membership().check(&agent.cluster(), &consent);
    match checked {
        Ok(()) if agent.submit(&LogEntry::Consent(consent)) => responder.post(Reply::Reported),
        Err(ignored) if ignored.is_forgery() => agent.drop_message("a forged consent"),
        _ => responder.unavailable("it cannot have the consent ordered"),
    }
}

fn take_readmission(agent: &Agent, readmission: Signed<Readmission>, responder: &Responder) {
    let checked = agent.history.lock().blacklist().check(&agent.cluster(), &readmission);
    match checked {
        Ok(()) if agent.submit(&LogEntry::Readmission(readmission)) => {
            responder.post(Reply::Reported)
        }
        Err(ignored) if ignored.is_forgery() => agent.drop_message("a forged readmission"),
        _ => responder.unavailable("it cannot have the readmission ordered"),
    }
}

/// Dropping it ends every call, and so rolls back every transaction that is not signed.
struct ProxyLink<'a> {
    agent: &'a Arc<Agent>,
    number: u64,
    key: PublicKey,
    calls: HashMap<TransactionId, Running>,
    tasks: JoinSet<TransactionId>,
    room: Arc<Semaphore>,
    desk: Desk,
}

struct Running {
    task: AbortHandle,
    /// Cancels a speculation's step, and renews a pin.
    signal: Arc<Notify>,
    /// Only a speculation has these.
    commands: Option<mpsc::Sender<speculation::Queued>>,
    upload: Option<SpoolWriter>,
}

enum Work {
    Read(Read),
    Maintain(Context, Position, Statement),
    Pin(Begin),
    Probe,
    /// Counts as work on a batch for this long.
    Excuse(Duration),
    Ledger(Request),
    Prove(Question),
    Credentials(String, Position),
    Admit(Login, Position),
    Speculate(Open, mpsc::Receiver<speculation::Queued>),
}

impl ProxyLink<'_> {
    /// `bytes` is what the request takes in memory.
    fn serve(
        &mut self,
        request: Request,
        bytes: usize,
        responder: &Responder,
    ) -> Result<(), Broken> {
        let (agent, id) = (self.agent, responder.id);
        let proxy = self.key;
        // It may still learn what became of its transactions.
        if !matches!(request, Request::Report | Request::Ask(_) | Request::Close)
            && agent.history.lock().blacklist().has(proxy)
        {
            return Err(Broken::Refused(Report::blacklisted()));
        }
        match request {
            Request::Read { context, at, clock, statement, rows } => {
                self.authorise(&context.login)?;
                let read = Read { proxy, context, at, clock, statement, rows, signs: false };
                self.start(Work::Read(read), None, bytes, responder)?;
            }
            Request::Testify { context, position, clock, statement } => {
                self.authorise(&context.login)?;
                let at = At::Pinned(position);
                let read = Read { proxy, context, at, clock, statement, rows: false, signs: true };
                self.start(Work::Read(read), None, bytes, responder)?;
            }
            Request::Prove(question) => {
                self.authorise_role(&question.role)?;
                self.start(Work::Prove(question), None, bytes, responder)?;
            }
            Request::Receipt(ticket) if ticket.proxy == proxy => {
                self.start(Work::Ledger(request), None, bytes, responder)?;
            }
            // A cluster file is no secret.
            _ if pgbft_protocol::Revision::requested(&request).is_some() => {
                self.start(Work::Ledger(request), None, bytes, responder)?;
            }
            Request::FetchBatch { .. }
            | Request::FetchBlob { .. }
            | Request::Links { .. }
            | Request::Layout { .. } => {
                let refused =
                    Broken::Other("only a proxy that is granted \"postgres\" may read it");
                self.authorise_role(SUPERUSER).map_err(|_| refused)?;
                self.start(Work::Ledger(request), None, bytes, responder)?;
            }
            Request::Maintain { context, least, statement } => {
                self.authorise(&context.login)?;
                self.start(Work::Maintain(context, least, statement), None, bytes, responder)?;
            }
            Request::Pin(begin) => self.start(Work::Pin(begin), None, bytes, responder)?,
            Request::Credentials { role, least } => {
                self.authorise_role(&role)?;
                self.start(Work::Credentials(role, least), None, bytes, responder)?;
            }
            Request::Admit { login, least } => {
                self.authorise(&login)?;
                self.start(Work::Admit(login, least), None, bytes, responder)?;
            }
            Request::Census(all) => {
                let granted = all.into_iter().filter(|it| self.authorise_role(&it.role).is_ok());
                agent.census.note(self.number, granted);
            }
            Request::Open { epoch, context, at, on_head } => {
                self.authorise(&context.login)?;
                let (commands, queue) = mpsc::channel(COMMANDS_QUEUED_MAX);
                let work =
                    Work::Speculate(Open { proxy: self.key, epoch, context, at, on_head }, queue);
                self.start(work, Some(commands), bytes, responder)?;
            }
            Request::Upload(chunk) => {
                let directory = &agent.database.spool_directory;
                let upload = self
                    .call(id)?
                    .upload
                    .get_or_insert_with(|| SpoolWriter::new(directory.clone()));
                if upload.bytes() + chunk.len() as u64 > agent.cluster().transaction_bytes_max {
                    return Err(Broken::Refused(Report::transaction_too_large()));
                }
                upload.write(&chunk)?;
            }
            Request::Step(step) => {
                let upload = self.call(id)?.upload.take().map(SpoolWriter::finish).transpose()?;
                self.command(id, Command::Step(step, upload), bytes)?;
            }
            Request::Commit(record) => {
                self.check_record(id, &record, bytes)?;
                self.command(id, Command::Commit(record), bytes)?;
            }
            Request::Cancel | Request::Renew => {
                self.calls.get(&id).iter().for_each(|call| call.signal.notify_one());
            }
            Request::Close => self.close(id),
            Request::Keep(session) => {
                responder
                    .post(Reply::Locks(agent.database.pool.sessions.keep((self.key, session))));
            }
            Request::Release(session) => agent.database.pool.sessions.release((self.key, session)),
            Request::Listen(subscription) => {
                agent.listeners.subscribe(self.number, subscription, responder)?;
            }
            Request::Abort(ticket) => {
                if ticket.value.proxy != self.key
                    || !ticket.is_signed_by(agent.cluster().id, self.key)
                {
                    agent.drop_message("an abort that its proxy did not sign");
                } else if agent.history.lock().admits(&ticket.value) {
                    agent.submit(&LogEntry::Abort(ticket));
                }
            }
            Request::Report => report(agent, responder),
            Request::Ask(ticket) => self.ask(&ticket, responder),
            Request::Complain(epoch) if epoch == agent.roster().epoch => {
                agent.motions.complain(self.key, agent.cluster().proxies.len(), epoch)
            }
            Request::Complain(_) => {}
            Request::Accuse(replica) if agent.cluster().replica(replica).is_some() => {
                agent.motions.hear_accusation(self.key, replica, &agent.roster())
            }
            Request::Survey(request) => self.desk.serve(agent, request, responder.clone()),
            Request::Announce(length) => {
                let time_max = transfer_time_max(length as usize);
                let until = Instant::now() + time_max;
                agent.preoccupied.send_modify(|latest| *latest = until.max(*latest));
                self.start(Work::Excuse(time_max), None, bytes, responder)?;
            }
            Request::Probe => self.start(Work::Probe, None, bytes, responder)?,
            _ => agent.drop_message("a request that no proxy makes"),
        }
        Ok(())
    }

    fn authorise_role(&self, role: &str) -> Result<(), Broken> {
        self.authorise(&Login { database: String::new(), role: role.into(), options: Vec::new() })
    }

    fn authorise(&self, login: &Login) -> Result<(), Broken> {
        if self.agent.cluster().grants(self.key, login) {
            return Ok(());
        }
        let role = &login.role;
        let refusal =
            Report::error("28000", format!("this proxy may not log in as role \"{role}\""));
        Err(Broken::Refused(refusal.hint("Grant it the role in the cluster file.")))
    }

    fn check_record(
        &self,
        id: TransactionId,
        record: &Signed<Record>,
        bytes: usize,
    ) -> Result<(), Broken> {
        let (agent, ticket) = (self.agent, record.value.ticket);
        if ticket.proxy != self.key || ticket.id != id || !record.is_authorised(&agent.cluster()) {
            agent.drop_message("a record that its proxy did not sign");
            if ticket.proxy == self.key && !record.value.is_well_formed() {
                misconduct::report(agent, Misconduct::Malformed(record.clone().into()));
            }
            return Err(Broken::Other("the record is not authorised"));
        }
        let committed =
            matches!(agent.history.lock().outcome(&ticket), Some(Outcome::Committed(_)));
        let waits = || agent.held.lock().values().any(|held| held.ticket == ticket);
        if committed || waits() {
            agent.drop_message("a record whose ticket is used");
            let (agent, record) = (agent.clone(), record.clone());
            let room = self.reserve(bytes)?;
            self.agent.spawn(async move {
                misconduct::report_reuse(&agent, record).await;
                drop(room);
            });
            return Err(Broken::Other("the record's ticket is used"));
        }
        let length = borsh::object_length(record)?;
        if length > RECORD_BYTES_MAX {
            Err(Broken::Other("the record is too long"))
        } else {
            Ok(())
        }
    }

    fn ask(&self, ticket: &Ticket, responder: &Responder) {
        match self.agent.history.lock().outcome(ticket) {
            // The proxy is told when the commit has been made here.
            Some(Outcome::Committed(position)) if position > self.agent.position() => {}
            Some(outcome) => responder.post(Reply::Outcome(outcome)),
            None => {}
        }
    }

    fn call(&mut self, id: TransactionId) -> Result<&mut Running, Broken> {
        self.calls.get_mut(&id).ok_or(Broken::Other("the transaction is no longer open"))
    }

    fn close(&mut self, id: TransactionId) {
        if let Some(call) = self.calls.remove(&id) {
            call.task.abort();
        }
    }

    fn reserve(&self, bytes: usize) -> Result<tokio::sync::OwnedSemaphorePermit, Broken> {
        let reserved = self.room.clone().try_acquire_many_owned(bytes as u32).ok();
        let reserved = reserved.filter(|_| self.calls.len() < CALLS_PER_LINK_MAX);
        reserved.ok_or_else(|| {
            Broken::Refused(Report::error("53200", "too many statements are waiting"))
        })
    }

    fn command(&mut self, id: TransactionId, command: Command, bytes: usize) -> Result<(), Broken> {
        let room = self.reserve(bytes)?;
        let sent = self
            .call(id)?
            .commands
            .as_ref()
            .is_some_and(|queue| queue.try_send((command, room)).is_ok());
        if sent { Ok(()) } else { Err(Broken::Other("the transaction is no longer open")) }
    }

    fn start(
        &mut self,
        work: Work,
        commands: Option<mpsc::Sender<speculation::Queued>>,
        bytes: usize,
        responder: &Responder,
    ) -> Result<(), Broken> {
        let (id, room, signal) = (responder.id, self.reserve(bytes)?, Arc::new(Notify::new()));
        self.close(id);
        let (agent, responder, signalled) = (self.agent.clone(), responder.clone(), signal.clone());
        let link = self.number;
        let task = async move {
            // Each is boxed, or every call would copy a task as large as the largest.
            let result = match work {
                Work::Read(read) => Box::pin(reads::read(&agent, read, &responder)).await,
                Work::Maintain(context, least, statement) => {
                    Box::pin(reads::maintain(&agent, context, least, statement, &responder)).await
                }
                Work::Pin(begin) => {
                    Box::pin(pins::serve(&agent, begin, &responder, &signalled)).await
                }
                Work::Ledger(request) => match Box::pin(ledger::serve(&agent, request)).await {
                    Ok(reply) => {
                        responder.send(reply).await;
                        Ok(())
                    }
                    Err(error) => Err(std::io::Error::other(error.to_string()).into()),
                },
                Work::Prove(question) => {
                    Box::pin(proofs::prove(&agent, question, &responder)).await
                }
                Work::Excuse(time_max) => {
                    let _busy = agent.motions.busy();
                    tokio::time::sleep(time_max).await;
                    Ok(())
                }
                Work::Probe => {
                    let answered = Box::pin(agent.database.query(HOME, "SELECT")).await;
                    answered.map(|_| responder.post(Reply::Reported))
                }
                Work::Credentials(role, least) => {
                    Box::pin(credentials::serve(&agent, &role, least, &responder)).await
                }
                Work::Admit(login, least) => {
                    Box::pin(admission::serve(&agent, link, login, least, &responder)).await
                }
                Work::Speculate(open, queue) => {
                    Box::pin(speculation::run(&agent, open, queue, &responder, &signalled)).await
                }
            };
            if let Err(error) = result {
                tracing::debug!(%error, "gave up");
                responder.fail(&agent, error).await;
            }
            drop(room);
            id
        };
        let task =
            self.tasks.spawn(task.instrument(tracing::debug_span!("call", transaction = %id)));
        self.calls.insert(id, Running { task, signal, commands, upload: None });
        Ok(())
    }
}
