//! Checks signatures, and does no work twice.
//!
//! A vote is checked when it arrives and again in its certificate, and unpacking a key takes a
//! quarter of a check. So each thread remembers the last few keys, and the last few valid signatures.

use std::{cell::RefCell, collections::VecDeque};

use ed25519_dalek::{Signature, VerifyingKey};

use crate::{Digest, PublicKey};

const REMEMBERED_MAX: usize = 64;

/// A key, what it signed, and the signature.
pub type Claim = (PublicKey, Digest, [u8; 64]);

thread_local! {
    static KEYS: RefCell<VecDeque<VerifyingKey>> = const { RefCell::new(VecDeque::new()) };
    static VALID: RefCell<VecDeque<Claim>> = const { RefCell::new(VecDeque::new()) };
}

pub fn is_valid(claim: Claim) -> bool {
    if VALID.with_borrow(|valid| valid.contains(&claim)) {
        return true;
    }
    let (key, digest, signature) = claim;
    let verifies = |key: VerifyingKey| {
        key.verify_strict(&digest.0, &Signature::from_bytes(&signature)).is_ok()
    };
    let valid = unpack(key).is_some_and(verifies);
    if valid {
        note_valid(claim);
    }
    valid
}

pub fn note_valid(claim: Claim) {
    VALID.with_borrow_mut(|valid| remember(valid, claim));
}

fn unpack(key: PublicKey) -> Option<VerifyingKey> {
    KEYS.with_borrow_mut(|keys| {
        let known = keys.iter().find(|known| *known.as_bytes() == key.0).copied();
        known.or_else(|| VerifyingKey::from_bytes(&key.0).ok().inspect(|key| remember(keys, *key)))
    })
}

fn remember<T>(recent: &mut VecDeque<T>, item: T) {
    recent.truncate(REMEMBERED_MAX - 1);
    recent.push_front(item);
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::{Signer, SigningKey};

    use super::*;

    fn claim(seed: u8, message: u8) -> Claim {
        let (key, digest) = (SigningKey::from_bytes(&[seed; 32]), Digest([message; 32]));
        (PublicKey(key.verifying_key().to_bytes()), digest, key.sign(&digest.0).to_bytes())
    }

    #[test]
    fn remembered_signatures_vouch_for_no_mix_of_their_parts() {
        let (a, b) = (claim(1, 1), claim(2, 2));
        for _ in 0..2 {
            assert!(is_valid(a) && is_valid(b));
            assert!(![(b.0, a.1, a.2), (a.0, b.1, a.2), (a.0, a.1, b.2)].into_iter().any(is_valid));
        }
    }

    #[test]
    fn only_so_much_is_remembered() {
        assert!((0..100).all(|seed| is_valid(claim(seed, 0))));
        let lengths = (KEYS.with_borrow(VecDeque::len), VALID.with_borrow(VecDeque::len));
        assert_eq!(lengths, (REMEMBERED_MAX, REMEMBERED_MAX));
    }
}
