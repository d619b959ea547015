//! What a log entry that an agent kept as evidence shows, to someone with public keys alone.

use crate::{
    Certificate, Cluster, Digest, LogEntry, Position, PublicKey, ReplicaId, Signed, Unproven,
    Verdict, ledger::check_signers,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Replicas signed different results for these transactions, and no side was outvoted.
    Dispute { position: Position, transactions: Vec<Disputed> },
    /// This coordinator signed a certificate that its votes do not bear out.
    Certificate { position: Position, coordinator: ReplicaId },
    /// These replicas signed for other data than n−f did.
    Audit { replicas: Vec<ReplicaId> },
    /// This proxy signed what no correct one does.
    Proxy(PublicKey),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disputed {
    pub transaction: Digest,
    /// The first whose rows differ, on a dissenter's word.
    pub table: Option<String>,
}

impl LogEntry {
    pub fn fault(&self, cluster: &Cluster) -> Result<Fault, Unproven> {
        let fault = match self {
            Self::Certificate(certificate) => return in_certificate(cluster, certificate),
            Self::Evidence(evidence) => {
                check_signers(cluster, evidence.0.iter().map(|it| (it.value.replica, it)))?;
                let faulty = evidence.judgement(cluster).map(|judgement| judgement.faulty);
                faulty.filter(|all| !all.is_empty()).map(|replicas| Fault::Audit { replicas })
            }
            Self::Misconduct(misconduct) => {
                misconduct.proven(cluster).map(|ticket| Fault::Proxy(ticket.proxy))
            }
            _ => None,
        };
        fault.ok_or(Unproven::Fault)
    }
}

fn in_certificate(cluster: &Cluster, signed: &Signed<Certificate>) -> Result<Fault, Unproven> {
    let (certificate, position) = (&signed.value, signed.value.header.position());
    // The cluster file may be from after a voter's key was replaced, so this convicts nobody.
    check_signers(cluster, certificate.votes.iter().map(|vote| (vote.value.replica, vote)))?;
    let coordinator =
        cluster.replica_ids().find(|id| cluster.is_signer(*id, signed)).ok_or(Unproven::Fault)?;
    if !certificate.is_sound(cluster) {
        return Ok(Fault::Certificate { position, coordinator });
    }
    let disputed = |index: usize| {
        let table = certificate.votes.iter().find_map(|vote| match &vote.value.verdicts[index] {
            Verdict::Differs { table, .. } => table.clone(),
            _ => None,
        });
        Disputed { transaction: certificate.header.entries[index].transaction, table }
    };
    // Elsewhere than on the parent, another commit can have changed its result.
    let on_parent = |index: &usize| certificate.header.entries[*index].on_parent;
    let splits = certificate.splits(cluster).map(|(index, _)| index);
    let transactions: Vec<_> = splits.filter(on_parent).map(disputed).collect();
    let proven = !transactions.is_empty();
    proven.then_some(Fault::Dispute { position, transactions }).ok_or(Unproven::Fault)
}
