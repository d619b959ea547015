//! What a client must know to log in, as of now, on the word of enough replicas.
//!
//! f+1 equal replies show only that a password was once right: a commit is acknowledged when as few
//! as one correct replica has it, so a liar and the laggards can agree on the old one. If every
//! replica agrees, that one is among them. Otherwise a `Begin` is ordered, which follows every
//! acknowledged commit, and f+1 replicas that have passed it are believed.

use std::{sync::Arc, time::Duration};

use pgbft_frames::Report;
use pgbft_protocol::{Credentials, Position, ReplicaId, Reply, Request};
use pgbft_transport::Call;
use tokio::{
    sync::{Mutex, Semaphore},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{Pin, Replicas, answer::refusal};
use crate::errors;

/// Anyone who can connect can cause a lookup, so these two bound what that costs the replicas.
const LOOKUPS_AT_ONCE_MAX: usize = 32;
const BEGIN_INTERVAL_MIN: Duration = Duration::from_millis(20);
/// How long to wait for a replica that the lookup can do without.
const GRACE: Duration = Duration::from_millis(200);
const GRACE_CHECKED: Duration = Duration::from_millis(50);
const LOOKUP_TIME_MAX: Duration = Duration::from_secs(20);
/// Any database would do for the `Begin`, and this one always exists.
const HOME: &str = "postgres";

pub struct Lookups {
    turns: Semaphore,
    /// When the last `Begin` was asked for, and its position.
    last_begin: Mutex<Option<(Instant, Position)>>,
}

impl Default for Lookups {
    fn default() -> Self {
        Self { turns: Semaphore::new(LOOKUPS_AT_ONCE_MAX), last_begin: Mutex::default() }
    }
}

/// The error is a refusal to tell this proxy.
type Told = Result<Credentials, Report>;

struct Heard {
    replica: ReplicaId,
    told: Told,
    position: Option<Position>,
}

/// One question put to every replica. Each has one say.
struct Poll {
    call: Call,
    waiting: Vec<ReplicaId>,
    heard: Vec<Heard>,
}

impl Poll {
    fn start(replicas: &Replicas, role: &str, least: Position) -> Self {
        let (call, request) =
            (replicas.links.call(), Request::Credentials { role: role.into(), least });
        let waiting: Vec<_> = replicas.unfenced().collect();
        waiting.iter().for_each(|replica| call.post(*replica, &request));
        Self { call, waiting, heard: Vec::new() }
    }

    /// Listens until `enough`, or until no replica is left to answer. Cancel-safe.
    async fn listen(&mut self, enough: impl Fn(&Self) -> bool) {
        while !self.waiting.is_empty() && !enough(self) {
            let (replica, reply) = self.call.next().await;
            let Some(index) = self.waiting.iter().position(|id| *id == replica) else { continue };
            self.waiting.swap_remove(index);
            self.heard.extend(match reply {
                Reply::Credentials(credentials, position) => {
                    Some(Heard { replica, told: Ok(credentials), position })
                }
                Reply::Done(done) => refusal(&done)
                    .filter(|it| !it.is_transient())
                    .map(|refusal| Heard { replica, told: Err(refusal), position: None }),
                _ => None,
            });
        }
    }

    /// What at least `count` replicas told.
    fn agreed(&self, count: usize) -> Option<&Told> {
        let all = || self.heard.iter().map(|heard| &heard.told);
        all().find(|told| all().filter(|other| other == told).count() >= count)
    }

    /// The replicas that `witnesses` others contradict at the very position that they named.
    fn outvoted(&self, truth: &Told, witnesses: usize) -> Vec<ReplicaId> {
        let contradicted = |heard: &&Heard| {
            let against = |other: &&Heard| other.position == heard.position && other.told == *truth;
            heard.told != *truth
                && heard.position.is_some()
                && self.heard.iter().filter(against).count() >= witnesses
        };
        self.heard.iter().filter(contradicted).map(|heard| heard.replica).collect()
    }
}

impl Replicas {
    /// No older than any commit that was acknowledged, by any proxy, before this was called.
    pub async fn credentials(self: &Arc<Self>, role: &str) -> Result<Credentials, Report> {
        let lookup = async {
            let _turn = self.lookups.turns.acquire().await;
            let asked = Instant::now();
            match self.unanimous(role).await {
                Some(told) => told,
                None => self.witnessed(role, self.position_after(asked).await?).await,
            }
        };
        let late = |_| Err(errors::unavailable("Too few replicas agree on the role's password."));
        timeout(LOOKUP_TIME_MAX, lookup).await.unwrap_or_else(late)
    }

    async fn unanimous(&self, role: &str) -> Option<Told> {
        let mut poll = Poll::start(self, role, self.floor());
        let all = poll.waiting.len();
        let hopeless = |poll: &Poll| {
            let replied = all - poll.waiting.len();
            replied > 0 && poll.agreed(replied).is_none()
        };
        poll.listen(|poll| hopeless(poll) || poll.waiting.len() <= self.cluster.faults()).await;
        let _ = timeout(GRACE, poll.listen(hopeless)).await;
        poll.agreed(all).cloned()
    }

    /// A position that includes every commit acknowledged before `instant`.
    async fn position_after(self: &Arc<Self>, instant: Instant) -> Result<Position, Report> {
        let mut last_begin = self.lookups.last_begin.lock().await;
        match *last_begin {
            Some((asked, position)) if asked > instant => return Ok(position),
            Some((asked, _)) => sleep_until(asked + BEGIN_INTERVAL_MIN).await,
            None => {}
        }
        let asked = Instant::now();
        let position = Pin::order(self, HOME).await?.position;
        *last_begin = Some((asked, position));
        Ok(position)
    }

    /// Asks again while correct replicas are behind, or on both sides of a newer change.
    async fn witnessed(&self, role: &str, least: Position) -> Told {
        let (faults, witnesses) = (self.cluster.faults(), self.cluster.witnesses());
        let agreed = |poll: &Poll| poll.agreed(witnesses).is_some();
        loop {
            let mut poll = Poll::start(self, role, least);
            poll.listen(|poll| agreed(poll) || poll.waiting.len() <= faults).await;
            let _ = timeout(GRACE, poll.listen(agreed)).await;
            if let Some(told) = poll.agreed(witnesses).cloned() {
                let _ = timeout(GRACE_CHECKED, poll.listen(|_| false)).await;
                let outvoted = poll.outvoted(&told, witnesses);
                drop(poll);
                let suspects = self.roster().unwrap_or_default().suspects;
                // More than f cannot all be faulty.
                if outvoted.len() <= faults {
                    for replica in outvoted.into_iter().filter(|id| !suspects.contains(id)) {
                        self.accuse(replica).await;
                    }
                }
                return told;
            }
            drop(poll);
            sleep(GRACE_CHECKED).await;
        }
    }

    /// Bytes that are the same for `role` at each login, and that no client can work out.
    pub fn mock_salt(&self, role: &str) -> [u8; 32] {
        let key = blake3::derive_key("pgbft mock SCRAM salt 1", &self.key.seed());
        blake3::keyed_hash(&key, role.as_bytes()).into()
    }
}

#[cfg(test)]
mod tests;
