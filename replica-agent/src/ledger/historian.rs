//! Reads the history from a running cluster. Nothing is believed but by a seal or a digest.

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use pgbft_frames::Spool;
use pgbft_protocol::{
    Batch, Blob, Cluster, Layout, Link, Position, ReplicaId, Reply, Request, SEAL_LINKS_MAX, Seal,
    View, Vouched,
};
use pgbft_transport::Links;
use tokio::time::{sleep, timeout};

use super::{Entry, committed_in, stored_blobs};
use crate::{fetch, store::Blobs};

const ANSWER_TIME_MAX: Duration = Duration::from_secs(20);
const DIAL_TIME_MAX: Duration = Duration::from_secs(3);
/// For a replica that is a little behind the others.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Its links have a replica's key, or that of a proxy that is granted the superuser.
pub struct Historian<'a> {
    links: &'a Links,
    spool_directory: Arc<Path>,
}

/// What each replica sent for one page, under a seal that is its own.
pub(super) type Pages = BTreeMap<ReplicaId, (Vec<Link>, pgbft_protocol::Signed<Seal>)>;

impl<'a> Historian<'a> {
    pub fn new(links: &'a Links, spool_directory: &Path) -> Self {
        Self { links, spool_directory: spool_directory.into() }
    }

    fn cluster(&self) -> Arc<Cluster> {
        self.links.endpoint().cluster()
    }

    /// A position that includes every commit of which a client has been told.
    pub async fn reached(&self) -> Position {
        let mut reports = 0;
        let count = |_, _, _| {
            reports += 1;
            reports >= self.cluster().quorum()
        };
        poll(self.links, &Request::Report, count).await;
        self.links.vouched_position(0)
    }

    /// The same, but only once f+1 replicas have caught up: after a restart they know less for a while.
    pub async fn end(&self) -> Result<Position> {
        let (mut views, witnesses) = (self.links.views(), self.cluster().witnesses());
        let caught_up = |views: &Vec<Option<View>>| {
            views.iter().flatten().filter(|view| !view.catching_up).count() >= witnesses
        };
        let is_up = self.cluster().replica_ids().filter(|id| self.links.is_up(*id)).count();
        let patience = if is_up < witnesses { DIAL_TIME_MAX } else { ANSWER_TIME_MAX };
        let waited = timeout(patience, views.wait_for(caught_up)).await.is_ok();
        ensure!(waited, "too few replicas are up, and have caught up; see \"pgbft status\"");
        Ok(self.reached().await)
    }

    /// What f+1 replicas have sealed, if it leaves nothing out from `first` on.
    fn sealed(&self, pages: &Pages, first: Position) -> Option<(Vouched<Seal>, Vec<Link>)> {
        let in_place = pages.iter().filter(|(_, (_, seal))| seal.value.first <= first);
        let seals = in_place.map(|(replica, (_, seal))| (*replica, seal.clone())).collect();
        let seal = Vouched::among(&self.cluster(), &seals)?;
        let links = pages.get(seal.signatures.keys().next()?)?.0.clone();
        Some((seal, links))
    }

    /// Those that lack `first` may well answer soonest, so it waits while f+1 could still have it.
    pub(super) async fn pages(&self, first: Position, count: u64) -> (Pages, String) {
        let (mut pages, cluster) = (Pages::new(), self.cluster());
        let known = self.links.vouched_position(cluster.liars_max());
        let take = |replica, reply, waiting: usize| {
            if let Reply::Links(links, seal) = reply
                && is_page(&links, &seal.value, first)
                // One that is behind and one that lies could together sign for an early end.
                && (!links.is_empty() || seal.value.first > known)
            {
                pages.insert(replica, (links, seal));
            }
            let have = pages.values().filter(|(_, seal)| seal.value.first <= first).count();
            let is_decided = || {
                have + waiting < cluster.witnesses()
                    || shared_links(&pages, first, cluster.witnesses()) > 0
            };
            self.sealed(&pages, first).is_some()
                || (pages.len() >= cluster.quorum() && is_decided())
        };
        let excuse = poll(self.links, &Request::Links { first, count }, take).await;
        (pages, excuse)
    }

    /// The next links that f+1 replicas have, from `first` or as soon after as they are kept: the seal
    /// says from where. There are none at the end of the history.
    pub async fn page(&self, mut first: Position) -> Result<(Vouched<Seal>, Vec<Link>)> {
        let (mut count, mut skips, cluster) = (SEAL_LINKS_MAX, 0, self.cluster());
        let witnesses = cluster.witnesses();
        for _ in 0..4 * cluster.replicas.len() {
            let (pages, excuse) = self.pages(first, count).await;
            if let Some(page) = self.sealed(&pages, first) {
                return Ok(page);
            }
            ensure!(pages.len() >= witnesses, "too few replicas serve the history: {excuse:?}");
            // They have trimmed, or reached, different positions. Ask for what enough of them have.
            let shared = shared_links(&pages, first, witnesses);
            let mut starts = Vec::from_iter(pages.values().map(|(_, seal)| seal.value.first));
            starts.sort_unstable();
            // A liar could name the very next position each time, so ever more of them are passed over.
            let rank = (witnesses - 1 + skips / 2).min(starts.len() - 1);
            let is_behind =
                pages.values().any(|(it, seal)| it.is_empty() && seal.value.first <= first);
            match starts[rank..].iter().find(|start| **start > first) {
                _ if shared > 0 => count = shared,
                Some(later) if !is_behind || starts[witnesses - 1] > first => {
                    first = *later;
                    skips += 1;
                }
                _ => sleep(RETRY_PAUSE).await,
            }
        }
        bail!("too few replicas agree on the history from position {first}")
    }

