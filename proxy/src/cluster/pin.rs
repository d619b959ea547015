//! An ordered `Begin`: one state that every replica keeps readable.

use std::sync::Arc;

use pgbft_frames::Report;
use pgbft_protocol::{Begin, Position, Reply, Request};
use pgbft_transport::Call;
use tokio::task::AbortHandle;

use super::{Replicas, answer::refusal};
use crate::{errors, metrics::Phase};

const RENEWALS_PER_LEASE: u32 = 4;

/// Dropping it frees the snapshots.
pub struct Pin {
    pub position: Position,
    renewing: AbortHandle,
}

struct Claim {
    call: Call,
    replicas: Arc<Replicas>,
}

impl Pin {
    pub async fn order(replicas: &Arc<Replicas>, database: &str) -> Result<Self, Report> {
        let _timer = replicas.metrics.time(Phase::Begin);
        let (cluster, claimed) = (&replicas.cluster, replicas.floor.lock().claimed);
        let mut claim = Claim { call: replicas.links.call(), replicas: replicas.clone() };
        let begin = Begin { id: claim.call.id(), nonce: rand::random(), database: database.into() };
        let request = Request::Pin(begin);
        cluster.replica_ids().for_each(|replica| claim.call.post(replica, &request));

        let mut replies: Vec<Option<Option<Position>>> = vec![None; cluster.replicas.len()];
        let mut refusals = Vec::new();
        let agreed = async {
            while replies.iter().any(Option::is_none) {
                let (replica, reply) = claim.call.next().await;
                if let (Reply::Done(done), None) = (&reply, replies[replica.index()]) {
                    refusals.extend(refusal(done));
                    replicas.witnessed_refusal(&refusals).map_or(Ok(()), Err)?;
                }
                let position =
                    if let Reply::Pinned(position) = reply { Some(position) } else { None };
                replies[replica.index()].get_or_insert(position);
                if position.is_some()
                    && replies.iter().filter(|r| **r == Some(position)).count()
                        >= cluster.witnesses()
                {
                    return Ok(position);
                }
            }
            Ok::<_, Report>(None)
        };
        let position = tokio::select! {
            position = agreed => position?,
            () = replicas.lack_quorum_for(super::OUTAGE_MAX) => None,
            () = replicas.shortage() => return Err(errors::unavailable(errors::TOO_FEW_UP)),
        };
        let pinned = position
            .ok_or_else(|| errors::unavailable("Too few replicas could keep a snapshot."))?;
        replicas.confirm(pinned);

        // Whatever a correct replica had applied before, the log ordered before this.
        if let Some((position, claimant)) = claimed.filter(|(position, _)| *position > pinned) {
            tracing::warn!(replica = %claimant, %position, "a replica named a false position");
            replicas.floor.lock().claimed = None;
            replicas.accuse(claimant).await;
        }
        let renewing = tokio::spawn(async move {
            loop {
                let lease = claim.replicas.in_force().idle_transaction_time_max();
                let endpoint = claim.replicas.links.endpoint();
                let changed =
                    endpoint.cluster_becomes(|it| it.idle_transaction_time_max() != lease);
                let _ = tokio::time::timeout(lease / RENEWALS_PER_LEASE, changed).await;
                claim.tell(&Request::Renew);
            }
        });
        Ok(Self { position: pinned, renewing: renewing.abort_handle() })
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.renewing.abort();
    }
}

impl Claim {
    fn tell(&self, request: &Request) {
        self.replicas.cluster.replica_ids().for_each(|replica| self.call.tell(replica, request));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.tell(&Request::Close);
    }
}
