//! The asking side of a survey. Nothing is believed of one replica alone.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use pgbft_frames::{Spool, SpoolWriter};
use pgbft_protocol::{
    Cluster, Evidence, Inventory, Part, ReplicaId, Reply, Request, Secret, SecretKey, Summary,
    Survey, Surveyed,
};
use pgbft_transport::{Call, Endpoint, Links};
use tokio::time::{Instant, timeout, timeout_at};

const DIAL_TIME_MAX: Duration = Duration::from_secs(10);
/// For the last f links, whose replicas may be down.
const DIAL_GRACE: Duration = Duration::from_secs(3);
const READY_TIME_MAX: Duration = Duration::from_secs(5);
const ORDER_TIME_MAX: Duration = Duration::from_secs(15);
/// The last f replicas get this long, and twice the time that the others took.
const GRACE: Duration = Duration::from_secs(20);
/// A replica that sends a part more slowly than this is passed over.
const BYTES_PER_SECOND_MIN: u64 = 256 << 10;

/// The value that most have, if at least `least` do and no other is as common.
pub fn majority<T: PartialEq>(values: impl IntoIterator<Item = T>, least: usize) -> Option<T> {
    let mut values: Vec<T> = values.into_iter().collect();
    let support = |value: &T| values.iter().filter(|other| *other == value).count();
    let (index, most) = values.iter().map(support).enumerate().max_by_key(|(_, count)| *count)?;
    let alone = values.iter().filter(|value| support(value) == most).count() == most;
    (alone && most >= least).then(|| values.swap_remove(index))
}

/// Dropping it frees the replicas' snapshots.
pub struct Inquiry {
    /// The latest revision that it learned of.
    pub cluster: Arc<Cluster>,
    pub links: Links,
    call: Call,
    pub spool_directory: Arc<Path>,
    /// Parts on which one replica is believed, since something else bears it out.
    pub settled: BTreeMap<Part, Summary>,
    /// Those at the height, and with the history, that most have.
    pub inventories: BTreeMap<ReplicaId, Inventory>,
    /// Why each other replica has none.
    pub excuses: BTreeMap<ReplicaId, String>,
    pub evidence: Evidence,
    /// These have failed to send a part, and are asked last.
    unreliable: BTreeSet<ReplicaId>,
}

impl Inquiry {
    /// Asks every replica but `except`.
    pub async fn hold(
        cluster: &Arc<Cluster>,
        key: &SecretKey,
        except: Option<ReplicaId>,
        spool_directory: Arc<Path>,
    ) -> anyhow::Result<Self> {
        let links = Links::following(&Endpoint::new(cluster.clone(), key)?, except);
        let asked: BTreeSet<_> = cluster.replica_ids().filter(|id| Some(*id) != except).collect();
        let mut views = links.views();
        for (missing, time) in [(cluster.faults(), DIAL_TIME_MAX), (0, DIAL_GRACE)] {
            let up =
                views.wait_for(|views| views.iter().flatten().count() + missing >= asked.len());
            let _ = timeout(time, up).await;
        }
        let (inventories, excuses, evidence, unreliable) = Default::default();
        let (cluster, call) = (links.endpoint().cluster(), links.call());
        let mut this = Self {
            cluster,
            links,
            call,
            spool_directory,
            settled: BTreeMap::new(),
            inventories,
            excuses,
            evidence,
            unreliable,
        };
        let least = this.cluster.witnesses().min(asked.len());
        this.gather(asked, except.is_none()).await;
        this.keep_commonest_height(least);
        Ok(this)
    }

    fn post(&self, replicas: &BTreeSet<ReplicaId>, request: Survey) {
        let request = Request::Survey(request);
        replicas.iter().for_each(|replica| self.call.post(*replica, &request));
    }

    async fn gather(&mut self, mut waiting: BTreeSet<ReplicaId>, thorough: bool) {
        let (secret, started) = (Secret(rand::random()), Instant::now());
        self.post(&waiting, Survey::Open { secret: secret.digest(), thorough });
        let (mut ready, mut kept) = (BTreeSet::new(), BTreeSet::new());
        let (mut ordered, mut forced, mut last_call) = (false, false, None);
        // The log stands still without the replica that asks.
        let (halted, asked) = (waiting.len() < self.cluster.quorum(), waiting.len());
        while !waiting.is_empty() {
            if !ordered && (waiting.is_subset(&ready) || started.elapsed() >= READY_TIME_MAX) {
                (ordered, forced) = (true, halted);
                self.post(&waiting, if halted { Survey::Now } else { Survey::Order(secret) });
            }
            let stalled = !forced && kept.len() < self.cluster.witnesses();
            if stalled && started.elapsed() >= ORDER_TIME_MAX {
                forced = true;
                self.post(&waiting, Survey::Now);
            }
            if waiting.len() <= self.cluster.liars_max().min(asked - 1)
                || (forced && kept.is_empty())
            {
                last_call.get_or_insert(Instant::now() + 2 * started.elapsed() + GRACE);
            } else {
                last_call = None;
            }
            if last_call.is_some_and(|at| at <= Instant::now()) {
                break;
            }
            let Ok((replica, reply)) = timeout(Duration::from_secs(1), self.call.next()).await
            else {
                continue;
            };
            match reply {
                Reply::Surveyed(Surveyed::Ready) => drop(ready.insert(replica)),
                Reply::Surveyed(Surveyed::Kept) => drop(kept.insert(replica)),
                _ if !waiting.remove(&replica) => {}
                Reply::Surveyed(Surveyed::Inventory(inventory, attestation)) => {
                    let genuine = attestation.filter(|signed| {
                        let said = &signed.value;
                        (said.replica, said.height, said.inventory)
                            == (replica, inventory.height, inventory.digest())
                            && self.cluster.is_signer(replica, signed)
                    });
                    if thorough && genuine.is_none() {
                        self.excuses.insert(replica, "it did not sign its inventory".into());
                    } else {
                        self.evidence.0.extend(genuine);
                        self.inventories.insert(replica, *inventory);
                    }
                }
                Reply::Unavailable(reason) => drop(self.excuses.insert(replica, reason)),
                _ => drop(self.excuses.insert(replica, "its reply is no inventory".into())),
            }
        }
        self.excuses.extend(waiting.into_iter().map(|id| (id, "it did not answer in time".into())));
    }

