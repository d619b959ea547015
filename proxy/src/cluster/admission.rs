//! `CONNECTION LIMIT` and `ALLOW_CONNECTIONS`, which count and keep out clients, not the
//! connections that replicas pool.
//!
//! Each proxy tells the replicas how many clients it has, and they tell it how much room the other
//! proxies leave. As on PostgreSQL, two clients that race for the last place may both be refused.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{CENSUS_ENTRIES_MAX, Login, Reply, Request, Room, Sessions};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{OUTAGE_MAX, Replicas, answer::refusal};
use crate::errors;

/// A replica that was away learns of the clients within this.
const CENSUS_INTERVAL_MAX: Duration = Duration::from_secs(2);
const CENSUS_INTERVAL_MIN: Duration = Duration::from_millis(20);
/// How long the other replicas get, once f+1 have told of a limit.
const GRACE: Duration = Duration::from_millis(200);
/// A client that has just hung up may still be counted.
const ATTEMPTS_MAX: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A role and a database.
type Key = (String, String);

#[derive(Default)]
pub struct Census {
    counts: Mutex<BTreeMap<Key, u32>>,
    changed: Notify,
}

/// A client is counted while this lives.
pub struct Admitted {
    replicas: Arc<Replicas>,
    key: Key,
}

impl Drop for Admitted {
    fn drop(&mut self) {
        let census = &self.replicas.census;
        let mut counts = census.counts.lock();
        match counts.get_mut(&self.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&self.key)),
        }
        census.changed.notify_one();
    }
}

impl Census {
    /// Fails if this proxy's clients do not fit in `room`.
    fn check(&self, (role, database): &Key, room: Room) -> Result<(), Report> {
        let counts = self.counts.lock();
        let exceeds = |room: Option<u32>, counted: &dyn Fn(&Key) -> bool| {
            let clients = || counts.iter().filter(|(key, _)| counted(key)).map(|(_, count)| count);
            room.is_some_and(|room| clients().sum::<u32>() > room)
        };
        if exceeds(room.role, &|key| key.0 == *role) {
            Err(errors::too_many_connections("role", role))
        } else if exceeds(room.database, &|key| key.1 == *database) {
            Err(errors::too_many_connections("database", database))
        } else {
            Ok(())
        }
    }
}

impl Replicas {
    pub async fn admit(self: &Arc<Self>, login: &Login) -> Result<Admitted, Report> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let room = self.room(login).await?;
            match self.enter(login, room).await {
                Err(_) if attempts < ATTEMPTS_MAX => sleep(RETRY_PAUSE).await,
                result => return result,
            }
        }
    }

    async fn enter(self: &Arc<Self>, login: &Login, room: Room) -> Result<Admitted, Report> {
        let key = (login.role.clone(), login.database.clone());
        *self.census.counts.lock().entry(key.clone()).or_default() += 1;
        self.census.changed.notify_one();
        let admitted = Admitted { replicas: self.clone(), key };
        if room != Room::default() {
            self.census.check(&admitted.key, room)?;
            // Of two proxies that let a client in at once, the later one now learns of the other.
            self.tell_census();
            self.census.check(&admitted.key, self.room(login).await?)?;
        }
        Ok(admitted)
    }

    /// Asks again while too few replicas can answer.
    async fn room(&self, login: &Login) -> Result<Room, Report> {
        let agreed = async {
            loop {
                match self.ask_for_room(login).await {
                    Some(room) => return room,
                    None => sleep(RETRY_PAUSE).await,
                }
            }
        };
        let late = |_| Err(errors::unavailable("Too few replicas say whether it may log in."));
        timeout(OUTAGE_MAX, agreed).await.unwrap_or_else(late)
    }

    /// f replicas cannot keep a client out, since the f smallest rooms are passed over.
    async fn ask_for_room(&self, login: &Login) -> Option<Result<Room, Report>> {
        let (mut call, witnesses) = (self.links.call(), self.cluster.witnesses());
        let request = Request::Admit { login: login.clone(), least: self.floor() };
        let mut waiting: Vec<_> = self.unfenced().collect();
        waiting.iter().for_each(|replica| call.post(*replica, &request));
        let (mut rooms, mut refusals, mut deadline) = (Vec::new(), Vec::new(), None);
        while !waiting.is_empty() {
            let next = match deadline {
                Some(deadline) => timeout_at(deadline, call.next()).await.ok(),
                None => Some(call.next().await),
            };
            let Some((replica, reply)) = next else { break };
            let Some(index) = waiting.iter().position(|id| *id == replica) else { continue };
            waiting.swap_remove(index);
            match reply {
                Reply::Room(room) => rooms.push(room),
                Reply::Done(done) => refusals.extend(refusal(&done)),
                _ => {}
            }
            if let Some(refusal) = self.witnessed_refusal(&refusals) {
                return Some(Err(refusal));
            }
            if rooms.iter().filter(|room| **room == Room::default()).count() >= witnesses {
                return Some(Ok(Room::default()));
            }
            if rooms.len() >= witnesses || waiting.len() <= self.cluster.faults() {
                deadline.get_or_insert_with(|| Instant::now() + GRACE);
            }
        }
        let believed = |of: fn(&Room) -> Option<u32>| {
            let mut all: Vec<_> = rooms.iter().map(of).collect();
            all.sort_by_key(|room| room.map_or(u64::MAX, u64::from));
            all.get(witnesses - 1).copied()
        };
        Some(Ok(Room { role: believed(|it| it.role)?, database: believed(|it| it.database)? }))
    }

    fn tell_census(&self) {
        let sessions = |((role, database), count): (&Key, &u32)| Sessions {
            role: role.clone(),
            database: database.clone(),
            count: *count,
        };
        let counts = self.census.counts.lock();
        let all = counts.iter().take(CENSUS_ENTRIES_MAX).map(sessions).collect();
        self.tell_all(&Request::Census(all));
    }

    /// Runs for as long as the proxy serves.
    pub(super) async fn keep_census(&self) {
        loop {
            let changed = timeout(CENSUS_INTERVAL_MAX, self.census.changed.notified()).await;
            if changed.is_ok() || !self.census.counts.lock().is_empty() {
                self.tell_census();
            }
            sleep(CENSUS_INTERVAL_MIN).await;
        }
    }
}
