//! A replica's side of a survey.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use futures::future::try_join_all;
use parking_lot::Mutex;
use pgbft_frames::Spool;
use pgbft_protocol::{
    Attestation, Damage, DamageKind, Digest, Inventory, LogEntry, Login, Part, PublicKey, Reply,
    Secret, Survey, Surveyed, TransactionId,
};
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot},
    task::JoinSet,
    time::timeout,
};

use super::{Reader, is_corruption};
use crate::{agent::Agent, backend::SUPERUSER, database::HOME, responder::Responder};

/// One for each database of each survey.
const CONNECTIONS_MAX: usize = 120;
const SURVEYS_PER_KEY_MAX: usize = 2;
const PIECE_BYTES: usize = 1 << 20;
/// No commit runs while snapshots are taken.
const KEEPING_TIME_MAX: Duration = Duration::from_secs(5);
/// So one key may have that done only this often.
const KEEPING_INTERVAL: Duration = Duration::from_millis(500);
/// After a repair, the log is kept for as long again as that took, and this.
const CATCH_UP_TIME: Duration = Duration::from_secs(60);

struct Kept {
    /// Without parts.
    inventory: Inventory,
    readers: BTreeMap<String, Reader>,
    _connections: OwnedSemaphorePermit,
}

type Claimant = oneshot::Sender<anyhow::Result<Kept>>;

pub struct Surveys {
    waiting: Mutex<Vec<(Digest, Claimant)>>,
    due: Mutex<Vec<Claimant>>,
    pub fell_due: Notify,
    connections: Arc<Semaphore>,
    turns: Mutex<HashMap<PublicKey, Arc<Semaphore>>>,
    last_kept: Mutex<HashMap<PublicKey, Instant>>,
    /// The height that each replica under repair will go on from, and until when that is kept.
    holds: Mutex<HashMap<PublicKey, (u64, Instant)>>,
    /// Each audit that is reading here has a clone.
    auditing: Arc<()>,
}

impl Default for Surveys {
    fn default() -> Self {
        let (waiting, due, fell_due, turns, last_kept, holds, auditing) = Default::default();
        let connections = Arc::new(Semaphore::new(CONNECTIONS_MAX));
        Self { waiting, due, fell_due, connections, turns, last_kept, holds, auditing }
    }
}

impl Surveys {
    pub fn deliver(&self, secret: Secret) {
        self.make_due(secret.digest());
    }

    fn make_due(&self, secret: Digest) {
        let mut waiting = self.waiting.lock();
        self.due.lock().extend(waiting.extract_if(.., |(of, _)| *of == secret).map(|(_, it)| it));
        self.fell_due.notify_one();
    }

    pub fn is_due(&self) -> bool {
        !self.due.lock().is_empty()
    }

    pub fn is_auditing(&self) -> bool {
        Arc::strong_count(&self.auditing) > 1
    }

    /// The lowest height that a repair needs the log from.
    pub fn held_height(&self) -> Option<u64> {
        let holds = self.holds.lock();
        holds.values().filter(|(_, until)| *until > Instant::now()).map(|(height, _)| *height).min()
    }

    /// All that the log has up to `height` is applied, and no commit may run meanwhile.
    pub async fn keep(&self, agent: &Agent, height: u64) {
        let due = std::mem::take(&mut *self.due.lock());
        for claimant in due {
            let kept = timeout(KEEPING_TIME_MAX, self.snapshots(agent, height)).await;
            let _ = claimant.send(kept.unwrap_or_else(|late| Err(late.into())));
        }
    }

    async fn snapshots(&self, agent: &Agent, height: u64) -> anyhow::Result<Kept> {
        ensure!(agent.touched() == agent.position(), "it is catching up");
        let open = |name| Reader::open(&agent.site, name, agent.cluster().mixed_versions);
        // Roles and databases are read in this snapshot.
        let home = agent.site.connect(HOME).await?;
        let settled = agent.site.logins.bypass.settled().await;
        let home = Reader::on(home, &agent.site, HOME, agent.cluster().mixed_versions).await?;
        drop(settled);
        let mut names = home.databases().await?;
        let connections = self.connections.clone().try_acquire_many_owned(names.len() as u32);
        let _connections = connections.context("it has too many databases, or audits under way")?;
        names.retain(|name| name != HOME);
        let others = try_join_all(names.iter().map(|name| open(name))).await?;
        let readers = names.iter().cloned().zip(others).chain([(HOME.into(), home)]).collect();
        let history = agent.history.lock().clone();
        Ok(Kept {
            inventory: Inventory { height, history, ..Default::default() },
            readers,
            _connections,
        })
    }
}

