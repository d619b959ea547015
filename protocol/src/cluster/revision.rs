//! The revisions of a cluster file, by which a signature is checked after its key was replaced.
//!
//! A signature does not name its key. So one that matches no known key is a forgery only for
//! someone who knows every revision, and otherwise may be genuine.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::Cluster;
use crate::{Digest, Position, ReplicaId, Request, Signable, Signed, Unproven, Vouched};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Revision {
    pub cluster: Arc<Cluster>,
    /// Where the history stood when it came into force, if that is known. The keys of earlier
    /// revisions signed for nothing after that.
    pub since: Option<Position>,
}

impl Revision {
    pub fn undated(cluster: Arc<Cluster>) -> Self {
        Self { cluster, since: None }
    }

    pub fn number(&self) -> u32 {
        self.cluster.revision
    }

    /// Any member may ask for one. It comes whole, in one chunk, under a name that no blob can have.
    pub fn request(number: u32) -> Request {
        Request::FetchBlob { digest: Digest::default(), offset: number.into() }
    }

    /// The number that a [`request`](Self::request) is for.
    pub fn requested(request: &Request) -> Option<u32> {
        match *request {
            Request::FetchBlob { digest, offset } if digest == Digest::default() => {
                offset.try_into().ok()
            }
            _ => None,
        }
    }

    /// The file that `witnesses` of the `heard` are. A liar among them can make its date later, but
    /// not earlier, so no genuine signature comes to look too late.
    pub fn vouched(heard: &[Self], witnesses: usize) -> Option<Self> {
        heard.iter().find_map(|one| {
            let alike = heard.iter().filter(|other| other.cluster == one.cluster);
            let mut dates: Vec<_> = alike.map(|other| other.since).collect();
            dates.sort_by_key(|since| (since.is_none(), *since));
            Some(Self {
                cluster: one.cluster.clone(),
                since: *dates.get(witnesses.checked_sub(1)?)?,
            })
        })
    }
}

/// Why something is valid under none of the revisions that are known.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error(transparent)]
    Unproven(Unproven),
    #[error(
        "replica {replica} signed it with an unknown key, which is not in {} of the cluster file",
        listed(.known)
    )]
    UnknownKey { replica: ReplicaId, known: Vec<u32> },
    #[error(
        "a signature does not match the keys in {} of the cluster file, and it takes every \
         revision to tell an unknown key from a forgery",
        listed(.known)
    )]
    Unmatched { known: Vec<u32> },
    /// The key of the member that evidence convicts may be unknown.
    #[error("it shows no fault under the keys in {} of the cluster file", listed(.known))]
    NoFault { known: Vec<u32> },
    #[error(
        "it is forged or was changed: a signature does not match any key that the cluster has had"
    )]
    Forged,
    #[error(
        "it is forged: it tells of position {position} with a key that was replaced at {replaced}"
    )]
    Retired { position: Position, replaced: Position },
}

impl Refusal {
    /// Whether another revision could show it to be genuine.
    pub fn is_undecided(&self) -> bool {
        matches!(self, Self::UnknownKey { .. } | Self::Unmatched { .. } | Self::NoFault { .. })
    }
}

fn listed(numbers: &[u32]) -> String {
    let run = |run: &[u32]| match run {
        [first, .., last] => format!("{first} to {last}"),
        one => one.iter().map(u32::to_string).collect(),
    };
    let runs = Vec::from_iter(numbers.chunk_by(|a, b| b - a == 1).map(run)).join(", ");
    format!("revision{} {runs}", if numbers.len() == 1 { "" } else { "s" })
}

/// The revisions that someone knows, each from a source that they trust.
#[derive(Clone, Debug, Default)]
pub struct Keyring {
    /// The newest first.
    revisions: Vec<Revision>,
    in_force: Option<u32>,
}

impl Extend<Revision> for Keyring {
    fn extend<I: IntoIterator<Item = Revision>>(&mut self, revisions: I) {
        self.revisions.extend(revisions);
        self.revisions.sort_by_key(|revision| std::cmp::Reverse(revision.number()));
    }
}

impl FromIterator<Revision> for Keyring {
    fn from_iter<I: IntoIterator<Item = Revision>>(revisions: I) -> Self {
        let mut keyring = Self::default();
        keyring.extend(revisions);
        keyring
    }
}

impl Keyring {
    /// The newest first.
    pub fn clusters(&self) -> impl Iterator<Item = &Cluster> {
        self.revisions.iter().map(|revision| &*revision.cluster)
    }

    /// The running cluster has just said that there is no revision after `number`.
    pub fn note_in_force(&mut self, number: u32) {
        self.in_force = Some(number);
    }

    fn numbers(&self) -> Vec<u32> {
        let mut numbers: Vec<_> = self.revisions.iter().rev().map(Revision::number).collect();
        numbers.dedup();
        numbers
    }

    fn is_complete(&self) -> bool {
        let numbers = self.numbers();
        self.in_force.is_some_and(|last| (0..=last).all(|number| numbers.contains(&number)))
    }

    /// What `check` gives under the newest revision that it passes under, and that revision.
    pub fn check<T>(
        &self,
        check: impl Fn(&Cluster) -> Result<T, Unproven>,
    ) -> Result<(T, &Cluster), Refusal> {
        let mut reasons = Vec::new();
        for cluster in self.clusters() {
            match check(cluster) {
                Ok(value) => return Ok((value, cluster)),
                Err(reason) => reasons.push(reason),
            }
        }
        reasons.retain(|reason| *reason != Unproven::Cluster);
        // Any other reason is given under the right keys.
        let is_of_keys = |reason: &&Unproven| matches!(reason, Unproven::Signature(_));
        Err(match reasons.iter().find(|reason| !is_of_keys(reason)) {
            _ if reasons.is_empty() => Refusal::Unproven(Unproven::Cluster),
            Some(Unproven::Fault) if !self.is_complete() => {
                Refusal::NoFault { known: self.numbers() }
            }
            Some(reason) => Refusal::Unproven(reason.clone()),
            None if self.is_complete() => Refusal::Forged,
            None => Refusal::Unmatched { known: self.numbers() },
        })
    }

