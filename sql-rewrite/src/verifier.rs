//! Makes a SCRAM-SHA-256 verifier that libpq can log in against.

use std::num::NonZeroU32;

use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use stringprep::tables;
use unicode_normalization::UnicodeNormalization;

/// With a fresh salt, in the form that `pg_authid` keeps.
pub fn verifier(password: &str, iterations: NonZeroU32) -> Option<String> {
    let prepared = prepare(password);
    let password = prepared.as_deref().unwrap_or(password).as_bytes();
    let salt: [u8; 16] = rand::random();
    let salted = pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(password, &salt, iterations.get());
    let mac = Hmac::<Sha256>::new_from_slice(&salted).ok()?;
    let key = |name: &[u8]| mac.clone().chain_update(name).finalize().into_bytes();
    let stored_key = STANDARD.encode(Sha256::digest(key(b"Client Key")));
    let server_key = STANDARD.encode(key(b"Server Key"));
    Some(format!("SCRAM-SHA-256${iterations}:{}${stored_key}:{server_key}", STANDARD.encode(salt)))
}

/// SASLprep as PostgreSQL does it. `None` means that the password is used as it is.
///
/// RFC 4013 checks the characters after it has normalised them, and lets nothing be a result.
/// PostgreSQL does neither, so a library that follows the RFC gives other bytes for some passwords.
fn prepare(password: &str) -> Option<String> {
    let mapped: Vec<char> = password
        .chars()
        .map(|c| if tables::non_ascii_space_character(c) { ' ' } else { c })
        .filter(|c| !tables::commonly_mapped_to_nothing(*c))
        .collect();
    let ends = [*mapped.first()?, *mapped.last()?];
    let any = |test: fn(char) -> bool| mapped.iter().copied().any(test);
    let misdirected = any(tables::bidi_r_or_al)
        && (any(is_left_to_right) || !ends.into_iter().all(tables::bidi_r_or_al));
    (!misdirected && !any(is_prohibited)).then(|| mapped.iter().copied().nfkc().collect())
}

fn is_prohibited(c: char) -> bool {
    tables::ascii_control_character(c)
        || tables::non_ascii_control_character(c)
        || tables::private_use(c)
        || tables::non_character_code_point(c)
        || tables::inappropriate_for_plain_text(c)
        || tables::inappropriate_for_canonical_representation(c)
        || tables::change_display_properties_or_deprecated(c)
        || tables::tagging_character(c)
        || tables::unassigned_code_point(c)
}

/// As of Unicode 3.2, which RFC 3454 fixes. The library follows the newest version.
fn is_left_to_right(c: char) -> bool {
    match u32::from(c) {
        0x0CBF | 0x0CC6 | 0x1734 | 0x2132 | 0x2800..=0x28FF | 0x302E | 0x302F => false,
        0x17B4 | 0x17B5 | 0x1885 | 0x1886 | 0x1D6DB | 0x1D715 | 0x1D74F | 0x1D789 | 0x1D7C3 => true,
        _ => tables::bidi_l(c),
    }
}
