//! What replicas sign about the past, for those who check it with public keys alone.
//!
//! A certificate does not show that the log took it, nor that no abort came first. So replicas
//! vouch afterwards for what they have delivered.

use std::{collections::BTreeMap, sync::Arc};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    Certificate, Cluster, ClusterId, Context, Digest, Head, Position, ReplicaId, Signable, Signed,
    Statement, Transaction,
};

pub const SEAL_LINKS_MAX: u64 = 256;
/// A receipt names a longer transaction only by its digest.
pub const RECEIPT_TRANSACTION_BYTES_MAX: usize = 8 << 20;

/// Why something proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unproven {
    #[error("it is another cluster's")]
    Cluster,
    #[error("it has the signatures of {0} replicas, and needs {1}")]
    Few(usize, usize),
    #[error(
        "the signature of replica {0} does not match; it was changed, or made with another key"
    )]
    Signature(ReplicaId),
    #[error("its transaction is not the one that the replicas signed")]
    Transaction,
    #[error("its testimonies are not of one question at one position, with different answers")]
    Testimonies,
    #[error("it shows no fault under these keys; it was changed, or made with others")]
    Fault,
}

pub(crate) fn check_signers<'a, T: Signable + 'a>(
    cluster: &Cluster,
    mut all: impl Iterator<Item = (ReplicaId, &'a Signed<T>)>,
) -> Result<(), Unproven> {
    let forged = all.find(|(replica, signed)| !cluster.is_signer(*replica, signed));
    forged.map_or(Ok(()), |(replica, _)| Err(Unproven::Signature(replica)))
}

/// A value with the signatures of several replicas, which nobody has checked yet.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vouched<T> {
    pub cluster: ClusterId,
    pub value: T,
    pub signatures: BTreeMap<ReplicaId, [u8; 64]>,
}

impl<T: Signable + Clone + PartialEq> Vouched<T> {
    /// The value that enough of the `heard` replicas have signed.
    pub fn among(cluster: &Cluster, heard: &BTreeMap<ReplicaId, Signed<T>>) -> Option<Self> {
        heard.values().find_map(|one| {
            let backing = heard.iter().filter(|(replica, other)| {
                other.value == one.value && cluster.is_signer(**replica, other)
            });
            let signatures: BTreeMap<_, _> = backing.map(|(id, it)| (*id, it.signature)).collect();
            let enough = signatures.len() >= cluster.witnesses();
            enough.then(|| Self { cluster: cluster.id, value: one.value.clone(), signatures })
        })
    }

    /// The value, if a correct replica is among those that signed it.
    pub fn check(&self, cluster: &Cluster) -> Result<&T, Unproven> {
        let forged = |(replica, signature): &(&ReplicaId, &[u8; 64])| {
            let signed = Signed { value: self.value.clone(), signature: **signature };
            !cluster.is_signer(**replica, &signed)
        };
        if self.cluster != cluster.id {
            Err(Unproven::Cluster)
        } else if let Some((replica, _)) = self.signatures.iter().find(forged) {
            Err(Unproven::Signature(*replica))
        } else if self.signatures.len() < cluster.witnesses() {
            Err(Unproven::Few(self.signatures.len(), cluster.witnesses()))
        } else {
            Ok(&self.value)
        }
    }
}

/// One position of the history.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Link {
    pub certificate: Certificate,
    /// The entries that committed: those that the certificate commits, but for an abort.
    pub committed: Vec<u8>,
}

impl Link {
    pub fn position(&self) -> Position {
        self.certificate.header.position()
    }

    pub fn digest(&self) -> Digest {
        Digest::of("link", self)
    }

    /// The digests of the transactions that committed, in their order.
    pub fn transactions(&self) -> impl Iterator<Item = Digest> {
        let entries = &self.certificate.header.entries;
        self.committed.iter().filter_map(|at| Some(entries.get(usize::from(*at))?.transaction))
    }
}

/// The digests of the links from `first` on.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Seal {
    pub first: Position,
    pub links: Vec<Digest>,
}

impl Signable for Seal {
    const KIND: &'static str = "seal";
}

/// This transaction committed, in the batch that made this head.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Commitment {
    pub head: Head,
    pub transaction: Digest,
}

impl Signable for Commitment {
    const KIND: &'static str = "commitment";
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Receipt {
    pub commitment: Vouched<Commitment>,
    pub transaction: Option<Arc<Transaction>>,
}

impl Receipt {
    pub fn check(&self, cluster: &Cluster) -> Result<Commitment, Unproven> {
        let commitment = *self.commitment.check(cluster)?;
        let named = self.transaction.iter().all(|it| it.digest() == commitment.transaction);
        named.then_some(commitment).ok_or(Unproven::Transaction)
    }
}

/// A replica's answer to a read at one position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Testimony {
    pub question: Digest,
    pub position: Position,
    pub answer: Digest,
}

impl Testimony {
    pub fn question(context: &Context, statement: &Statement) -> Digest {
        Digest::of("question", &(context, statement))
    }
}

impl Signable for Testimony {
    const KIND: &'static str = "testimony";
}

/// Two replicas gave one read different answers.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Dispute {
    pub context: Context,
    pub statement: Statement,
    pub testimonies: BTreeMap<ReplicaId, Signed<Testimony>>,
}

impl Dispute {
    /// The position at which they differ.
    pub fn check(&self, cluster: &Cluster) -> Result<Position, Unproven> {
        let all = || self.testimonies.iter();
        check_signers(cluster, all().map(|(id, it)| (*id, it)))?;
        let question = Testimony::question(&self.context, &self.statement);
        match Vec::from_iter(all().map(|(_, signed)| signed.value))[..] {
            [a, b]
                if [a.question, b.question] == [question; 2]
                    && a.position == b.position
                    && a.answer != b.answer =>
            {
                Ok(a.position)
            }
            _ => Err(Unproven::Testimonies),
        }
    }
}

/// A table as it is now.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Layout {
    /// As write sets name it.
    pub table: String,
    pub columns: Vec<String>,
    /// The places in `columns` of its primary key.
    pub key: Vec<u16>,
    /// The first place before which a column has been dropped.
    pub shifted: Option<u16>,
    /// The tables that hold its rows besides itself, with their columns.
    pub partitions: Vec<(String, Vec<String>)>,
}
