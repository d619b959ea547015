//! What a replica holds at one height of the log, and what follows when replicas differ in that.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Cluster, Digest, History, ReplicaId, Signable, Signed};

/// Replicas wait for its digest, and keep their state where the log first has the secret. So none
/// of them can have it ordered before the others are ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Secret(pub [u8; 32]);

impl Secret {
    pub fn digest(&self) -> Digest {
        Digest::of("survey", self)
    }
}

/// What an auditor, or a replica under repair, asks. All but `Judge` belong to the call of an `Open`.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Survey {
    /// A `thorough` one checks indexes too, and is attested.
    Open {
        secret: Digest,
        thorough: bool,
    },
    Order(Secret),
    /// For when the log stands still: each replica keeps its state at the height that it has.
    Now,
    Fetch {
        part: Part,
        offset: u64,
    },
    Close,
    Judge(Evidence),
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Surveyed {
    Ready,
    Kept,
    Inventory(Box<Inventory>, Option<Signed<Attestation>>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Part {
    /// Roles, databases and their settings.
    Server,
    Definitions {
        database: String,
    },
    Sequences {
        database: String,
    },
    /// `table` is quoted and qualified.
    Rows {
        database: String,
        table: String,
    },
}

impl Part {
    pub fn database(&self) -> Option<&str> {
        match self {
            Self::Server => None,
            Self::Definitions { database }
            | Self::Sequences { database }
            | Self::Rows { database, .. } => Some(database),
        }
    }
}

/// The content of a part is lines of text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Summary {
    pub bytes: u64,
    /// Of those bytes.
    pub digest: Digest,
    /// Leaves out what may differ between correct replicas.
    pub essence: Digest,
}

/// An object that its own server finds broken.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Damage {
    pub database: String,
    pub kind: DamageKind,
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum DamageKind {
    Table,
    Index,
    /// It would hand out values that are committed.
    Sequence,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Inventory {
    pub height: u64,
    pub history: History,
    pub parts: BTreeMap<Part, Summary>,
    pub damage: BTreeSet<Damage>,
}

impl Inventory {
    /// The same on all correct replicas at its height.
    pub fn digest(&self) -> Digest {
        let parts: Vec<_> = self.parts.iter().map(|(part, is)| (part, is.essence)).collect();
        Digest::of("inventory", &(self.height, &self.history, parts, &self.damage))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Attestation {
    pub replica: ReplicaId,
    pub height: u64,
    pub inventory: Digest,
    /// Names the versions of the programs that made the inventory. Others may word it differently.
    pub method: Digest,
}

impl Signable for Attestation {
    const KIND: &'static str = "attestation";
}

/// Attestations of one height, from distinct replicas.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Evidence(pub Vec<Signed<Attestation>>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Judgement {
    pub height: u64,
    pub sound: Vec<ReplicaId>,
    pub faulty: Vec<ReplicaId>,
}

impl Evidence {
    /// What it proves, if all of it is genuine and n−f replicas agree.
    pub fn judgement(&self, cluster: &Cluster) -> Option<Judgement> {
        let all = || self.0.iter().map(|signed| &signed.value);
        let replicas: BTreeSet<_> = all().map(|one| one.replica).collect();
        if replicas.len() != self.0.len() || replicas.len() > cluster.replicas.len() {
            return None;
        }
        let support = |one: &Attestation| all().filter(|o| o.inventory == one.inventory).count();
        let truth = all().find(|one| support(one) >= cluster.quorum())?;
        let genuine = |signed: &Signed<Attestation>| {
            signed.value.height == truth.height && cluster.is_signer(signed.value.replica, signed)
        };
        let (sound, others): (Vec<&Attestation>, _) =
            all().partition(|one| one.inventory == truth.inventory);
        // A correct replica must have come to the agreed inventory by the same method.
        let convicted = |one: &&Attestation| {
            sound.iter().filter(|other| other.method == one.method).count() >= cluster.witnesses()
        };
        self.0.iter().all(genuine).then(|| Judgement {
            height: truth.height,
            sound: sound.iter().map(|one| one.replica).collect(),
            faulty: others.into_iter().filter(convicted).map(|one| one.replica).collect(),
        })
    }
}