    /// The last position that a correct replica has freed, or never had.
    pub(super) async fn freed(&self) -> Position {
        let mut starts = Vec::new();
        let take = |_, reply, _| {
            if let Reply::Links(_, seal) = reply {
                starts.push(seal.value.first);
            }
            false
        };
        poll(self.links, &Request::Links { first: Position(1), count: 1 }, take).await;
        starts.sort_unstable_by(|a, b| b.cmp(a));
        let start = starts.get(self.cluster().liars_max()).copied().unwrap_or_default();
        Position(start.0.saturating_sub(1))
    }

    /// The transactions and blobs that `link` names.
    pub async fn entry(&self, link: Link) -> Result<Entry> {
        let batch = if link.committed.is_empty() { None } else { self.batch(&link).await };
        let transactions = batch.map(|batch| committed_in(&batch, &link)).unwrap_or_default();
        let gone = || format!("no replica has all of position {} any more", link.position());
        (transactions.len() == link.committed.len()).then_some(()).with_context(gone)?;
        let mut blobs = Vec::new();
        for blob in stored_blobs(&transactions) {
            let content = self.blob(&link, &blob).await?.with_context(gone)?;
            blobs.push((blob, content));
        }
        Ok(Entry { link, transactions, blobs })
    }

    fn sources(&self, link: &Link) -> Vec<ReplicaId> {
        let voters = link.certificate.votes.iter().map(|vote| vote.value.replica);
        voters.chain(self.cluster().replica_ids()).collect()
    }

    pub(super) async fn batch(&self, link: &Link) -> Option<Arc<Batch>> {
        let (position, digest) = (link.position(), link.certificate.header.digest());
        for source in self.sources(link) {
            if let Some(batch) = fetch::batch_from(self.links, source, position, digest).await {
                return Some(batch);
            }
        }
        None
    }

    pub(super) async fn blob(&self, link: &Link, blob: &Blob) -> Result<Option<Spool>> {
        let Blob::Stored { digest, bytes } = *blob else { return Ok(None) };
        for source in self.sources(link) {
            let directory = self.spool_directory.clone();
            if let Some(content) =
                fetch::download(self.links, source, (digest, bytes), directory).await?
                && Blobs::name(content.clone()).await? == *blob
            {
                return Ok(Some(content));
            }
        }
        Ok(None)
    }

    /// `table` is written as in SQL, with its schema. `None` if there is no such table.
    pub async fn layout(&self, database: &str, table: &str) -> Result<Option<Layout>> {
        let request = Request::Layout { database: database.into(), table: table.into() };
        let (mut heard, mut agreed) = (Vec::new(), None);
        let take = |_, reply, _| {
            if let Reply::Layout(layout) = reply {
                let support = heard.iter().filter(|other| **other == layout).count() + 1;
                agreed = (support >= self.cluster().witnesses()).then(|| layout.clone());
                heard.push(layout);
            }
            agreed.is_some()
        };
        let excuse = poll(self.links, &request, take).await;
        agreed.with_context(|| format!("too few replicas describe {table:?}: {excuse:?}"))
    }
}

/// Gives `enough` each replica's reply, and how many are still to come, until it says so. Returns
/// the last excuse.
pub(super) async fn poll(
    links: &Links,
    request: &Request,
    mut enough: impl FnMut(ReplicaId, Reply, usize) -> bool,
) -> String {
    let (mut call, mut excuse) = (links.call(), String::from("they took too long"));
    let mut waiting: Vec<_> = links.endpoint().cluster().replica_ids().collect();
    waiting.iter().for_each(|replica| call.post(*replica, request));
    let listen = async {
        while !waiting.is_empty() {
            let (replica, reply) = call.next().await;
            if waiting.extract_if(.., |it| *it == replica).count() == 0 {
                continue;
            }
            match reply {
                Reply::Unavailable(reason) => excuse = reason,
                reply => {
                    if enough(replica, reply, waiting.len()) {
                        break;
                    }
                }
            }
        }
    };
    let _ = timeout(ANSWER_TIME_MAX, listen).await;
    excuse
}

/// Whether `links` are those that `seal` names, in a row, and none is before `first`.
fn is_page(links: &[Link], seal: &Seal, first: Position) -> bool {
    let in_place = |(link, n): (&Link, u64)| link.position() == seal.first.plus(n);
    links.iter().map(Link::digest).eq(seal.links.iter().copied())
        && links.iter().zip(0..).all(in_place)
        && (links.is_empty() || seal.first >= first)
}

/// How many links from `first` on are the same in `witnesses` of the pages.
fn shared_links(pages: &Pages, first: Position, witnesses: usize) -> u64 {
    let seals = || pages.values().map(|(_, seal)| &seal.value).filter(|seal| seal.first == first);
    let shared_with_enough = |one: &Seal| {
        let common =
            |other: &Seal| one.links.iter().zip(&other.links).take_while(|(a, b)| a == b).count();
        let mut lengths: Vec<_> = seals().map(common).collect();
        lengths.sort_unstable_by(|a, b| b.cmp(a));
        lengths.get(witnesses - 1).copied()
    };
    seals().filter_map(shared_with_enough).max().unwrap_or(0) as u64
}