    fn keep_commonest_height(&mut self, least: usize) {
        let states = self.inventories.values().map(|one| (one.height, &one.history));
        let common = majority(states, least);
        let common = common.map(|(height, history)| (height, history.clone()));
        let strays = self.inventories.extract_if(.., |_, one| {
            common
                .as_ref()
                .is_none_or(|(height, history)| (one.height, &one.history) != (*height, history))
        });
        let excuse = "too few other replicas answered at its position";
        self.excuses.extend(strays.map(|(replica, _)| (replica, excuse.into())));
        self.evidence
            .0
            .retain(|signed| common.as_ref().is_some_and(|it| it.0 == signed.value.height));
    }

    /// Every part that any replica has.
    pub fn parts(&self) -> BTreeSet<Part> {
        self.inventories.values().flat_map(|one| one.parts.keys().cloned()).collect()
    }

    /// What f+1 replicas that are not fenced say of `part`. The inner `None` is that it does not exist.
    pub fn vouched<T: PartialEq>(
        &self,
        part: &Part,
        aspect: fn(&Summary) -> T,
    ) -> Option<Option<T>> {
        if let Some(summary) = self.settled.get(part) {
            return Some(Some(aspect(summary)));
        }
        let heard =
            self.inventories.iter().filter(|(id, one)| !one.history.roster().fenced.contains(id));
        majority(heard.map(|(_, one)| one.parts.get(part).map(aspect)), self.cluster.witnesses())
    }

    /// The content that has `summary`, from any replica that says it has that.
    pub async fn fetch(
        &mut self,
        part: &Part,
        summary: &Summary,
        mut progress: impl FnMut(u64),
    ) -> anyhow::Result<Spool> {
        let has = |(_, one): &(&ReplicaId, &Inventory)| one.parts.get(part) == Some(summary);
        let mut sources: Vec<_> = self.inventories.iter().filter(has).map(|(id, _)| *id).collect();
        sources.sort_by_key(|replica| self.unreliable.contains(replica));
        let mut result = Err(anyhow::anyhow!("no replica has it"));
        for source in sources {
            let time = 3 * GRACE + Duration::from_secs(summary.bytes / BYTES_PER_SECOND_MIN);
            let download = self.download(source, part, summary, &mut progress);
            let downloaded = timeout_at(Instant::now() + time, download).await;
            result = downloaded.unwrap_or_else(|late| Err(late.into()));
            result = result.with_context(|| format!("replica {source} did not send {part:?}"));
            match &result {
                Ok(_) => break,
                Err(error) => tracing::warn!("{error:#}"),
            }
            self.unreliable.insert(source);
        }
        result
    }

    async fn download(
        &mut self,
        source: ReplicaId,
        part: &Part,
        summary: &Summary,
        progress: &mut impl FnMut(u64),
    ) -> anyhow::Result<Spool> {
        let mut content = SpoolWriter::new(self.spool_directory.clone());
        let mut hasher = blake3::Hasher::new();
        while content.bytes() < summary.bytes {
            let request = Survey::Fetch { part: part.clone(), offset: content.bytes() };
            self.call.post(source, &Request::Survey(request));
            match self.call.next_from(source).await {
                Reply::Chunk(chunk) if !chunk.is_empty() => {
                    hasher.update(&chunk);
                    content.write(&chunk)?;
                }
                Reply::Unavailable(reason) => bail!("{reason:?}"),
                _ => bail!("it ended early"),
            }
            progress(content.bytes().min(summary.bytes));
        }
        ensure!(summary.digest == hasher.finalize().into(), "it is not what was vouched for");
        Ok(content.finish()?)
    }

    pub fn tell_all(&self, request: Survey) {
        let request = Request::Survey(request);
        self.cluster.replica_ids().for_each(|replica| self.call.tell(replica, &request));
    }
}

#[cfg(test)]
mod tests {
    use super::majority;

    #[test]
    fn a_majority_is_large_enough_and_has_no_equal() {
        assert_eq!(majority([1, 2, 2, 3], 2), Some(2));
        assert_eq!(majority([1, 2, 3], 2), None);
        assert_eq!(majority([1, 1, 2, 2], 2), None);
        assert_eq!(majority([0; 0], 0), None);
    }
}
