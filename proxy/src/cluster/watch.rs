//! Notices a coordinator that hangs, crawls or ignores this proxy, and a cluster without a quorum.
//!
//! A statement may be slow for good reasons. So while one keeps a client waiting, the coordinator
//! and its followers are all asked something trivial, and only their times are compared.

use std::time::Duration;

use pgbft_protocol::{Epoch, Reply, Request, Roster, View};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use super::Replicas;
use crate::metrics::Counter;

const PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// The coordinator may take this long, and a multiple of its followers' time, as it is busier.
const LENIENCE: Duration = Duration::from_millis(300);
const LENIENCE_FACTOR: u32 = 4;
/// What it takes beyond that adds up, and what it saves is taken off.
const DEBT_MAX: Duration = Duration::from_millis(1200);
const FOLLOWERS_TIME_MAX: Duration = Duration::from_secs(2);
/// Once fewer than n−f replicas have been up for this long, statements are refused at once.
const SHORTAGE_MAX: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Watch {
    kept_waiting: Notify,
    short: watch::Sender<bool>,
}

impl Replicas {
    /// Runs for as long as the proxy serves.
    pub async fn watch(&self) {
        let coordinator = async {
            let mut debt = (Epoch::default(), Duration::ZERO);
            loop {
                self.watch.kept_waiting.notified().await;
                let Some(roster) = self.roster() else { continue };
                let owed = if debt.0 == roster.epoch { debt.1 } else { Duration::ZERO };
                let was_held_up = self.transfers.explain_a_wait();
                let probed = self.probe(&roster, owed).await;
                let is_fair = !was_held_up && !self.transfers.explain_a_wait();
                debt = (roster.epoch, probed.filter(|_| is_fair).unwrap_or(owed));
                if debt.1 >= DEBT_MAX {
                    self.complain(roster.epoch);
                    debt.1 = DEBT_MAX / 2;
                }
                sleep(PROBE_INTERVAL).await;
            }
        };
        let quorum = async {
            loop {
                self.lack_quorum_for(SHORTAGE_MAX).await;
                self.watch.short.send_replace(true);
                let _ = self.links.views().wait_for(|views| self.has_quorum(views)).await;
                self.watch.short.send_replace(false);
            }
        };
        let rotations = async {
            self.roster_becomes(|_| true).await;
            let mut seen = self.roster().unwrap_or_default().epoch;
            loop {
                self.roster_becomes(|roster| roster.epoch > seen).await;
                let epoch = self.roster().map_or(seen, |roster| roster.epoch.max(seen));
                self.metrics.add(Counter::Rotations, epoch.0 - seen.0);
                seen = epoch;
            }
        };
        tokio::join!(coordinator, quorum, rotations, self.keep_census());
    }

    /// The coordinator's debt after one more probe; `None` if its followers are no quicker.
    async fn probe(&self, roster: &Roster, owed: Duration) -> Option<Duration> {
        let (mut call, started) = (self.links.call(), Instant::now());
        self.cluster.replica_ids().for_each(|replica| call.post(replica, &Request::Probe));
        let (mut followers, mut allowed) = (std::collections::BTreeSet::new(), None);
        loop {
            let time_max = allowed.map_or(FOLLOWERS_TIME_MAX, |time| time + DEBT_MAX - owed);
            match timeout_at(started + time_max, call.next()).await {
                Err(_) => return allowed.map(|_| DEBT_MAX),
                Ok((replica, Reply::Reported)) if replica == roster.coordinator => {
                    let taken = started.elapsed();
                    return Some(
                        (owed + taken).saturating_sub(allowed.unwrap_or(taken + LENIENCE)),
                    );
                }
                Ok((replica, Reply::Reported)) => drop(followers.insert(replica)),
                Ok(_) => {}
            }
            if followers.len() >= self.cluster.witnesses() {
                allowed.get_or_insert(started.elapsed() * LENIENCE_FACTOR + LENIENCE);
            }
        }
    }

    /// Runs beside a wait for the coordinator.
    pub(super) async fn mind_the_wait<T>(&self) -> T {
        loop {
            sleep(PROBE_INTERVAL).await;
            self.watch.kept_waiting.notify_one();
        }
    }

    fn has_quorum(&self, views: &[Option<View>]) -> bool {
        views.iter().flatten().count() >= self.cluster.quorum()
    }

    /// Returns once fewer than n−f replicas have been up for `time` from now.
    pub(super) async fn lack_quorum_for(&self, time: Duration) {
        let mut views = self.links.views();
        loop {
            let _ = views.wait_for(|views| !self.has_quorum(views)).await;
            if timeout(time, views.wait_for(|views| self.has_quorum(views))).await.is_err() {
                return;
            }
        }
    }

    /// Returns as soon as more than f replicas are known to be down.
    pub(super) async fn shortage(&self) {
        let _ = self.watch.short.subscribe().wait_for(|short| *short).await;
    }
}
