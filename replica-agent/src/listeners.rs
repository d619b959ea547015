//! LISTEN. The agent listens on its own server, and tells proxies what each commit sent.
//!
//! A replica that applies row images hears nothing. But n−f replicas ran the transaction, and a
//! proxy needs only f+1 of them to agree.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{
    CHANNELS_MAX, NOTIFICATIONS_BYTES_MAX, Notification, Notified, Position, Reply, Subscription,
    TransactionId,
};

use crate::{
    agent::Agent,
    backend::{Backend, Broken, LISTENERS_MAX},
    responder::Responder,
};

const CHANNELS_PER_LINK_MAX: usize = 65_536;
const NAME_BYTES_MAX: usize = 63;

/// A database, and a client encoding.
type Station = (String, String);

/// Who listens to what, by link and call.
#[derive(Default)]
pub struct Listeners(Mutex<HashMap<(u64, TransactionId), (Subscription, Responder)>>);

impl Listeners {
    pub fn subscribe(
        &self,
        link: u64,
        subscription: Subscription,
        responder: &Responder,
    ) -> Result<(), Broken> {
        let mut all = self.0.lock();
        all.remove(&(link, responder.id));
        if subscription.channels.is_empty() {
            return Ok(());
        }
        let Subscription { database, encoding, channels } = &subscription;
        let names =
            channels.iter().map(Vec::as_slice).chain([database.as_bytes(), encoding.as_bytes()]);
        let of_link = all.iter().filter(|((other, _), _)| *other == link);
        let listened: usize = of_link.map(|(_, (other, _))| other.channels.len()).sum();
        let stations = all.values().map(|(other, _)| other).chain([&subscription]);
        let stations: BTreeSet<_> = stations.map(|s| (&s.database, &s.encoding)).collect();
        if channels.len() > CHANNELS_MAX
            || listened + channels.len() > CHANNELS_PER_LINK_MAX
            || stations.len() > LISTENERS_MAX
            || names.into_iter().any(|name| name.len() > NAME_BYTES_MAX || name.contains(&0))
        {
            return Err(Broken::Refused(Report::error("53300", "too many listeners").detail(
                format!(
                    "A replica allows {LISTENERS_MAX} pairs of database and client encoding, and \
                 {CHANNELS_PER_LINK_MAX} channels for each proxy."
                ),
            )));
        }
        all.insert((link, responder.id), (subscription, responder.clone()));
        responder.post(Reply::Listening);
        Ok(())
    }

    pub fn unsubscribe(&self, link: u64) {
        self.0.lock().retain(|(other, _), _| *other != link);
    }

    pub fn has_any(&self, database: &str) -> bool {
        self.0.lock().values().any(|(subscription, _)| subscription.database == database)
    }

    fn wanted(&self) -> HashMap<Station, BTreeSet<Vec<u8>>> {
        let mut wanted = HashMap::<_, BTreeSet<_>>::new();
        for (subscription, _) in self.0.lock().values() {
            let station = (subscription.database.clone(), subscription.encoding.clone());
            wanted.entry(station).or_default().extend(subscription.channels.iter().cloned());
        }
        wanted
    }

    fn tell(&self, station: &Station, notified: &Notified) {
        for (subscription, responder) in self.0.lock().values() {
            if (&subscription.database, &subscription.encoding) != (&station.0, &station.1) {
                continue;
            }
            let wanted = |sent: &&Notification| subscription.channels.contains(&sent.channel[..]);
            let all = notified.notifications.as_ref();
            let notifications: Option<Vec<_>> =
                all.map(|all| all.iter().filter(wanted).cloned().collect());
            if !notifications.as_ref().is_some_and(Vec::is_empty) {
                responder.post(Reply::Notified(Notified { notifications, ..*notified }));
            }
        }
    }
}

/// The listening connections, with their channels. They belong to the task that commits.
#[derive(Default)]
pub struct Receivers(HashMap<Station, (Backend, BTreeSet<Vec<u8>>)>);

impl Receivers {
    /// Call before a commit in `database`.
    pub async fn tune(&mut self, agent: &Agent, database: &str) {
        let wanted = agent.listeners.wanted();
        self.0.retain(|station, (backend, _)| wanted.contains_key(station) && backend.is_quiet());
        for (station, channels) in wanted.into_iter().filter(|(station, _)| station.0 == database) {
            match listen(agent, &station, self.0.remove(&station), &channels).await {
                Ok(backend) => drop(self.0.insert(station, (backend, channels))),
                Err(error) => tracing::debug!(%error, "cannot listen"),
            }
        }
    }

    /// Call after it.
    pub async fn relay(
        &mut self,
        agent: &Agent,
        database: &str,
        position: Position,
        transaction: TransactionId,
    ) {
        for (station, (backend, _)) in self.0.iter_mut().filter(|(s, _)| s.0 == database) {
            match receive(backend).await {
                Ok(notifications) => {
                    agent
                        .listeners
                        .tell(station, &Notified { position, transaction, notifications });
                }
                Err(error) => tracing::debug!(%error, "lost a listening connection"),
            }
        }
    }
}

async fn listen(
    agent: &Agent,
    (database, encoding): &Station,
    tuned: Option<(Backend, BTreeSet<Vec<u8>>)>,
    wanted: &BTreeSet<Vec<u8>>,
) -> Result<Backend, Broken> {
    let (mut backend, channels) = match tuned {
        Some(tuned) => tuned,
        None => (agent.database.pool.listener(database, encoding).await?, BTreeSet::new()),
    };
    for channel in wanted.symmetric_difference(&channels) {
        let verb: &[u8] = if wanted.contains(channel) { b"LISTEN \"" } else { b"UNLISTEN \"" };
        let name = channel.split(|byte| *byte == b'"').collect::<Vec<_>>().join(&b"\"\""[..]);
        backend.queue_own(&[verb, &name, b"\""].concat(), None);
        backend.queue_sync();
    }
    match backend.finish().await {
        // Nobody can notify a channel whose name is not valid.
        Ok(()) | Err(Broken::Refused(_)) => Ok(backend),
        Err(broken) => Err(broken),
    }
}

/// The server sends all that has been committed before it ends its answer to any query.
async fn receive(backend: &mut Backend) -> Result<Option<Vec<Notification>>, Broken> {
    let (mut notifications, mut bytes) = (Vec::new(), 0);
    backend.queue_query("");
    while let Some((_, frame)) = backend.next().await? {
        if frame.tag() == b'A' && bytes <= NOTIFICATIONS_BYTES_MAX {
            let mut fields = frame.fields();
            fields.u32()?;
            let notification =
                Notification { channel: fields.string()?, payload: fields.string()? };
            bytes += notification.bytes();
            notifications.push(notification);
        }
    }
    Ok((bytes <= NOTIFICATIONS_BYTES_MAX).then_some(notifications))
}
