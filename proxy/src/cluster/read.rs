//! A read: an answer is served only once f+1 replicas have given it.
//!
//! It is first put to the coordinator and f followers, each at its newest state. The coordinator
//! commits before any client is told, so this sees every acknowledged commit. If they differ, it is
//! tried again with ties broken, and then put to every replica at one position of the log. Only
//! there is a replica that differs accused.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use pgbft_frames::{Report, reply::Column};
use pgbft_protocol::{
    At, Clock, Cluster, Context, Order, ReplicaId, Request, Roster, SESSION_LOST, Statement,
};

use super::{
    Answer, Pin, Replicas,
    round::{Heard, Round},
};
use crate::{errors, metrics::Counter};

/// How long to wait for a replica whose answer is needed, and for one that is only being checked.
const GRACE_NEEDED: Duration = Duration::from_millis(500);
const GRACE_CHECKED: Duration = Duration::from_millis(50);
const GRACE_LAST: Duration = Duration::from_secs(5);
/// A replica that kept a read waiting is passed over for this long.
const SLOW_PENALTY: Duration = Duration::from_secs(5);
/// Some reads go to all replicas, so that a corrupt one is found though it is not needed. These
/// are all the reads of a quiet proxy, and a negligible share of a busy one's.
const SPOT_CHECK_INTERVAL: Duration = Duration::from_millis(50);
const SPOT_CHECK_BURST: u32 = 100;
const ORDERED_ATTEMPTS_MAX: usize = 3;

/// Rewrites a statement to order its rows totally, given its columns. The first that is valid is used.
pub type TieBreaker<'a> = &'a (dyn Fn(&[Column]) -> Vec<Bytes> + Sync);

pub struct Read<'a> {
    pub context: &'a Context,
    /// The transaction's snapshot, above READ COMMITTED.
    pub snapshot: Option<&'a Pin>,
    pub clock: Option<Clock>,
    /// After the read, it is the statement that gave the answer.
    pub statement: Statement,
    pub break_ties: Option<TieBreaker<'a>>,
    /// Correct replicas may differ on it, so none is accused.
    pub blameless: bool,
}

/// Whom to ask next.
pub struct Readers {
    turn: usize,
    slow_until: Vec<Instant>,
    /// The spot checks so far are paid for at this time.
    spot_checks_paid: Instant,
}

impl Readers {
    pub fn new(cluster: &Cluster) -> Self {
        let now = Instant::now();
        Self { turn: 0, slow_until: vec![now; cluster.replicas.len()], spot_checks_paid: now }
    }

    fn spot_check(&mut self, now: Instant) -> bool {
        let paid = self.spot_checks_paid.max(now) + SPOT_CHECK_INTERVAL;
        let allowed = paid <= now + SPOT_CHECK_INTERVAL * SPOT_CHECK_BURST;
        if allowed {
            self.spot_checks_paid = paid;
        }
        allowed
    }
}

impl<'a> Read<'a> {
    /// A read of the proxy's own, which looks at no user's data.
    pub fn plain(context: &'a Context, statement: Statement) -> Self {
        Self { context, snapshot: None, clock: None, statement, break_ties: None, blameless: true }
    }

    fn request(&self, at: At, rows: bool) -> Request {
        let (context, statement) = (self.context.clone(), self.statement.clone());
        Request::Read { context, at, clock: self.clock, statement, rows }
    }
}

impl Replicas {
    pub async fn read(self: &Arc<Self>, read: &mut Read<'_>) -> Result<Answer, Report> {
        self.metrics.count(Counter::Reads);
        if let Some(answer) = self.read_quickly(read).await {
            return Ok(answer);
        }
        if let Some(break_ties) = read.break_ties {
            let description = self.describe(read, read.statement.sql.clone()).await?.description;
            let columns = description.and_then(|frame| Column::parse_all(&frame).ok());
            for sql in columns.iter().flat_map(|columns| break_ties(columns)) {
                if self.describe(read, sql.clone()).await?.error().is_none() {
                    read.statement.sql = sql;
                    break;
                }
            }
        }
        if let Some(answer) = self.read_quickly(read).await {
            return Ok(answer);
        }
        self.metrics.count(Counter::OrderedReads);
        let mut attempts = 0;
        loop {
            attempts += 1;
            let result = match read.snapshot {
                Some(pin) => self.read_everywhere(read, pin).await,
                None => {
                    self.read_everywhere(
                        read,
                        &Pin::order(self, &read.context.login.database).await?,
                    )
                    .await
                }
            };
            // A schema change can take a snapshot or a reader's connection from under it.
            let disturbed = match &result {
                Ok(answer) => read.snapshot.is_none() && answer.has_code("40001"),
                Err(error) => error.is_transient() && !matches!(error.code(), b"53100" | b"54000"),
            };
            if !disturbed || attempts == ORDERED_ATTEMPTS_MAX {
                return result;
            }
        }
    }

    async fn describe(self: &Arc<Self>, read: &Read<'_>, sql: Bytes) -> Result<Answer, Report> {
        let statement = Statement { sql, arguments: None, ..read.statement.clone() };
        Box::pin(self.read(&mut Read { statement, break_ties: None, ..*read })).await
    }

