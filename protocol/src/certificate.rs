//! Votes on a batch, and what follows from them.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Cluster, Digest, Head, Header, ReplicaId, Signable, Signed};

/// Keeps the largest certificate within one log entry.
pub const TABLE_NAME_BYTES_MAX: usize = 128;

/// What one replica found when it replayed one transaction.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Verdict {
    Matched,
    /// `result` digests what it got instead; `table` is the first whose rows differ.
    Differs {
        result: Digest,
        table: Option<String>,
    },
    /// It waited for a lock of another transaction of the batch.
    Collided,
    /// It could not or would not run it, which says nothing about data.
    Unable,
    /// It matched when run after those before it that have this verdict, whose writes it could see.
    /// That vouches for it only if exactly those with this verdict commit.
    MatchedInTurn,
}

/// A promise too: the voter has stored the batch durably.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    pub replica: ReplicaId,
    pub batch: Digest,
    pub verdicts: Vec<Verdict>,
}

impl Vote {
    /// The entries that it matched in turn.
    pub fn chain(&self) -> Vec<usize> {
        let verdicts = self.verdicts.iter().enumerate();
        verdicts
            .filter(|(_, verdict)| **verdict == Verdict::MatchedInTurn)
            .map(|(at, _)| at)
            .collect()
    }
}

impl Signable for Vote {
    const KIND: &'static str = "vote";
}

impl Signed<Vote> {
    /// Whether this is a member's vote on the batch with digest `batch` and `entries` entries.
    pub fn counts(&self, cluster: &Cluster, batch: Digest, entries: usize) -> bool {
        let vote = &self.value;
        let short = |verdict: &Verdict| match verdict {
            Verdict::Differs { table: Some(table), .. } => table.len() <= TABLE_NAME_BYTES_MAX,
            _ => true,
        };
        vote.batch == batch
            && vote.verdicts.len() == entries
            && vote.verdicts.iter().all(short)
            && cluster.is_signer(vote.replica, self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Decision {
    Commit,
    Reject,
    /// It stays undecided, for a later batch.
    Defer,
}

/// The coordinator signs it, so that nobody else can turn its commits into rejections.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificate {
    pub header: Header,
    pub votes: Vec<Signed<Vote>>,
    pub decisions: Vec<Decision>,
}

impl Signable for Certificate {
    const KIND: &'static str = "certificate";
}

/// Why a record did not commit, and never will.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Failure {
    /// Another commit changed what it read.
    Overtaken,
    /// The followers agree that the coordinator's result is wrong.
    Outvoted,
    /// Correct replicas got different results from the same data.
    Nondeterministic { table: Option<String> },
    /// Too few replicas could confirm it. `table` is one on which f+1 replicas differed.
    Unconfirmed { table: Option<String> },
    /// Its proxy withdrew it, or its ticket lapsed.
    Lapsed,
}

/// The votes on one entry of a batch.
pub struct Tally<'a> {
    cluster: &'a Cluster,
    verdicts: Vec<(ReplicaId, &'a Verdict)>,
}

impl<'a> Tally<'a> {
    /// `votes` come from distinct replicas.
    pub fn new(cluster: &'a Cluster, votes: &'a [Signed<Vote>], entry: usize) -> Self {
        let verdict = |vote: &'a Signed<Vote>| {
            vote.value.verdicts.get(entry).map(|verdict| (vote.value.replica, verdict))
        };
        Self { cluster, verdicts: votes.iter().filter_map(verdict).collect() }
    }

    fn count(&self, wanted: &Verdict) -> usize {
        self.verdicts.iter().filter(|(_, verdict)| *verdict == wanted).count()
    }

    fn matches(&self) -> usize {
        self.count(&Verdict::Matched) + self.count(&Verdict::MatchedInTurn)
    }

    pub fn is_confirmed(&self) -> bool {
        self.matches() >= self.cluster.quorum()
    }

    /// Whether no further vote could confirm it.
    pub fn is_hopeless(&self) -> bool {
        self.verdicts.len() - self.matches() > self.cluster.faults()
    }

    pub fn has_collided(&self) -> bool {
        self.count(&Verdict::Collided) > 0
    }

    /// The replicas that got another result than the coordinator's.
    pub fn dissenters(&self) -> impl Iterator<Item = ReplicaId> {
        let differs = |verdict: &Verdict| matches!(verdict, Verdict::Differs { .. });
        self.verdicts.iter().filter(move |(_, verdict)| differs(verdict)).map(|(id, _)| *id)
    }

    /// Whether the coordinator's side and the dissenters' each have a correct replica, or may have.
    pub fn is_split(&self) -> bool {
        self.dissenters().count().min(self.matches()) > self.cluster.faults()
    }