    /// The newest revision under which f+1 replicas signed `vouched`, which tells of the history up
    /// to `position`.
    pub fn vouching<T: Signable + Clone + PartialEq>(
        &self,
        vouched: &Vouched<T>,
        position: Position,
    ) -> Result<&Cluster, Refusal> {
        let cluster = match self.check(|cluster| vouched.check(cluster).map(drop)) {
            Ok(((), cluster)) => cluster,
            Err(Refusal::Unmatched { known }) => {
                return Err(match self.stranger_among(vouched) {
                    Some(replica) => Refusal::UnknownKey { replica, known },
                    None => Refusal::Unmatched { known },
                });
            }
            Err(refusal) => return Err(refusal),
        };
        // A key is often replaced because it is in the wrong hands.
        let later = self.revisions.iter().filter(|it| it.number() > cluster.revision);
        let later = later.filter(|it| it.cluster.id == cluster.id);
        match later.filter_map(|it| it.since).min() {
            Some(replaced) if replaced < position => Err(Refusal::Retired { position, replaced }),
            _ => Ok(cluster),
        }
    }

    /// A signer whose key is not known, if another's signature shows the value to be as it was signed.
    fn stranger_among<T: Signable + Clone>(&self, vouched: &Vouched<T>) -> Option<ReplicaId> {
        let is_known = |(replica, signature): &(&ReplicaId, &[u8; 64])| {
            let signed = Signed { value: vouched.value.clone(), signature: **signature };
            self.clusters().any(|cluster| cluster.is_signer(**replica, &signed))
        };
        let (known, unknown): (Vec<_>, Vec<_>) = vouched.signatures.iter().partition(is_known);
        unknown.first().filter(|_| !known.is_empty()).map(|(replica, _)| **replica)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ClusterId, Replica, Seal, SecretKey};

    const ID: ClusterId = ClusterId([7; 32]);

    fn revision(number: u32, seeds: [u8; 4], since: Option<u64>) -> Revision {
        let replica = |seed: u8| Replica {
            public_key: SecretKey::from_seed([seed; 32]).public(),
            address: ([127, 0, 0, 1], 1000 + u16::from(seed)).into(),
            log_address: ([127, 0, 0, 1], 2000 + u16::from(seed)).into(),
        };
        let mut cluster = Cluster::new(ID, seeds.map(replica).into(), Vec::new()).unwrap();
        cluster.revision = number;
        Revision { cluster: cluster.into(), since: since.map(Position) }
    }

    /// The revision under which replicas 2 and 3, with these keys, vouch for `position`.
    fn judge(keyring: &Keyring, seeds: [u8; 2], position: u64) -> Result<u32, Refusal> {
        let value = Seal { first: Position(position), links: Vec::new() };
        let sign = |seed: u8| SecretKey::from_seed([seed; 32]).sign(ID, value.clone()).signature;
        let signatures = (2..).map(ReplicaId).zip(seeds.map(sign)).collect();
        let vouched = Vouched { cluster: ID, value, signatures };
        keyring.vouching(&vouched, Position(position)).map(|cluster| cluster.revision)
    }

    #[test]
    fn a_signature_is_called_forged_only_by_someone_who_knows_every_revision() {
        let mut keyring = Keyring::from_iter([revision(1, [0, 1, 2, 4], Some(10))]);
        keyring.note_in_force(1);
        let (replica, known) = (ReplicaId(3), vec![1]);
        assert_eq!(judge(&keyring, [8, 9], 5), Err(Refusal::Unmatched { known: known.clone() }));
        assert_eq!(judge(&keyring, [2, 3], 5), Err(Refusal::UnknownKey { replica, known }));
        keyring.extend([revision(0, [0, 1, 2, 3], None)]);
        assert_eq!(judge(&keyring, [2, 3], 5), Ok(0));
        assert_eq!(judge(&keyring, [2, 9], 5), Err(Refusal::Forged));
    }

    #[test]
    fn a_replaced_key_counts_only_for_what_came_before_its_replacement() {
        let keyring = Keyring::from_iter([
            revision(0, [0, 1, 2, 3], None),
            revision(1, [5, 1, 2, 3], Some(4)),
            revision(2, [5, 1, 2, 4], Some(10)),
        ]);
        assert_eq!(judge(&keyring, [2, 3], 10), Ok(1));
        let (position, replaced) = (Position(11), Position(10));
        assert_eq!(judge(&keyring, [2, 3], 11), Err(Refusal::Retired { position, replaced }));
        assert_eq!(judge(&keyring, [2, 4], 1), Ok(2));
    }

    #[test]
    fn one_replica_can_neither_invent_a_revision_nor_backdate_it() {
        let genuine = |since| revision(1, [0, 1, 2, 4], since);
        assert_eq!(Revision::vouched(&[revision(1, [8, 9, 2, 4], None), genuine(None)], 2), None);
        for lie in [Some(0), None] {
            let heard = [genuine(lie), genuine(Some(10)), genuine(Some(10))];
            assert_eq!(Revision::vouched(&heard, 2), Some(genuine(Some(10))));
        }
    }
}
