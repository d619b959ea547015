//! Where two replicas differ on a table, finds which of them holds what the history adds up to.
//!
//! A table's rows are all in the history, from when it was last created, emptied or reshaped. Both
//! that sum and a replica's rows are taken as a hash of a multiset, so neither is held in memory.

use std::{collections::BTreeMap, io, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use commonware_cryptography::lthash::LtHash;
use parking_lot::Mutex;
use pgbft_frames::SpoolWriter;
use pgbft_protocol::{
    Decision, Head, History, Link, Outcome, Part, SEAL_LINKS_MAX, Summary, encode,
};
use pgbft_sql::Dialect;

use super::{Entry, Historian};
use crate::{
    store::{Batches, blocking},
    survey::{Inquiry, lines},
    write_set::changes,
};

/// `None` until the history has shown a table whole.
type Sums = BTreeMap<Part, Option<LtHash>>;

/// What a replica that is being repaired knows by itself. The other's history must bear it out.
pub struct Memory {
    pub head: Head,
    pub batches: Arc<Batches>,
    /// The links that only the other had, each after its length. There can be too many for memory.
    lacked: Mutex<SpoolWriter>,
}

impl Memory {
    pub fn new(head: Head, batches: Arc<Batches>, spool_directory: Arc<Path>) -> Self {
        Self { head, batches, lacked: Mutex::new(SpoolWriter::new(spool_directory)) }
    }

    /// Stores the links that it lacked, which are good once the arbitration has succeeded. It blocks.
    pub fn store_lacked(self) -> io::Result<()> {
        let mut lacked = self.lacked.into_inner().finish()?;
        let mut stored = 0_u64;
        while let Some(length) = lacked.next(size_of::<u32>())? {
            let link = lacked.next(borsh::from_slice::<u32>(&length)? as usize)?;
            self.batches.note_link(borsh::from_slice(&link.unwrap_or_default())?);
            stored += 1;
            if stored.is_multiple_of(SEAL_LINKS_MAX) {
                self.batches.sync()?;
            }
        }
        self.batches.sync()
    }
}

/// Settles each table on which there is no agreement, if some replica has it as the history does.
pub async fn arbitrate(inquiry: &mut Inquiry, own: Option<&Memory>) -> Result<()> {
    let open = |part: &Part| {
        matches!(part, Part::Rows { .. }) && inquiry.vouched(part, |it| it.essence).is_none()
    };
    let sums: Sums = inquiry.parts().into_iter().filter(open).map(|part| (part, None)).collect();
    let Some(history) = inquiry.inventories.values().next().map(|it| it.history.clone()) else {
        return Ok(());
    };
    if sums.is_empty() && own.is_none() {
        return Ok(());
    }
    for (part, sum) in add_up(inquiry, &history, own, sums).await? {
        let Some(sum) = sum else { continue };
        let claims = inquiry.inventories.values().filter_map(|it| it.parts.get(&part));
        let claims: Vec<Summary> = claims.copied().collect();
        // The history does not say that a table was dropped.
        if claims.len() < inquiry.inventories.len() {
            continue;
        }
        for summary in claims {
            let Ok(rows) = inquiry.fetch(&part, &summary, |_| {}).await else { continue };
            let hashed = blocking(move || {
                let mut hash = LtHash::new();
                for row in lines::split(rows) {
                    hash.add(&lines::unescape(&row?).collect::<Vec<_>>());
                }
                Ok(hash.checksum())
            });
            if hashed.await? == sum.checksum() {
                inquiry.settled.insert(part.clone(), summary);
            }
        }
    }
    Ok(())
}

async fn add_up(
    inquiry: &Inquiry,
    history: &History,
    own: Option<&Memory>,
    mut sums: Sums,
) -> Result<Sums> {
    let (head, mut remembered) = (history.head(), 0);
    let historian = Historian::new(&inquiry.links, &inquiry.spool_directory);
    let (mut reached, mut last_commit) = (Head::default(), None::<Link>);
    while reached.position < head.position {
        let first = reached.position.plus(1);
        let count = SEAL_LINKS_MAX.min(head.position.0 - reached.position.0);
        // One that has been repaired lacks some, so either may supply a link. But they must not differ.
        let pages = historian.pages(first, count).await.0.into_values();
        let mut pages: Vec<_> = pages.map(|(links, _)| links).collect();
        let mut held = Vec::new();
        if let Some(own) = own {
            let links = own.batches.links(first.0..=head.position.0, count).await?;
            held.extend(links.iter().map(Link::position));
            pages.push(links);
        }
        pages.retain(|it| it.first().is_some_and(|it| it.position() == first));
        let longest = pages.iter().max_by_key(|links| links.len());
        let longest = longest.with_context(|| format!("neither replica has position {first}"))?;
        ensure!(pages.iter().all(|links| longest.starts_with(links)), "they differ after {first}");
        for (index, link) in longest.iter().enumerate().take(count as usize) {
            ensure!(link.certificate.header.parent == reached, "it breaks at {}", link.position());
            reached = link.certificate.head();
            let parts_ways =
                |own: &Memory| own.head.position == reached.position && own.head != reached;
            ensure!(!own.is_some_and(parts_ways), "they differ at {}", reached.position);
            // No vote covers an abort, so it takes the word of both.
            let whole =
                link.committed.iter().map(|at| usize::from(*at)).eq(link.certificate.commits());
            let shared = pages.iter().filter(|links| index < links.len()).count() > 1;
            ensure!(whole || shared, "one replica alone tells of an abort at {}", reached.position);
            remembered += commits_remembered(history, link)?;
            if let Some(own) = own.filter(|_| !held.contains(&link.position())) {
                own.lacked.lock().write(&encode(&encode(link)))?;
            }
            if !link.committed.is_empty() {
                last_commit = Some(link.clone());
                let entry = historian.entry(link.clone()).await?;
                sums = blocking(move || add(&mut sums, &entry).map(|()| sums)).await?;
            }
        }
    }
    // Unless both replicas know the head, their votes on its last commit must vouch for the chain.
    let vouched = inquiry.inventories.len() >= inquiry.cluster.witnesses()
        || own.is_some_and(|own| own.head == head)
        || last_commit.is_none_or(|link| link.certificate.is_sound(&inquiry.cluster));
    ensure!(reached == head && vouched, "it is not the history that both replicas signed");
    ensure!(remembered == history.commits_remembered(), "it claims commits that were not signed");
    Ok(sums)
}

/// How many of the commits of `link` are in `history`, which must leave none of its tickets open.
fn commits_remembered(history: &History, link: &Link) -> Result<usize> {
    let (certificate, position, mut count) = (&link.certificate, link.position(), 0);
    let entries = certificate.header.entries.iter().zip(&certificate.decisions);
    for (index, (entry, decision)) in entries.enumerate() {
        let committed = link.committed.iter().any(|at| usize::from(*at) == index);
        match history.outcome(&entry.ticket) {
            Some(Outcome::Forgotten) => {}
            Some(Outcome::Committed(at)) if committed && at == position => count += 1,
            outcome => ensure!(
                !committed && (outcome.is_some() || *decision != Decision::Reject),
                "it forgets an outcome of position {position}"
            ),
        }
    }
    Ok(count)
}

fn add(sums: &mut Sums, entry: &Entry) -> io::Result<()> {
    for (transaction, write_set) in entry.commits() {
        let command = transaction.record.value.ordered();
        let command =
            command.and_then(|it| pgbft_sql::database_command(&it.sql, Dialect::default()));
        // Another database may come to have its name.
        if let Some(name) = command.and_then(|command| command.exclusive) {
            let within = |part: &Part| part.database().is_some_and(|it| it.as_bytes() == name);
            sums.iter_mut().filter(|(part, _)| within(part)).for_each(|(_, sum)| *sum = None);
        }
        for kind in [b'T', b'R'] {
            for change in changes(write_set.clone()) {
                let change = change?;
                let part =
                    Part::Rows { database: transaction.database().into(), table: change.table };
                match sums.get_mut(&part).filter(|_| change.kind == kind) {
                    Some(sum) if kind == b'T' => *sum = Some(LtHash::new()),
                    Some(Some(sum)) => {
                        (0..change.count).for_each(|_| sum.add(&change.image));
                        (change.count..0).for_each(|_| sum.subtract(&change.image));
                    }
                    _ => {}
                }
            }
        }
    }
    Ok(())
}
