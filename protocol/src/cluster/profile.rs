//! Which faults a cluster stands, and how many replicas that takes.

use std::{fmt, str::FromStr};

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::{ClusterError, REPLICAS_MAX, REPLICAS_MIN};

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    BorshSerialize,
    BorshDeserialize,
)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum FaultProfile {
    /// Of 3f+1 replicas, f may do anything.
    #[default]
    Bft,
    /// Of 2f+1 replicas, f may crash or have a database that lies. All agents are trusted.
    Omnipaxos,
    /// Either of two replicas may do anything, which the other exposes but cannot mask.
    Detect,
}

#[derive(Debug, thiserror::Error)]
#[error("the profiles are bft, omnipaxos and detect")]
pub struct NotProfile;

impl FaultProfile {
    pub fn replicas_min(self) -> usize {
        match self {
            Self::Bft => REPLICAS_MIN,
            Self::Omnipaxos => 3,
            Self::Detect => 2,
        }
    }

    pub fn check_size(self, replicas: usize) -> Result<(), ClusterError> {
        let fits = match self {
            Self::Bft => replicas % 3 == 1,
            Self::Omnipaxos => replicas % 2 == 1,
            Self::Detect => replicas == 2,
        };
        match self {
            _ if fits && (self.replicas_min()..=REPLICAS_MAX).contains(&replicas) => Ok(()),
            Self::Bft => Err(ClusterError::Size(replicas)),
            _ => Err(ClusterError::ProfileSize(self, replicas)),
        }
    }

    pub(super) fn sizes(self) -> &'static str {
        match self {
            Self::Bft => "3f+1 replicas (4 to 16)",
            Self::Omnipaxos => "2f+1 replicas (3, 5 and so on, up to 15)",
            Self::Detect => "2 replicas",
        }
    }

    pub(super) fn faults(self, replicas: usize) -> usize {
        match self {
            Self::Bft => replicas.saturating_sub(1) / 3,
            Self::Omnipaxos => replicas.saturating_sub(1) / 2,
            Self::Detect => 0,
        }
    }

    /// What an operator must know of it, as a sentence.
    pub fn promise(self) -> &'static str {
        match self {
            Self::Bft => "It masks replicas that fail or lie.",
            Self::Omnipaxos => {
                "It masks a crash or a database that lies, and trusts the agents to follow the protocol."
            }
            Self::Detect => {
                "It detects a replica that lies, masks nothing, and needs both to be up."
            }
        }
    }
}

impl fmt::Display for FaultProfile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bft => "bft",
            Self::Omnipaxos => "omnipaxos",
            Self::Detect => "detect",
        })
    }
}

impl FromStr for FaultProfile {
    type Err = NotProfile;

    fn from_str(text: &str) -> Result<Self, NotProfile> {
        let mut all = [Self::Bft, Self::Omnipaxos, Self::Detect].into_iter();
        all.find(|profile| profile.to_string().eq_ignore_ascii_case(text.trim())).ok_or(NotProfile)
    }
}

impl TryFrom<String> for FaultProfile {
    type Error = NotProfile;

    fn try_from(text: String) -> Result<Self, NotProfile> {
        text.parse()
    }
}

impl From<FaultProfile> for String {
    fn from(profile: FaultProfile) -> Self {
        profile.to_string()
    }
}
