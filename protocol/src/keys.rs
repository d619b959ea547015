//! Keys, and signatures that are good for one cluster and one kind of message.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::{Digest, FORMAT_VERSION, verifying};

/// Text that should have been 32 bytes in hexadecimal.
#[derive(Debug, thiserror::Error)]
#[error("expected 64 hexadecimal digits")]
pub struct NotHex;

fn from_hex(text: &str) -> Result<[u8; 32], NotHex> {
    let mut bytes = [0; 32];
    let text = text.trim_start_matches('\u{feff}').trim();
    hex::decode_to_slice(text, &mut bytes).map_err(|_| NotHex)?;
    Ok(bytes)
}

macro_rules! hex_bytes {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash,
            BorshSerialize, BorshDeserialize, Serialize, Deserialize,
        )]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub [u8; 32]);

        impl TryFrom<String> for $name {
            type Error = NotHex;
            fn try_from(text: String) -> Result<Self, NotHex> {
                from_hex(&text).map(Self)
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> String {
                hex::encode(value.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(&self.0[..6]))
            }
        }
    };
}

hex_bytes! {
    /// Drawn at random when a cluster is made.
    ClusterId
}
hex_bytes! {
    /// An ed25519 public key.
    PublicKey
}

impl PublicKey {
    /// Whether it is a point of the curve that only a private key can sign for.
    pub(crate) fn is_valid(self) -> bool {
        VerifyingKey::from_bytes(&self.0).is_ok_and(|key| !key.is_weak())
    }
}

impl ClusterId {
    pub fn generate() -> Self {
        Self(rand::random())
    }
}

/// An ed25519 private key.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    pub fn generate() -> Self {
        Self::from_seed(rand::random())
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    pub fn from_hex(text: &str) -> Result<Self, NotHex> {
        from_hex(text).map(Self::from_seed)
    }

    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub fn to_hex(&self) -> String {
        hex::encode(self.seed())
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub fn sign<T: Signable>(&self, cluster: ClusterId, value: T) -> Signed<T> {
        let digest = value.signed_digest(cluster);
        let signature = self.0.sign(&digest.0).to_bytes();
        verifying::note_valid((self.public(), digest, signature));
        Signed { value, signature }
    }
}

/// A message that can be signed.
pub trait Signable: BorshSerialize {
    /// Unique among the kinds, so that a signature cannot be moved to another.
    const KIND: &'static str;

    fn signed_digest(&self, cluster: ClusterId) -> Digest {
        Digest::of(Self::KIND, &(FORMAT_VERSION, cluster, self))
    }
}

/// A value with a signature that nobody has checked yet.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signed<T> {
    pub value: T,
    pub signature: [u8; 64],
}

impl<T: Signable> Signed<T> {
    pub fn is_signed_by(&self, cluster: ClusterId, key: PublicKey) -> bool {
        verifying::is_valid((key, self.value.signed_digest(cluster), self.signature))
    }
}
