//! One process's links to all the agents: kept up, watched, and shared among calls.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use borsh::BorshDeserialize;
use parking_lot::Mutex;
use pgbft_protocol::{
    Cluster, Position, Profile, PublicKey, ReplicaId, Reply, Request, Response,
    SILENCE_SECONDS_MAX, TransactionId, View,
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{Endpoint, Error, Profiles, Receiver, Sender};

/// Agents send their view several times within this.
const SILENCE_MAX: Duration = Duration::from_secs(2);
const REDIAL_PAUSE_MIN: Duration = Duration::from_millis(20);
const REDIAL_PAUSE_MAX: Duration = Duration::from_millis(500);
/// After this many tries, about ten seconds, the log says why a replica cannot be reached.
const SILENT_DIALS_MAX: u32 = 24;
/// How much of one agent's replies may wait for their calls. An agent that sends what nobody
/// asked for fills this, and so stalls only its own link.
const UNREAD_BYTES_MAX: u32 = 8 << 20;

const DIFFERENCE_BYTES_MAX: usize = 400;
/// How a [`Response::Reply`] starts, before its id.
const REPLY_TAG: u8 = 1;

type Letter = (ReplicaId, Reply, Option<OwnedSemaphorePermit>);

/// Dropping it closes every link.
pub struct Links {
    shared: Arc<Shared>,
    _dialers: JoinSet<()>,
}

struct Shared {
    endpoint: Endpoint,
    profiles: watch::Sender<Profiles>,
    /// Whether it adopts each revision of the cluster that f+1 replicas go by.
    follows: bool,
    instance: u64,
    serial: AtomicU64,
    senders: Mutex<Vec<Option<Sender>>>,
    /// Why the last try to dial each replica failed.
    failures: Mutex<HashMap<ReplicaId, String>>,
    views: watch::Sender<Vec<Option<View>>>,
    mailboxes: Mutex<HashMap<u64, Mailbox>>,
}

struct Mailbox {
    letters: mpsc::UnboundedSender<Letter>,
    /// A bit for each replica that the call has written to on the present link.
    asked: u32,
}

impl Links {
    /// Dials every replica but `me`. A replica learns of changes to the cluster from the log, and
    /// anyone else [from the replicas](Self::following).
    pub fn start(endpoint: &Endpoint, cluster: &Cluster, me: Option<ReplicaId>) -> Self {
        Self::new(endpoint, cluster, me, me.is_none())
    }

    /// Has `endpoint` adopt each later revision of the cluster that f+1 replicas go by.
    pub fn following(endpoint: &Endpoint, except: Option<ReplicaId>) -> Self {
        Self::new(endpoint, &endpoint.cluster(), except, true)
    }

    fn new(endpoint: &Endpoint, cluster: &Cluster, me: Option<ReplicaId>, follows: bool) -> Self {
        let shared = Arc::new(Shared {
            endpoint: endpoint.clone(),
            profiles: watch::Sender::default(),
            follows,
            instance: rand::random(),
            serial: AtomicU64::new(1),
            senders: Mutex::new(vec![None; cluster.replicas.len()]),
            views: watch::Sender::new(vec![None; cluster.replicas.len()]),
            mailboxes: Mutex::default(),
            failures: Mutex::default(),
        });
        let mut dialers = JoinSet::new();
        for replica in cluster.replica_ids().filter(|replica| Some(*replica) != me) {
            dialers.spawn(shared.clone().keep_up(replica));
        }
        Self { shared, _dialers: dialers }
    }

    /// Each replica's latest word, or `None` while its link is down. A mere change of position or
    /// of a counter wakes nobody.
    pub fn views(&self) -> watch::Receiver<Vec<Option<View>>> {
        self.shared.views.subscribe()
    }

    pub fn profiles(&self) -> watch::Receiver<Profiles> {
        self.shared.profiles.subscribe()
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.shared.endpoint
    }

    /// Why `replica` cannot be dialled, if the last try failed.
    pub fn failure(&self, replica: ReplicaId) -> Option<String> {
        self.shared.failures.lock().get(&replica).cloned()
    }

    /// The highest position that more than `faults` replicas say they have reached.
    pub fn vouched_position(&self, faults: usize) -> Position {
        let mut positions: Vec<_> =
            self.shared.views.borrow().iter().flatten().map(|view| view.position).collect();
        positions.sort_unstable_by(|a, b| b.cmp(a));
        positions.get(faults).copied().unwrap_or_default()
    }

    pub fn is_up(&self, replica: ReplicaId) -> bool {
        self.shared.views.borrow().get(replica.index()).is_some_and(Option::is_some)
    }

    pub fn call(&self) -> Call {
        let serial = self.shared.serial.fetch_add(1, Ordering::Relaxed);
        let (letters, inbox) = mpsc::unbounded_channel();
        self.shared.mailboxes.lock().insert(serial, Mailbox { letters, asked: 0 });
        let id = TransactionId { instance: self.shared.instance, serial };
        Call { id, inbox, shared: self.shared.clone() }
    }
}

impl Shared {
    async fn keep_up(self: Arc<Self>, replica: ReplicaId) {
        loop {
            let cluster = self.endpoint.cluster();
            let changed = |next: &Cluster| cluster.changed_in(next).contains(&replica);
            tokio::select! {
                biased;
                () = self.endpoint.cluster_becomes(changed) => drop(self.lose(replica)),
                () = self.dial(&cluster, replica) => {}
            }
        }
    }

    async fn dial(&self, cluster: &Cluster, replica: ReplicaId) {
        let Some(entry) = cluster.replica(replica) else { return std::future::pending().await };
        let (mut pause, mut failures, mut refused) = (REDIAL_PAUSE_MIN, 0_u32, false);
        loop {
            match self.endpoint.connect(replica).await {
                Ok((sender, receiver)) => {
                    self.failures.lock().remove(&replica);
                    let id = TransactionId { instance: self.instance, serial: 0 };
                    // A failure shows in the first read.
                    let _ = sender.try_send(&(id, Request::Hello));
                    self.senders.lock()[replica.index()] = Some(sender);
                    let Err(error) = self.listen(replica, entry.public_key, receiver).await;
                    if self.lose(replica) {
                        tracing::info!(%replica, %error, "lost the link to a replica");
                        (pause, failures, refused) = (REDIAL_PAUSE_MIN, 0, false);
                    }
                }
                Err(error) => {
                    failures = failures.saturating_add(1);
                    let refusal = matches!(error, Error::Refused(_) | Error::Unauthenticated(_));
                    if failures == SILENT_DIALS_MAX || (refusal && !refused) {
                        let [address, _] = cluster.addresses(entry);
                        tracing::warn!(%replica, %address, %error, "cannot reach a replica");
                    }
                    refused |= refusal;
                    self.failures.lock().insert(replica, error.to_string());
                }
            }
            sleep(pause).await;
            pause = (pause * 3 / 2).min(REDIAL_PAUSE_MAX);
        }
    }

    async fn listen(
        &self,
        replica: ReplicaId,
        key: PublicKey,
        mut receiver: Receiver,
    ) -> Result<std::convert::Infallible, Error> {
        let room = Arc::new(Semaphore::new(UNREAD_BYTES_MAX as usize));
        let (mut told, mut silence_max) = (None, SILENCE_MAX);
        loop {
            let response = timeout(silence_max, receiver.recv_if(|bytes| self.wants(bytes)));
            let Some(response) = response.await.map_err(|_| Error::TimedOut)?? else { continue };
            match response {
                Response::View(view) => {
                    let granted = view.silence_seconds.min(SILENCE_SECONDS_MAX);
                    silence_max = SILENCE_MAX + Duration::from_secs(granted.into());
                    self.see(replica, view);
                }
                Response::Profile(profile) => self.note(replica, key, profile, &mut told),
                Response::Reply(id, reply) => {
                    let bytes = receiver.last_message_bytes().saturating_add(256);
                    let bytes = bytes.min(UNREAD_BYTES_MAX as usize) as u32;
                    let permit = timeout(SILENCE_MAX, room.clone().acquire_many_owned(bytes));
                    let permit = permit.await.map_err(|_| Error::TimedOut)?.ok();
                    if let Some(mailbox) = self.mailboxes.lock().get(&id.serial) {
                        let _ = mailbox.letters.send((replica, reply, permit));
                    }
                }
            }
        }
    }

    /// Whether an encoded response is anything but a reply that no call waits for.
    fn wants(&self, mut response: &[u8]) -> bool {
        match <(u8, TransactionId)>::deserialize(&mut response) {
            Ok((REPLY_TAG, id)) => {
                id.instance == self.instance && self.mailboxes.lock().contains_key(&id.serial)
            }
            _ => true,
        }
    }

    /// `told` is the revision for which the log has said that this link's peer differs.
    fn note(
        &self,
        replica: ReplicaId,
        key: PublicKey,
        profile: Arc<Profile>,
        told: &mut Option<u32>,
    ) {
        let (own, theirs) = (self.endpoint.cluster(), profile.cluster.clone());
        let differs = |theirs: &Cluster| theirs.revision == own.revision && *theirs != *own;
        if differs(&theirs) && told.replace(own.revision) != Some(own.revision) {
            let first = own.differences(&theirs).into_iter().next().unwrap_or_default();
            let difference = &first[..first.floor_char_boundary(DIFFERENCE_BYTES_MAX)];
            tracing::error!(%replica, %difference, "a replica has a different cluster file");
        }
        self.profiles.send_modify(|profiles| profiles.note(replica, key, profile));
        let vouched = self.profiles.borrow().vouched(&own, |profile| &profile.cluster).cloned();
        // A host can have begun with a draft, in whose place another was put in force.
        let follows = |next: &Arc<Cluster>| {
            self.follows && (next.revision > own.revision || next.revision > 0 && differs(next))
        };
        if let Some(next) = vouched.filter(follows) {
            tracing::info!(next.revision, "the cluster file has changed");
            if let Err(error) = self.endpoint.adopt(next) {
                tracing::error!(%error, "cannot go by the new cluster file");
            }
        }
    }

    fn see(&self, replica: ReplicaId, view: View) {
        self.views.send_if_modified(|views| {
            let slot = &mut views[replica.index()];
            let same =
                |old: &View| old.roster == view.roster && old.catching_up == view.catching_up;
            let changed = !slot.as_ref().is_some_and(same);
            *slot = Some(view);
            changed
        });
    }

    /// Returns whether the replica had been heard from.
    fn lose(&self, replica: ReplicaId) -> bool {
        self.senders.lock()[replica.index()] = None;
        let was_up = self.views.send_if_modified(|views| views[replica.index()].take().is_some());
        let mut mailboxes = self.mailboxes.lock();
        for mailbox in mailboxes.values_mut().filter(|mailbox| mailbox.asked & bit(replica) != 0) {
            mailbox.asked &= !bit(replica);
            mailbox.bounce(replica);
        }
        was_up
    }
}

impl Mailbox {
    fn bounce(&self, replica: ReplicaId) {
        let _ = self.letters.send((replica, Reply::Unavailable("its link is down".into()), None));
    }
}

fn bit(replica: ReplicaId) -> u32 {
    1 << (replica.0 % 32)
}

/// Requests under one id, and their replies. A link that is down, or fails after a request, shows
/// as [`Reply::Unavailable`].
pub struct Call {
    id: TransactionId,
    inbox: mpsc::UnboundedReceiver<Letter>,
    shared: Arc<Shared>,
}

impl Call {
    pub fn id(&self) -> TransactionId {
        self.id
    }

    fn sender(&self, replica: ReplicaId) -> Option<Sender> {
        self.shared.senders.lock().get(replica.index())?.clone()
    }

    /// Like [`sender`](Self::sender), for a request whose loss the call must hear of.
    fn ask(&self, replica: ReplicaId) -> Option<Sender> {
        let mut mailboxes = self.shared.mailboxes.lock();
        let (mailbox, sender) = (mailboxes.get_mut(&self.id.serial)?, self.sender(replica));
        match sender {
            Some(_) => mailbox.asked |= bit(replica),
            None => mailbox.bounce(replica),
        }
        sender
    }

    /// Sends without waiting, so that a faulty replica cannot hold the caller up.
    pub fn post(&self, replica: ReplicaId, request: &Request) {
        if let Some(sender) = self.ask(replica)
            && sender.try_send(&(self.id, request)).is_err()
        {
            sender.close();
        }
    }

    /// Sends once the link has room.
    pub async fn send(&self, replica: ReplicaId, request: &Request) {
        if let Some(sender) = self.ask(replica)
            && sender.send(&(self.id, request)).await.is_err()
        {
            sender.close();
        }
    }

    /// Sends what needs no reply, if the link is up.
    pub fn tell(&self, replica: ReplicaId, request: &Request) {
        if let Some(sender) = self.sender(replica) {
            let _ = sender.try_send(&(self.id, request));
        }
    }

    /// The next reply from any replica. Cancel-safe.
    pub async fn next(&mut self) -> (ReplicaId, Reply) {
        match self.inbox.recv().await {
            Some((replica, reply, _room)) => (replica, reply),
            // The mailbox is removed only when this call is dropped.
            None => std::future::pending().await,
        }
    }

    /// The next reply from `replica`, past any from the others.
    pub async fn next_from(&mut self, replica: ReplicaId) -> Reply {
        loop {
            if let (from, reply) = self.next().await
                && from == replica
            {
                return reply;
            }
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.shared.mailboxes.lock().remove(&self.id.serial);
    }
}