/// The survey of one link. Dropping it frees the snapshots.
pub struct Desk {
    key: PublicKey,
    call: Option<(TransactionId, mpsc::Sender<Survey>)>,
    task: JoinSet<()>,
}

impl Desk {
    pub fn new(key: PublicKey) -> Self {
        Self { key, call: None, task: JoinSet::new() }
    }

    pub fn serve(&mut self, agent: &Arc<Agent>, request: Survey, responder: Responder) {
        let login = Login { database: HOME.into(), role: SUPERUSER.into(), options: Vec::new() };
        let cluster = &agent.cluster();
        if cluster.replica_with_key(self.key).is_none() && !cluster.grants(self.key, &login) {
            return responder.unavailable("only a proxy that is granted \"postgres\" may audit");
        }
        match request {
            Survey::Judge(evidence) => {
                let Some(judgement) = evidence.judgement(cluster) else {
                    return agent.drop_message("evidence that proves nothing");
                };
                let mut judged = judgement.sound.iter().chain(&judgement.faulty);
                if judged
                    .any(|replica| agent.history.lock().is_unjudged(*replica, judgement.height))
                {
                    agent.submit(&LogEntry::Evidence(evidence));
                }
            }
            Survey::Open { secret, thorough } => {
                let (requests, queue) = mpsc::channel(4);
                let (agent, key) = (agent.clone(), self.key);
                self.call = Some((responder.id, requests));
                self.task = JoinSet::from_iter([async move {
                    let (agent, responder) = (&*agent, &responder);
                    let session = Session { agent, key, responder, queue }.run(secret, thorough);
                    match timeout(agent.cluster().idle_transaction_time_max(), session).await {
                        Ok(Ok(())) => {}
                        Ok(Err(error)) => responder.unavailable(format_args!("{error:#}")),
                        Err(_) => responder.unavailable("the survey took too long"),
                    }
                }]);
            }
            request => match self.call.as_ref().filter(|(id, _)| *id == responder.id) {
                Some(_) if matches!(request, Survey::Close) => *self = Self::new(self.key),
                Some((_, requests)) if requests.try_send(request).is_ok() => {}
                _ => responder.unavailable("the survey is over"),
            },
        }
    }
}

struct Session<'a> {
    agent: &'a Agent,
    key: PublicKey,
    responder: &'a Responder,
    queue: mpsc::Receiver<Survey>,
}

/// While this lives, and for a while after, the log is kept from its height on.
struct Hold<'a>(&'a Surveys, PublicKey, Instant);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        if let Some((_, until)) = self.0.holds.lock().get_mut(&self.1) {
            *until = Instant::now() + self.2.elapsed() + CATCH_UP_TIME;
        }
    }
}

