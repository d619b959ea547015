//! Who takes part, who leads, and what they have signed.

use bytes::Bytes;
use commonware_codec::{Decode, DecodeExt};
use commonware_cryptography::{
    Signer,
    ed25519::{PrivateKey, PublicKey},
};
use commonware_p2p::{Address, Ingress};
use commonware_parallel::Sequential;
use commonware_utils::{Hostname, ordered::Set};

use super::{
    block::{self, Block},
    consensus::{Finalization, Scheme},
    files::Owner,
};
use crate::{Config, Member};

const MEMBERS_MAX: usize = 16;

/// Members are numbered in the order of their keys, as consensus numbers them.
#[derive(Clone)]
pub struct Members {
    pub keys: Vec<PublicKey>,
    pub addresses: Vec<Address>,
    pub me: usize,
    pub secret_key: PrivateKey,
    pub owner: Owner,
    /// Every signature and handshake covers this: the protocol's version and the cluster's id.
    pub namespace: Vec<u8>,
    pub scheme: Scheme,
}

impl Members {
    pub fn new(config: &Config) -> Result<Self, String> {
        let count = config.members.len();
        if !(1..=MEMBERS_MAX).contains(&count) {
            return Err(format!("the log takes 1 to {MEMBERS_MAX} members, not {count}"));
        }
        let mut members = Vec::new();
        for (id, member) in config.members.iter().enumerate() {
            let key = PublicKey::decode(member.public_key.to_vec())
                .map_err(|_| format!("the key of replica {id} is not an ed25519 public key"))?;
            members.push((key, Address::from(member.address)));
        }
        let secret_key = PrivateKey::decode(config.secret_key.to_vec())
            .map_err(|_| "the secret key is not an ed25519 seed")?;
        let not_mine = || format!("the secret key is not that of replica {}", config.me);
        let public_key = secret_key.public_key();
        if members.get(config.me).is_none_or(|(key, _)| *key != public_key) {
            return Err(not_mine());
        }
        members.sort_by(|(a, _), (b, _)| a.cmp(b));
        let (keys, addresses): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        let set = Set::try_from(keys.clone()).map_err(|_| "two replicas have the same key")?;
        let listed: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
        let cluster = block::hash(&block::encode(&(config.cluster_id, listed)));
        let namespace = [&b"pgbft ordering v1 "[..], &cluster].concat();
        Ok(Self {
            me: keys.iter().position(|key| *key == public_key).ok_or_else(not_mine)?,
            owner: Owner { cluster, public_key: config.members[config.me].public_key },
            scheme: Scheme::signer(&namespace, set, secret_key.clone()).ok_or_else(not_mine)?,
            keys,
            addresses,
            secret_key,
            namespace,
        })
    }

    /// A member with a name in `hosts` is dialled at that, on its address's port.
    pub fn named(config: &Config, hosts: &[Option<&str>]) -> Result<Self, String> {
        let mut members = Self::new(config)?;
        for (member, host) in config.members.iter().zip(hosts) {
            host.iter().try_for_each(|host| members.name(member, host))?;
        }
        Ok(members)
    }

    fn name(&mut self, member: &Member, host: &str) -> Result<(), String> {
        let host = Hostname::new(host).map_err(|error| format!("{host:?}: {error}"))?;
        let ingress = Ingress::Dns { host, port: member.address.port() };
        if let Some(index) = self.keys.iter().position(|key| key.as_ref() == member.public_key) {
            self.addresses[index] = Address::Asymmetric { ingress, egress: member.address };
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.keys.len()
    }

    pub fn quorum(&self) -> usize {
        self.count() - (self.count() - 1) / 3
    }

    pub fn index(&self, key: &PublicKey) -> Option<usize> {
        self.keys.iter().position(|member| member == key)
    }

    /// The finalization in `encoded`, if a quorum signed it and it names `block`.
    pub fn check_finalization(&self, encoded: &Bytes, block: &Block) -> Option<Finalization> {
        let proof = Finalization::decode_cfg(encoded.clone(), &self.count()).ok()?;
        let valid = proof.proposal.payload.0 == block.digest
            && proof.verify(&mut rand::rng(), &self.scheme, &Sequential);
        valid.then_some(proof)
    }
}
