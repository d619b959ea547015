//! Gathers the signatures of f+1 replicas on a commit.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use pgbft_frames::Report;
use pgbft_protocol::{Receipt, Reply, Request, Ticket, Vouched};
use tokio::time::{interval, timeout};

use super::Replicas;
use crate::errors;

const TIME_MAX: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Replicas {
    /// The transaction of `ticket` has committed.
    pub async fn receipt(&self, ticket: Ticket) -> Result<Receipt, Report> {
        let (cluster, mut call) = (self.in_force(), self.links.call());
        let (mut signed, mut transactions) = (BTreeMap::new(), BTreeMap::new());
        cluster.replica_ids().for_each(|replica| call.post(replica, &Request::Receipt(ticket)));
        let gather = async {
            let (mut behind, mut retry) = (BTreeSet::new(), interval(RETRY_PAUSE));
            loop {
                let (replica, reply) = tokio::select! {
                    heard = call.next() => heard,
                    _ = retry.tick() => {
                        for replica in std::mem::take(&mut behind) {
                            call.post(replica, &Request::Receipt(ticket));
                        }
                        continue;
                    }
                };
                let Reply::Commitment(commitment, transaction) = reply else {
                    behind.insert(replica);
                    continue;
                };
                let named = transaction.filter(|it| it.digest() == commitment.value.transaction);
                signed.insert(replica, commitment);
                transactions.insert(replica, named);
                if let Some(commitment) = Vouched::among(&cluster, &signed) {
                    let mut signers = commitment.signatures.keys();
                    let transaction = signers.find_map(|id| transactions.get(id)?.clone());
                    return Receipt { commitment, transaction };
                }
            }
        };
        timeout(TIME_MAX, gather).await.map_err(|_| {
            errors::unavailable("Too few replicas still have the transaction, or can be reached.")
        })
    }
}