impl Session<'_> {
    async fn run(mut self, secret: Digest, thorough: bool) -> anyhow::Result<()> {
        let (agent, surveys) = (self.agent, &self.agent.surveys);
        let new = || Arc::new(Semaphore::new(SURVEYS_PER_KEY_MAX));
        let turns = surveys.turns.lock().entry(self.key).or_insert_with(new).clone();
        // The one before it may still be closing.
        let _turn = timeout(KEEPING_TIME_MAX, turns.acquire())
            .await
            .context("too many audits are under way")?;
        let key = self.key;
        let rested = || surveys.last_kept.lock().get(&key).map(|at| *at + KEEPING_INTERVAL);
        while let Some(until) = rested().filter(|until| *until > Instant::now()) {
            tokio::time::sleep_until(until.into()).await;
        }
        surveys.last_kept.lock().insert(self.key, Instant::now());
        let kept = self.wait_for_snapshots(secret).await?;
        self.responder.post(Reply::Surveyed(Surveyed::Kept));
        let _hold = (!thorough).then(|| {
            let until = Instant::now() + agent.cluster().idle_transaction_time_max();
            surveys.holds.lock().insert(self.key, (kept.inventory.height, until));
            Hold(surveys, self.key, Instant::now())
        });

        let auditing = thorough.then(|| surveys.auditing.clone());
        let inventory = kept.inventory(thorough).await;
        drop(auditing);
        // The server prints definitions and rows by its newest catalog, whatever the snapshot.
        let position = kept.inventory.history.head().position;
        ensure!(!agent.is_redefined_since(position), "the schema changed meanwhile");
        let inventory = inventory?;
        let attestation = match thorough {
            true => Some(
                agent.key.sign(agent.cluster().id, attestation(agent, &kept, &inventory).await?),
            ),
            false => None,
        };
        let parts: Vec<Part> = inventory.parts.keys().cloned().collect();
        self.responder
            .send(Reply::Surveyed(Surveyed::Inventory(inventory.into(), attestation)))
            .await;

        let mut last: Option<(Part, Spool)> = None;
        while let Some(request) = self.queue.recv().await {
            let Survey::Fetch { part, offset } = request else { continue };
            ensure!(parts.contains(&part), "it has no such part");
            let mut content = match last.take().filter(|(of, _)| *of == part) {
                Some((_, content)) => content,
                None => kept.reader(&part)?.content(&part).await?,
            };
            last = Some((part, content.clone()));
            content.split_to(offset);
            self.responder.send(Reply::Chunk(content.next(PIECE_BYTES)?.unwrap_or_default())).await;
        }
        Ok(())
    }

    async fn wait_for_snapshots(&mut self, secret: Digest) -> anyhow::Result<Kept> {
        let (surveys, (claimant, mut kept)) = (&self.agent.surveys, oneshot::channel());
        surveys.waiting.lock().retain(|(_, claimant)| !claimant.is_closed());
        surveys.due.lock().retain(|claimant| !claimant.is_closed());
        surveys.waiting.lock().push((secret, claimant));
        self.responder.post(Reply::Surveyed(Surveyed::Ready));
        let mut ordered = false;
        loop {
            tokio::select! {
                kept = &mut kept => return kept?,
                request = self.queue.recv() => match request {
                    Some(Survey::Order(revealed)) if revealed.digest() == secret && !ordered => {
                        ordered = self.agent.submit(&LogEntry::Survey(revealed));
                    }
                    Some(Survey::Now) => surveys.make_due(secret),
                    _ => bail!("the request is out of turn"),
                },
            }
        }
    }
}

impl Kept {
    fn reader(&self, part: &Part) -> anyhow::Result<&Reader> {
        self.readers.get(part.database().unwrap_or(HOME)).context("it has no such database")
    }

    async fn inventory(&self, thorough: bool) -> anyhow::Result<Inventory> {
        let (mut inventory, mut parts) = (self.inventory.clone(), vec![Part::Server]);
        for reader in self.readers.values() {
            parts.extend(reader.parts().await?);
        }
        for part in parts {
            match (self.reader(&part)?.summary(&part).await, part) {
                (Err(error), Part::Rows { database, table }) if is_corruption(&error) => {
                    inventory.damage.insert(Damage {
                        database,
                        kind: DamageKind::Table,
                        name: table,
                    });
                }
                (summary, part) => drop(inventory.parts.insert(part, summary?)),
            }
        }
        for reader in self.readers.values().filter(|_| thorough) {
            inventory.damage.extend(reader.damage().await?);
        }
        Ok(inventory)
    }
}

async fn attestation(
    agent: &Agent,
    kept: &Kept,
    inventory: &Inventory,
) -> anyhow::Result<Attestation> {
    let pg_dump = tokio::process::Command::new(&agent.site.care.pg_dump).arg("--version").output();
    let server = agent.database.query(HOME, "SHOW server_version_num").await?;
    let versions =
        (env!("CARGO_PKG_VERSION"), crate::install::FORMAT, server, pg_dump.await?.stdout);
    // A method that no other replica has can convict nobody, and nobody can be convicted by it.
    let method = match kept.readers.values().any(Reader::is_unsure) {
        true => Digest::of("own method", &agent.me),
        false => Digest::of("method", &versions),
    };
    let (replica, height) = (agent.me, inventory.height);
    Ok(Attestation { replica, height, inventory: inventory.digest(), method })
}
