//! Signed things as one line of text, for people to keep and pass on.

use base64::{Engine, engine::general_purpose::STANDARD};
use borsh::{BorshDeserialize, BorshSerialize};

pub const RECEIPT_LABEL: &str = "pgbft-receipt-1";
pub const DISPUTE_LABEL: &str = "pgbft-dispute-1";

/// `label` says what `value` is, and in which version.
pub fn print(label: &str, value: &impl BorshSerialize) -> String {
    format!("{label}:{}", STANDARD.encode(crate::encode(value)))
}

/// White space is passed over, since mail and editors fold long lines.
pub fn parse<T: BorshDeserialize>(label: &str, text: &[u8]) -> Option<T> {
    let digits = text.trim_ascii().strip_prefix(label.as_bytes())?.strip_prefix(b":")?;
    let digits: Vec<u8> = digits.iter().copied().filter(|it| !it.is_ascii_whitespace()).collect();
    crate::REPLICA_ALLOWANCE.decode(&STANDARD.decode(digits).ok()?).ok()
}