    /// The followers to ask: those in good standing that are not spares, taking turns.
    fn followers(&self, roster: &Roster, worth_checking: bool) -> Vec<ReplicaId> {
        let (views, now, mut readers) = (self.links.views(), Instant::now(), self.readers.lock());
        let views = views.borrow();
        let up = |id: &ReplicaId| views[id.index()].as_ref().is_some_and(|view| !view.catching_up);
        let mut followers: Vec<_> = self
            .cluster
            .replica_ids()
            .filter(|id| *id != roster.coordinator && !roster.fenced.contains(id))
            .filter(up)
            .collect();
        readers.turn = readers.turn.wrapping_add(1);
        // A bug of one version must not be all that confirms an answer.
        let version = |id| self.in_force().mixed_versions.then(|| self.version(id));
        let rank = |id: &ReplicaId| {
            let doubtful = roster.suspects.contains(id) || readers.slow_until[id.index()] > now;
            let alike = version(*id).is_some() && version(*id) == version(roster.coordinator);
            (doubtful, alike, views[id.index()].as_ref().is_some_and(|view| view.spared))
        };
        followers.sort_by_key(rank);
        let best = followers.iter().filter(|id| rank(id) == rank(&followers[0])).count();
        let sound = followers.iter().filter(|id| matches!(rank(id), (false, _, false))).count();
        followers[..best].rotate_left(readers.turn.checked_rem(best).unwrap_or(0));
        let wanted = if worth_checking && readers.spot_check(now) { sound } else { 0 };
        followers.truncate(wanted.max(self.cluster.liars_max()));
        followers
    }

    async fn read_quickly(&self, read: &Read<'_>) -> Option<Answer> {
        let roster = self.roster().filter(|roster| self.links.is_up(roster.coordinator))?;
        let at =
            read.snapshot.map_or_else(|| At::Least(self.floor()), |pin| At::Pinned(pin.position));
        let mut round = Round::new(self);
        round.ask(self, roster.coordinator, &read.request(at, true), Some(read.statement.order));
        let request = read.request(at, false);
        self.followers(&roster, !read.blameless)
            .into_iter()
            .for_each(|follower| round.ask(self, follower, &request, None));

        round.listen(|round| !round.heard.is_empty() || round.excuse.is_some()).await;
        let servable =
            |round: &Round| self.agreed(round).or_else(|| self.server_fact(read, round, &roster));
        round.listen_briefly(GRACE_NEEDED, |round| servable(round).is_some()).await;
        let Some(chosen) = servable(&round) else {
            let mut readers = self.readers.lock();
            round
                .waiting()
                .for_each(|slow| readers.slow_until[slow.index()] = Instant::now() + SLOW_PENALTY);
            return None;
        };
        round.listen_briefly(GRACE_CHECKED, |_| false).await;
        let answer = &round.heard[chosen].answer;
        let contradicts = |other: &Heard| {
            let same_state =
                other.answer.exact && answer.exact && other.answer.position == answer.position;
            same_state
                && other.answer.digest != answer.digest
                && !roster.suspects.contains(&other.replica)
        };
        if !read.blameless && round.heard.iter().any(contradicts) {
            return None;
        }
        let trusted = |other: &&Heard| {
            other.answer.digest == answer.digest && !roster.suspects.contains(&other.replica)
        };
        let newest = round
            .heard
            .iter()
            .filter(trusted)
            .map(|heard| (heard.answer.position, heard.replica))
            .max();
        let mut floor = self.floor.lock();
        floor.claimed = floor.claimed.max(newest);
        Some(self.serve(round, chosen))
    }

    async fn read_everywhere(&self, read: &Read<'_>, pin: &Pin) -> Result<Answer, Report> {
        let (cluster, roster, mut round) =
            (&self.cluster, self.roster().unwrap_or_default(), Round::new(self));
        let request = read.request(At::Pinned(pin.position), true);
        self.unfenced().for_each(|id| round.ask(self, id, &request, Some(read.statement.order)));
        let agreed = |round: &Round| self.agreed(round).is_some();
        round.listen(|round| agreed(round) || round.waiting().count() <= cluster.faults()).await;
        round.listen_briefly(GRACE_LAST, agreed).await;
        round.listen_briefly(GRACE_NEEDED, |_| false).await;

        // The coordinator's OIDs are the ones that the client's next statement will meet.
        round.heard.sort_by_key(|heard| heard.replica != roster.coordinator);
        let fact = self.server_fact(read, &round, &roster);
        if let Some(error) = self.split_by_version(&round).filter(|_| fact.is_none()) {
            return Err(error);
        }
        let Some(chosen) = fact.or_else(|| self.agreed(&round)) else {
            let failed = round
                .heard
                .iter()
                .filter_map(|heard| heard.answer.error())
                .find(|error| error.is_transient())
                .or(round.unspooled.as_ref());
            return Err(match (failed, &round.excuse) {
                (Some(error), _) => error.clone().severity("ERROR"),
                _ if round.heard.len() >= cluster.quorum()
                    && cluster.only_detects()
                    && !read.blameless =>
                {
                    self.metrics.count(Counter::Disputes);
                    Box::pin(self.dispute(read, pin.position)).await
                }
                _ if round.heard.len() >= cluster.quorum() => errors::different_answers(),
                (None, Some(excuse))
                    if excuse == SESSION_LOST && read.context.session().is_some() =>
                {
                    errors::session_lost()
                }
                (None, excuse) => {
                    errors::unavailable(excuse.as_deref().unwrap_or("They took too long."))
                }
            });
        };
        let about_data = |answer: &Answer| !answer.error().is_some_and(Report::is_transient);
        let answer = &round.heard[chosen].answer;
        let outvoted: Vec<_> = round
            .heard
            .iter()
            .filter(|other| other.answer.digest != answer.digest && about_data(&other.answer))
            .collect();
        // More than f cannot all be faulty, so then the statement itself is to blame.
        if !read.blameless && about_data(answer) && outvoted.len() <= cluster.faults() {
            for other in outvoted {
                self.accuse(other.replica).await;
            }
        }
        Ok(self.serve(round, chosen))
    }

