//! LISTEN and UNLISTEN, which take effect at commit, and the notifications that follow.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use bytes::{BufMut, BytesMut};
use pgbft_frames::{Frame, put_string};
use pgbft_protocol::{CHANNELS_MAX, Position, Subscription, TransactionId};

use super::{Session, Stop};
use crate::{
    client::Ended,
    cluster::{Answer, Delivery, Listener},
    errors,
};

const OWN_COMMITS_MAX: usize = 64;

/// Each with a position up to which commits are none of its business.
pub type Channels = Arc<BTreeMap<Vec<u8>, Position>>;

#[derive(Default)]
pub struct Listening {
    listener: Option<Listener>,
    /// Those in force, which the open transaction may be about to change.
    pub channels: Channels,
    own_commits: VecDeque<TransactionId>,
}

impl Listening {
    pub fn note_commit(&mut self, id: TransactionId) {
        if self.own_commits.len() == OWN_COMMITS_MAX {
            self.own_commits.pop_front();
        }
        self.own_commits.push_back(id);
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Delivery {
        if let Some(listener) = &mut self.listener
            && let Some(delivery) = listener.deliveries.recv().await
        {
            return delivery;
        }
        std::future::pending().await
    }
}

impl Session {
    pub(super) fn listen(&mut self, channel: &[u8]) -> Result<Answer, Stop> {
        let since = self.replicas.known_position();
        let channels = &mut self.transaction().channels;
        if channels.len() == CHANNELS_MAX && !channels.contains_key(channel) {
            return Err(errors::too_many("channels").into());
        }
        Arc::make_mut(channels).entry(channel.into()).or_insert(since);
        Ok(Answer::tag("LISTEN"))
    }

    /// `None` is every channel.
    pub(super) fn unlisten(&mut self, channel: Option<&[u8]>) -> Answer {
        let channels = Arc::make_mut(&mut self.transaction().channels);
        channels.retain(|name, _| channel.is_some_and(|channel| channel != name));
        Answer::tag("UNLISTEN")
    }

    /// Call before a commit, which its own channels hear too.
    pub(super) async fn subscribe(&mut self) -> Result<(), Stop> {
        let wanted = self.transaction().channels.clone();
        if wanted.is_empty() {
            return Ok(());
        }
        let encoding = self.defaults.get(&self.state.settings, "client_encoding");
        let subscription = Subscription {
            database: self.login.database.clone(),
            encoding: String::from_utf8_lossy(encoding).into_owned(),
            // The commit may yet fail.
            channels: wanted
                .keys()
                .chain(self.listening.channels.keys())
                .take(CHANNELS_MAX)
                .cloned()
                .collect(),
        };
        let listener = self.listening.listener.get_or_insert_with(|| Listener::new(&self.replicas));
        Ok(listener.subscribe(subscription).await?)
    }

    /// Call at the end of a transaction, with its channels if it committed.
    pub(super) fn settle_channels(&mut self, committed: Option<Channels>) {
        if let Some(channels) = committed {
            self.listening.channels = channels;
        }
        if self.listening.channels.is_empty() {
            self.listening.listener = None;
        }
    }

    /// Outputs the notifications that have come. PostgreSQL sends none inside a transaction.
    pub(super) fn deliver_waiting(&mut self) -> Result<(), Ended> {
        while self.transaction.is_none()
            && let Some(listener) = &mut self.listening.listener
            && let Ok(delivery) = listener.deliveries.try_recv()
        {
            self.deliver(delivery)?;
        }
        Ok(())
    }

    pub(super) fn deliver(&mut self, Delivery(notified, _room): Delivery) -> Result<(), Ended> {
        let all =
            notified.notifications.ok_or_else(|| Ended::Fatal(errors::notifications_lost()))?;
        // Clients use the sender's process id only to know their own notifications.
        let own = self.listening.own_commits.contains(&notified.transaction);
        let pid = self.registration.pid ^ u32::from(!own);
        for notification in all {
            let since = self.listening.channels.get(&notification.channel[..]);
            if since.is_some_and(|since| *since < notified.position) {
                let mut body = BytesMut::new();
                body.put_u32(pid);
                put_string(&mut body, &notification.channel);
                put_string(&mut body, &notification.payload);
                self.output.frame(&Frame::new(b'A', &body));
            }
        }
        Ok(())
    }
}