    pub fn failure(&self, on_parent: bool) -> Failure {
        let mut results = BTreeMap::<Digest, usize>::new();
        let mut tables = BTreeMap::<&String, usize>::new();
        for (_, verdict) in &self.verdicts {
            if let Verdict::Differs { result, table } = verdict {
                *results.entry(*result).or_default() += 1;
                if let Some(table) = table {
                    *tables.entry(table).or_default() += 1;
                }
            }
        }
        let witnesses = self.cluster.witnesses();
        let table = tables.into_iter().find(|(_, n)| *n >= witnesses).map(|(name, _)| name.clone());
        let agreeing = results.values().copied().max().unwrap_or(0);
        // Faulty replicas account for at most f results, so two of f+2 come from correct ones.
        // The coordinator's own result counts only if it ran on the state that followers did.
        let matched_on_parent = on_parent || self.count(&Verdict::Matched) > 1;
        if results.len() + usize::from(matched_on_parent) > witnesses {
            Failure::Nondeterministic { table }
        } else if on_parent && agreeing >= self.cluster.quorum() {
            Failure::Outvoted
        } else if !on_parent && agreeing > self.cluster.faults() {
            Failure::Overtaken
        } else {
            Failure::Unconfirmed { table }
        }
    }
}

impl Certificate {
    /// The end of the history, once this is part of it.
    pub fn head(&self) -> Head {
        let digest = Digest::of("head", &(&self.header, &self.decisions));
        Head { position: self.header.position(), digest }
    }

    /// Whether every vote is genuine, and n−f replicas matched each transaction that it commits.
    pub fn is_sound(&self, cluster: &Cluster) -> bool {
        let (batch, entries) = (self.header.digest(), self.header.entries.len());
        let voters: BTreeSet<_> = self.votes.iter().map(|vote| vote.value.replica).collect();
        self.header.is_well_formed()
            && self.decisions.len() == entries
            && voters.len() == self.votes.len()
            && self.votes.iter().all(|vote| vote.counts(cluster, batch, entries))
            && self.is_backed(cluster)
    }

    /// The same n−f replicas must have matched all of the set. Only a replica that held two
    /// transactions open at once has shown that they do not conflict.
    fn is_backed(&self, cluster: &Cluster) -> bool {
        let commits: Vec<usize> = self.commits().collect();
        commits.is_empty() || backers(&self.votes, &commits) >= cluster.quorum()
    }

    /// Whether its commits are sound only all together.
    pub fn is_indivisible(&self, cluster: &Cluster) -> bool {
        let each_alone = |vote: &&Signed<Vote>| {
            self.commits().all(|entry| vote.value.verdicts.get(entry) == Some(&Verdict::Matched))
        };
        self.votes.iter().filter(each_alone).count() < cluster.quorum()
    }

    /// Whether `verdicts` contradict the result of `entry`, and on the state that it committed on.
    pub fn is_contradicted(&self, cluster: &Cluster, verdicts: &[Verdict], entry: usize) -> bool {
        let kept = |(verdict, decision): (&Verdict, &Decision)| {
            matches!(verdict, Verdict::Matched | Verdict::MatchedInTurn)
                == (*decision == Decision::Commit)
        };
        matches!(verdicts.get(entry), Some(Verdict::Differs { .. }))
            && (verdicts.iter().zip(&self.decisions).take(entry).all(kept)
                || !self.is_indivisible(cluster))
    }

    /// The indexes of the entries that commit, in batch order.
    pub fn commits(&self) -> impl Iterator<Item = usize> {
        let decisions = self.decisions.iter().enumerate();
        decisions.filter(|(_, decision)| **decision == Decision::Commit).map(|(index, _)| index)
    }

    /// The rejected entries on which no side was outvoted, by index.
    pub fn splits<'a>(&'a self, cluster: &'a Cluster) -> impl Iterator<Item = (usize, Tally<'a>)> {
        let rejected = self.decisions.iter().enumerate().filter(|(_, it)| **it == Decision::Reject);
        let tallies = rejected.map(|(index, _)| (index, Tally::new(cluster, &self.votes, index)));
        tallies.filter(|(_, tally)| tally.is_split())
    }

    /// Commits as much as `votes` allow. An entry that fails only for its company is deferred.
    pub fn decide(cluster: &Cluster, header: Header, votes: Vec<Signed<Vote>>) -> Self {
        let entries = header.entries.len();
        let chains = votes.iter().map(|vote| vote.value.chain()).filter(|chain| !chain.is_empty());
        let chain = [Vec::from_iter(0..entries)]
            .into_iter()
            .chain(chains)
            .find(|chain| backers(&votes, chain) >= cluster.quorum());
        let mut commits = chain.clone().unwrap_or_default();
        let mut decide = |entry: usize| {
            if chain.as_ref().is_some_and(|chain| chain.contains(&entry)) {
                return Decision::Commit;
            }
            let tally = Tally::new(cluster, &votes, entry);
            commits.push(entry);
            if backers(&votes, &commits) >= cluster.quorum() {
                return Decision::Commit;
            }
            commits.pop();
            if entries > 1 && (tally.is_confirmed() || tally.has_collided()) {
                Decision::Defer
            } else {
                Decision::Reject
            }
        };
        let decisions = (0..entries).map(&mut decide).collect();
        Self { header, votes, decisions }
    }
}

/// How many of `votes` matched every one of `entries`, which are distinct and in order.
pub fn backers(votes: &[Signed<Vote>], entries: &[usize]) -> usize {
    let backs = |vote: &Vote| {
        entries.iter().all(|entry| vote.verdicts.get(*entry) == Some(&Verdict::Matched))
            || vote.chain() == entries
    };
    votes.iter().filter(|vote| backs(&vote.value)).count()
}