    fn split_by_version(&self, round: &Round) -> Option<Report> {
        let about_data = |heard: &&Heard| !heard.answer.error().is_some_and(Report::is_transient);
        let heard = || round.heard.iter().filter(about_data);
        let first = heard().next()?.answer.digest;
        let side = |same| {
            Vec::from_iter(
                heard().filter(|it| (it.answer.digest == first) == same).map(|it| it.replica),
            )
        };
        self.between_versions(&side(true), &side(false))
    }

    fn support(round: &Round, of: &Heard) -> usize {
        round.heard.iter().filter(|other| other.answer.digest == of.answer.digest).count()
    }

    /// An answer whose rows are here, and that f+1 replicas gave.
    fn agreed(&self, round: &Round) -> Option<usize> {
        round.heard.iter().position(|heard| {
            heard.has_rows && Self::support(round, heard) >= self.cluster.witnesses()
        })
    }

    fn reads_only_catalogs(&self, round: &Round) -> bool {
        round.heard.iter().filter(|heard| heard.answer.catalog_only).count()
            >= self.cluster.witnesses()
    }

    /// The coordinator's answer, if it belongs to one server. The proxy checks that the statement
    /// asks for such a thing, and f+1 replicas that it reads no user's table or function.
    fn server_fact(&self, read: &Read<'_>, round: &Round, roster: &Roster) -> Option<usize> {
        let attested = self.reads_only_catalogs(round);
        let harmless = |heard: &Heard| heard.answer.catalog_only && heard.answer.changes.is_empty();
        let index = round
            .heard
            .iter()
            .position(|heard| heard.replica == roster.coordinator && harmless(heard));
        index.filter(|_| read.statement.server_facts && attested)
    }

    fn serve(&self, mut round: Round, chosen: usize) -> Answer {
        let verified = Self::support(&round, &round.heard[chosen]) >= self.cluster.witnesses();
        if !verified {
            self.metrics.count(Counter::UnverifiedAnswers);
        }
        let attested = self.reads_only_catalogs(&round);
        let Heard { replica, answer, .. } = round.heard.swap_remove(chosen);
        Answer { catalog_only: attested, source: Some(replica), ..answer }
    }

    /// Runs VACUUM or its kin on every replica. Its notices are one server's; its result is agreed.
    pub async fn maintain(&self, context: Context, statement: Statement) -> Result<Answer, Report> {
        let mixed = context.is_mixed();
        let (request, mut round) =
            (Request::Maintain { context, least: self.floor(), statement }, Round::new(self));
        self.cluster.replica_ids().for_each(|id| round.ask(self, id, &request, Some(Order::Any)));
        let result = |heard: &Heard| {
            let answer = &heard.answer;
            let message = |error: &Report| (!mixed).then(|| error.message().to_vec());
            (answer.command().to_vec(), answer.error().map(|e| (e.code().to_vec(), message(e))))
        };
        let agreed = |round: &Round| {
            let support = |heard: &Heard| {
                round.heard.iter().filter(|other| result(other) == result(heard)).count()
            };
            round.heard.iter().position(|heard| support(heard) >= self.cluster.witnesses())
        };
        round.listen(|round| agreed(round).is_some()).await;
        round.listen_briefly(GRACE_NEEDED, |_| false).await;
        round.detach();
        // Only the coordinator has the locks that SKIP_LOCKED tells of.
        let coordinator = self.roster().map(|roster| roster.coordinator);
        round.heard.sort_by_key(|heard| Some(heard.replica) != coordinator);
        let chosen = agreed(&round)
            .ok_or_else(|| errors::unavailable(round.excuse.as_deref().unwrap_or_default()))?;
        let Answer { body, end, .. } = round.heard.swap_remove(chosen).answer;
        Ok(Answer {
            body: super::answer::notices(body).map_err(|error| errors::spool(&error))?,
            ..Answer::local(end)
        })
    }
}
