//! What the replicas let one role do through one proxy.

use std::num::NonZeroU32;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::Cluster;
use crate::PublicKey;

/// It holds for each pair of a proxy and a role that it covers, apart from the other pairs.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, BorshSerialize, BorshDeserialize,
)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limit {
    /// Every proxy, if it is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy: Option<PublicKey>,
    /// Every role, if it is left out or `"*"`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// Write transactions that are open or undecided at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transactions_max: Option<NonZeroU32>,
    /// Rows that one transaction inserts, updates or deletes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows_max: Option<u64>,
    /// A transaction may update or delete only rows that it has read.
    pub no_blind_writes: bool,
}

impl Cluster {
    /// The strictest of each part of all the limits that cover the pair.
    pub fn limit(&self, proxy: PublicKey, role: &str) -> Limit {
        let covers = |limit: &&Limit| {
            limit.proxy.is_none_or(|key| key == proxy)
                && limit.role.as_ref().is_none_or(|name| name == "*" || name == role)
        };
        let all = || self.limits.iter().filter(covers);
        Limit {
            transactions_max: all().filter_map(|limit| limit.transactions_max).min(),
            rows_max: all().filter_map(|limit| limit.rows_max).min(),
            no_blind_writes: all().any(|limit| limit.no_blind_writes),
            ..Limit::default()
        }
    }
}
