//! Proof that a proxy broke the protocol, and its way back.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    Cluster, Epoch, Ignored, PublicKey, Record, ReplicaId, Signable, Signed, Ticket,
    history::require,
};

/// What no correct proxy signs.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Misconduct {
    Malformed(Box<Signed<Record>>),
    /// Two records under one ticket, whose outcome would pass for that of either.
    Equivocation(Box<[Signed<Record>; 2]>),
}

impl Misconduct {
    /// The ticket that it was committed under, if it is proven.
    pub fn proven(&self, cluster: &Cluster) -> Option<Ticket> {
        let signed = |it: &Signed<Record>| it.is_signed_by(cluster.id, it.value.ticket.proxy);
        let (record, wrong) = match self {
            Self::Malformed(record) => (&**record, !record.value.is_well_formed()),
            Self::Equivocation(pair) => {
                let [a, b] = &**pair;
                (a, a.value.ticket == b.value.ticket && a.value != b.value && signed(b))
            }
        };
        let ticket = record.value.ticket;
        (wrong && cluster.proxy(ticket.proxy).is_some() && signed(record)).then_some(ticket)
    }
}

/// One operator's word that a proxy may come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Readmission {
    pub replica: ReplicaId,
    pub proxy: PublicKey,
    /// The epoch of its misconduct, so that a replay of this pardons no later one.
    pub epoch: Epoch,
}

impl Signable for Readmission {
    const KIND: &'static str = "readmission";
}

/// For each proxy, the epoch of its misconduct and the replicas that would readmit it.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Blacklist(pub BTreeMap<PublicKey, (Epoch, BTreeSet<ReplicaId>)>);

impl Blacklist {
    pub fn has(&self, proxy: PublicKey) -> bool {
        self.0.contains_key(&proxy)
    }

    pub fn check(&self, cluster: &Cluster, signed: &Signed<Readmission>) -> Result<(), Ignored> {
        let Readmission { replica, proxy, epoch } = signed.value;
        let open = |(of, by): &(Epoch, BTreeSet<_>)| *of == epoch && !by.contains(&replica);
        require(self.0.get(&proxy).is_some_and(open), Ignored::Moot)?;
        require(cluster.is_signer(replica, signed), Ignored::Signature)
    }

    pub(crate) fn hear(
        &mut self,
        cluster: &Cluster,
        signed: &Signed<Readmission>,
    ) -> Result<(), Ignored> {
        self.check(cluster, signed)?;
        self.0.entry(signed.value.proxy).or_default().1.insert(signed.value.replica);
        self.0.retain(|_, (_, backers)| backers.len() < cluster.witnesses());
        Ok(())
    }
}
