//! Copies the parts of the history that this replica lacks.
//!
//! A repair skips part of the log, and a disk can lose or damage a file. The history can be read
//! only where f+1 replicas have it, so each gap must be filled before the next replica gets one.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use anyhow::Result;
use pgbft_protocol::{Head, Link, Position, SEAL_LINKS_MAX};
use tokio::time::sleep;

use super::{Historian, committed_in, stored_blobs};
use crate::{
    agent::Agent,
    store::{Batches, Blobs, blocking},
};

const PAUSE_MIN: Duration = Duration::from_secs(1);
const PAUSE_MAX: Duration = Duration::from_secs(600);

/// On whose word a link is taken. No digest covers an abort, so a link does not check itself, as the
/// batch and the blobs that it names do.
#[derive(Clone, Copy)]
pub enum Word {
    /// That of f+1 other replicas.
    Witnesses,
    /// That of the only other replica, which the operator trusts.
    Peer,
    Nobody,
}

/// Runs of positions, in their order.
#[derive(Debug, Default)]
pub struct Gaps(Vec<RangeInclusive<u64>>);

impl Gaps {
    fn add(&mut self, run: RangeInclusive<u64>) {
        match self.0.last_mut() {
            Some(last) if last.end() + 1 == *run.start() => *last = *last.start()..=*run.end(),
            _ => self.0.push(run),
        }
    }

    /// Forgets all up to `position`, and returns the last position that it forgot.
    pub fn forget_through(&mut self, position: Position) -> Position {
        let begun = self.0.iter().rfind(|run| *run.start() <= position.0);
        let last = begun.map_or(0, |run| position.0.min(*run.end()));
        self.0.retain_mut(|run| {
            *run = position.plus(1).0.max(*run.start())..=*run.end();
            !RangeInclusive::is_empty(run)
        });
        Position(last)
    }

    /// From the first position that is missing to the last.
    pub fn span(&self) -> Option<RangeInclusive<u64>> {
        Some(*self.0.first()?.start()..=*self.0.last()?.end())
    }
}

pub struct Filler<'a> {
    pub historian: Historian<'a>,
    pub batches: &'a Arc<Batches>,
    pub blobs: &'a Blobs,
    pub word: Word,
}

impl Filler<'_> {
    /// Stores the link of each of the `positions`, and what it names. Returns those that it could
    /// not get, and the last of the missing ones that the others have freed.
    pub async fn fill(&self, positions: RangeInclusive<u64>) -> Result<(Gaps, Position)> {
        let (mut next, last) = positions.into_inner();
        let (mut gaps, mut reached) = (Gaps::default(), (next == 1).then(Head::default));
        while next <= last {
            let mut links = self.batches.links(next..=last, SEAL_LINKS_MAX).await?;
            let own = links.first().map_or(last + 1, |link| link.position().0);
            if own > next {
                let mut copied = self.fetch(Position(next), own - next, reached).await;
                copied.retain(|link| link.position().0 < own);
                let start = copied.first().map_or(own, |link| link.position().0);
                if start > next {
                    gaps.add(next..=start - 1);
                }
                if !copied.is_empty() {
                    copied.iter().for_each(|link| self.batches.note_link(link.clone()));
                    links = copied;
                }
            }
            for link in &links {
                if !link.committed.is_empty() && !self.copy_content(link).await? {
                    gaps.add(link.position().0..=link.position().0);
                }
            }
            let Some(end) = links.last() else { break };
            next = end.position().0 + 1;
            reached = Some(end.certificate.head());
        }
        let batches = self.batches.clone();
        blocking(move || batches.sync()).await?;
        let freed = match self.word {
            Word::Witnesses if gaps.span().is_some() => self.historian.freed().await,
            _ => Position(0),
        };
        let freed = gaps.forget_through(freed);
        Ok((gaps, freed))
    }

    /// Links in a row, from `first` or as soon after as they are to be had.
    async fn fetch(&self, first: Position, count: u64, mut parent: Option<Head>) -> Vec<Link> {
        match self.word {
            Word::Witnesses => self.historian.page(first).await.map(|it| it.1).unwrap_or_default(),
            Word::Peer => {
                let (pages, _) = self.historian.pages(first, SEAL_LINKS_MAX.min(count)).await;
                let links = pages.into_values().flat_map(|(links, _)| links);
                let follows = |link: &Link| {
                    parent.replace(link.certificate.head()) == Some(link.certificate.header.parent)
                };
                links.take_while(follows).collect()
            }
            Word::Nobody => Vec::new(),
        }
    }

    /// Returns whether all that `link` names is here now.
    async fn copy_content(&self, link: &Link) -> Result<bool> {
        let (position, digest) = (link.position(), link.certificate.header.digest());
        let batch = match self.batches.get(position, digest).await? {
            Some(own) => Arc::new(own),
            None => {
                let Some(batch) = self.historian.batch(link).await else { return Ok(false) };
                self.batches.put(batch.clone(), false).await?;
                batch
            }
        };
        for blob in stored_blobs(&committed_in(&batch, link)) {
            if !self.blobs.has(&blob).await {
                let Some(content) = self.historian.blob(link, &blob).await? else {
                    return Ok(false);
                };
                self.blobs.put(content).await?;
            }
        }
        Ok(true)
    }
}

/// Checks the history that a running agent started with, and returns once that has no gap.
pub async fn keep_whole(agent: &Agent) {
    let _ = agent.standing.subscribe().wait_for(|standing| !standing.catching_up).await;
    let (word, remedy) = match agent.cluster().only_detects() {
        true => (Word::Nobody, "run \"pgbft repair\" for this replica"),
        false => (Word::Witnesses, "it is copied as soon as enough other replicas serve it"),
    };
    let historian = Historian::new(&agent.peers, &agent.directory);
    let filler = Filler { historian, batches: &agent.batches, blobs: &agent.blobs, word };
    let (mut first, mut last, mut pause) = (1, agent.position().0, PAUSE_MIN);
    loop {
        first = agent.history_horizon().plus(1).0.max(first);
        match filler.fill(first..=last).await.map(|(gaps, _)| gaps.span()) {
            Ok(None) => return,
            Ok(Some(span)) => {
                (first, last) = span.into_inner();
                tracing::warn!(first, last, "part of the history is missing here; {remedy}");
            }
            Err(error) => tracing::warn!("cannot check the history: {error:#}"),
        }
        sleep(pause).await;
        pause = PAUSE_MAX.min(2 * pause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_position_that_is_both_missing_and_freed_is_given_up() {
        for (freed, given_up, left) in
            [(2, 0, Some(3..=9)), (4, 4, Some(5..=9)), (7, 5, Some(9..=9)), (20, 9, None)]
        {
            let mut gaps = Gaps::default();
            [3..=4, 5..=5, 9..=9].into_iter().for_each(|run| gaps.add(run));
            assert_eq!(gaps.forget_through(Position(freed)), Position(given_up));
            assert_eq!(gaps.span(), left);
        }
    }
}
