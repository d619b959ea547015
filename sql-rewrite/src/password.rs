//! Replaces a role's password with its SCRAM verifier, which each server would salt differently.

use std::num::NonZeroU32;

use crate::lexer::Token;
use crate::scan::Findings;
use crate::verifier::verifier;
use crate::{Dialect, literal, refusal};

/// Hashing is slow by design, so one statement may ask for only so much of it.
const PASSWORDS_MAX: usize = 100;

/// How a statement's passwords are hashed, and how many have been.
#[derive(Clone, Copy)]
pub struct Hashing {
    pub iterations: NonZeroU32,
    /// Counting those of enclosing bodies.
    pub count: usize,
}

impl Default for Hashing {
    fn default() -> Self {
        Self { iterations: crate::SCRAM_ITERATIONS_DEFAULT, count: 0 }
    }
}

pub fn hash(string: Token, d: Dialect, found: &mut Findings) {
    // PostgreSQL reports an invalid escape, and takes an empty password to mean none.
    let Some(password) = literal::value(string) else { return };
    if password.is_empty() || is_md5(&password) || is_scram(&password) {
        return;
    }
    // The server would hash the password after converting it from the client's encoding.
    let text = str::from_utf8(&password).ok().filter(|text| text.is_ascii() || d.utf8);
    let Some(text) = text.filter(|text| !text.contains('\0')) else {
        found.refusal = Some(refusal::PASSWORD_ENCODING);
        return;
    };
    if found.passwords.count >= PASSWORDS_MAX {
        found.refusal = Some(refusal::PASSWORD_COUNT);
    } else if let Some(verifier) = verifier(text, found.passwords.iterations) {
        found.passwords.count += 1;
        found.edits.replace(string.span(), format!("'{verifier}'").as_bytes());
    }
}

fn is_md5(password: &[u8]) -> bool {
    password.strip_prefix(b"md5").is_some_and(|digest| {
        digest.len() == 32 && digest.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    })
}

/// `SCRAM-SHA-256$iterations:salt$stored key:server key`. PostgreSQL hashes anything else.
fn is_scram(password: &[u8]) -> bool {
    let Some(rest) = password.strip_prefix(b"SCRAM-SHA-256$") else { return false };
    let fields: Vec<&[u8]> = rest.splitn(4, |byte| matches!(byte, b':' | b'$')).collect();
    let [iterations, salt, stored_key, server_key] = fields[..] else { return false };
    let is_base64 = |text: &[u8]| {
        let in_alphabet = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/=".contains(byte);
        !text.is_empty() && text.len().is_multiple_of(4) && text.iter().all(in_alphabet)
    };
    let is_key = |text: &[u8]| text.len() == 44 && is_base64(text);
    !iterations.is_empty()
        && iterations.iter().all(u8::is_ascii_digit)
        && is_base64(salt)
        && is_key(stored_key)
        && is_key(server_key)
}
