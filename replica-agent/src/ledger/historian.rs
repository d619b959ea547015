//! Reads the history from a running cluster. Nothing is believed but by a seal or a digest.

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use pgbft_frames::Spool;
use pgbft_protocol::{
    Batch, Blob, Cluster, Layout, Link, Position, ReplicaId, Reply, Request, SEAL_LINKS_MAX, Seal,
    Vouched,
};
use pgbft_transport::Links;
use tokio::time::timeout;

use super::{Entry, committed_in, stored_blobs};
use crate::{fetch, store::Blobs};

const ANSWER_TIME_MAX: Duration = Duration::from_secs(20);

/// Its links have a replica's key, or that of a proxy that is granted the superuser.
pub struct Historian<'a> {
    links: &'a Links,
    cluster: Arc<Cluster>,
    spool_directory: Arc<Path>,
}

/// What each replica sent for one page, under a seal that is its own.
pub(super) type Pages = BTreeMap<ReplicaId, (Vec<Link>, pgbft_protocol::Signed<Seal>)>;

impl<'a> Historian<'a> {
    pub fn new(links: &'a Links, spool_directory: &Path) -> Self {
        Self { links, cluster: links.endpoint().cluster(), spool_directory: spool_directory.into() }
    }

    /// Gives `take` each replica's reply until it has `enough`. Returns the last excuse.
    async fn poll(
        &self,
        request: &Request,
        mut enough: impl FnMut(ReplicaId, Reply) -> bool,
    ) -> String {
        let (mut call, mut excuse) = (self.links.call(), String::from("they took too long"));
        let mut waiting: Vec<_> = self.cluster.replica_ids().collect();
        waiting.iter().for_each(|replica| call.post(*replica, request));
        let listen = async {
            while !waiting.is_empty() {
                let (replica, reply) = call.next().await;
                if waiting.extract_if(.., |it| *it == replica).count() == 0 {
                    continue;
                }
                match reply {
                    Reply::Unavailable(reason) => excuse = reason,
                    reply => waiting.truncate(if enough(replica, reply) { 0 } else { usize::MAX }),
                }
            }
        };
        let _ = timeout(ANSWER_TIME_MAX, listen).await;
        excuse
    }

    /// A position that includes every commit of which a client has been told.
    pub async fn reached(&self) -> Position {
        let mut reports = 0;
        let count = |_, _| {
            reports += 1;
            reports >= self.cluster.quorum()
        };
        self.poll(&Request::Report, count).await;
        self.links.vouched_position(0)
    }

    fn sealed(&self, pages: &Pages) -> Option<(Vouched<Seal>, Vec<Link>)> {
        let seals = pages.iter().map(|(replica, (_, seal))| (*replica, seal.clone())).collect();
        let seal = Vouched::among(&self.cluster, &seals)?;
        let links = pages.get(seal.signatures.keys().next()?)?.0.clone();
        Some((seal, links))
    }

    pub(super) async fn pages(&self, first: Position, count: u64) -> (Pages, String) {
        let (mut pages, known) =
            (Pages::new(), self.links.vouched_position(self.cluster.liars_max()));
        let take = |replica, reply| {
            if let Reply::Links(links, seal) = reply
                && links.iter().map(Link::digest).eq(seal.value.links.iter().copied())
                // One that is behind and one that lies could together sign for an early end.
                && (!links.is_empty() || seal.value.first > known)
            {
                pages.insert(replica, (links, seal));
            }
            self.sealed(&pages).is_some()
        };
        let excuse = self.poll(&Request::Links { first, count }, take).await;
        (pages, excuse)
    }

    /// The next links that f+1 replicas have, from `first` or as soon after as they are kept. There are
    /// none at the end of the history.
    pub async fn page(&self, mut first: Position) -> Result<(Vouched<Seal>, Vec<Link>)> {
        let (mut count, witnesses) = (SEAL_LINKS_MAX, self.cluster.witnesses());
        for _ in 0..2 * self.cluster.replicas.len() {
            let (pages, excuse) = self.pages(first, count).await;
            if let Some(page) = self.sealed(&pages) {
                return Ok(page);
            }
            // They have trimmed, or reached, different positions. Ask for what enough of them have.
            let mut spans: Vec<_> = pages
                .values()
                .map(|(links, seal)| (seal.value.first, links.len() as u64))
                .collect();
            spans.sort_by_key(|(start, length)| (*start, std::cmp::Reverse(*length)));
            match spans.get(witnesses - 1) {
                Some((start, _)) if *start > first => first = *start,
                Some((_, length)) => count = *length,
                None => bail!("too few replicas serve the history: {excuse:?}"),
            }
        }
        bail!("too few replicas agree on the history from position {first}")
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
        voters.chain(self.cluster.replica_ids()).collect()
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
        let take = |_, reply| {
            if let Reply::Layout(layout) = reply {
                let support = heard.iter().filter(|other| **other == layout).count() + 1;
                agreed = (support >= self.cluster.witnesses()).then(|| layout.clone());
                heard.push(layout);
            }
            agreed.is_some()
        };
        let excuse = self.poll(&request, take).await;
        agreed.with_context(|| format!("too few replicas describe {table:?}: {excuse:?}"))
    }
}
