//! The ordered log across changes of its members.
//!
//! Each era has a log of its own, in a directory of its own. A height here has the era in its high
//! bits, so heights only ever rise.

use std::{collections::VecDeque, io, path::Path, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use pgbft_ordering::{Delivery, Height, Member, omnipaxos, simplex};
use pgbft_protocol::{Cluster, FaultProfile, ReplicaId};
use tokio::sync::mpsc;

use crate::site::Site;

const ERA_SHIFT: u32 = 40;
/// Far more than wait at once. The log bounds their bytes.
const UNDELIVERED_MAX: usize = 1024;

pub fn first_height(era: u32) -> u64 {
    u64::from(era) << ERA_SHIFT
}

pub fn era_of(height: u64) -> u32 {
    (height >> ERA_SHIFT) as u32
}

fn directory_name(era: u32) -> String {
    if era == 0 { "log".into() } else { format!("log-{era}") }
}

/// Of the log that `height` lies in, whose members are those of `cluster`.
pub fn config(
    site: &Site,
    cluster: &Cluster,
    me: ReplicaId,
    height: u64,
) -> pgbft_ordering::Config {
    let (era, members) = (era_of(height), cluster.replicas.iter());
    pgbft_ordering::Config {
        // The same keys can come together again, and must not find their old votes still good.
        cluster_id: match era {
            0 => cluster.id.0,
            _ => pgbft_protocol::Digest::of("era", &(cluster.id, era)).0,
        },
        members: members
            .map(|r| Member { public_key: r.public_key.0, address: r.log_address })
            .collect(),
        me: me.index(),
        secret_key: site.config.key.seed(),
        listen: site.listening(site.config.cluster.replicas[me.index()].log_address),
        directory: site.config.directory.join(directory_name(era)),
        deliver_after: Height(height - first_height(era)),
    }
}

pub fn is_damaged(profile: FaultProfile, config: &pgbft_ordering::Config) -> bool {
    match profile {
        FaultProfile::Omnipaxos => omnipaxos::is_damaged(config),
        _ => simplex::is_damaged(config),
    }
}

pub struct Deliveries {
    first_height: u64,
    receiver: mpsc::Receiver<Delivery>,
}

impl Deliveries {
    /// `None` once the log has stopped. Cancel-safe.
    pub async fn next(&mut self) -> Option<(u64, Vec<Bytes>)> {
        let Delivery { height, entries } = self.receiver.recv().await?;
        Some((self.first_height + height.0, entries))
    }

    pub fn is_empty(&self) -> bool {
        self.receiver.is_empty()
    }
}

pub struct Log(Mutex<State>);

struct State {
    engine: Arc<dyn pgbft_ordering::Log>,
    first_height: u64,
    /// An engine that stops forgets what it was to order.
    undelivered: VecDeque<Bytes>,
    /// By the engines before this one.
    dropped_messages: u64,
}

impl Log {
    /// A checkpoint in the era of `height` must be on disk.
    pub fn start(
        site: &Site,
        cluster: &Cluster,
        me: ReplicaId,
        height: u64,
    ) -> anyhow::Result<(Self, Deliveries)> {
        remove_before(&site.config.directory, era_of(height))?;
        let addresses: Vec<_> = cluster.replicas.iter().map(|it| cluster.addresses(it)).collect();
        let hosts: Vec<_> = addresses.iter().map(|[_, log]| log.host()).collect();
        let config = config(site, cluster, me, height);
        let running = match cluster.profile {
            FaultProfile::Omnipaxos => omnipaxos::start_named(config, &hosts)?,
            _ => simplex::start_named(config, &hosts)?,
        };
        let (first_height, undelivered) = (first_height(era_of(height)), VecDeque::new());
        let state = State { engine: running.log, first_height, undelivered, dropped_messages: 0 };
        Ok((Self(Mutex::new(state)), Deliveries { first_height, receiver: running.deliveries }))
    }

    /// Goes on after `height` with other members or addresses, and loses nothing that was submitted.
    pub fn restart(
        &self,
        site: &Site,
        cluster: &Cluster,
        me: ReplicaId,
        height: u64,
    ) -> anyhow::Result<Deliveries> {
        let mut state = self.0.lock();
        state.engine.stop();
        let (Self(new), deliveries) = Self::start(site, cluster, me, height)?;
        let old = std::mem::replace(&mut *state, new.into_inner());
        state.dropped_messages = old.dropped_messages + old.engine.stats().dropped_messages;
        for entry in old.undelivered {
            state.submit(entry);
        }
        Ok(deliveries)
    }

    /// Returns whether the log took it; if so it will be ordered.
    pub fn submit(&self, entry: Bytes) -> bool {
        self.0.lock().submit(entry)
    }

    pub fn note_delivered(&self, entry: &Bytes) {
        self.0.lock().undelivered.retain(|waiting| waiting != entry);
    }

    pub fn forget_below(&self, height: u64) {
        let state = self.0.lock();
        if era_of(height) == era_of(state.first_height) {
            state.engine.forget_below(Height(height - state.first_height));
        }
    }

    pub fn has_gap(&self) -> bool {
        self.0.lock().engine.has_gap()
    }

    pub fn dropped_messages(&self) -> u64 {
        let state = self.0.lock();
        state.dropped_messages + state.engine.stats().dropped_messages
    }

    pub fn failure(&self) -> anyhow::Error {
        let reason = self.0.lock().engine.failure().unwrap_or_default();
        anyhow::anyhow!("the ordered log stopped: {reason}")
    }

    pub fn stop(&self) {
        self.0.lock().engine.stop();
    }
}

impl State {
    fn submit(&mut self, entry: Bytes) -> bool {
        if let Err(error) = self.engine.submit(entry.clone()) {
            tracing::debug!(%error, "the log refused an entry");
            return false;
        }
        if !self.undelivered.contains(&entry) {
            if self.undelivered.len() == UNDELIVERED_MAX {
                self.undelivered.pop_front();
            }
            self.undelivered.push_back(entry);
        }
        true
    }
}

fn remove_before(directory: &Path, era: u32) -> io::Result<()> {
    let mut old = (0..era).map(|era| directory.join(directory_name(era))).filter(|it| it.exists());
    old.try_for_each(std::fs::remove_dir_all)
}
