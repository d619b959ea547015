//! Records, batches, certificates and the rules over them. Nothing here does I/O.

mod audit;
mod batch;
mod certificate;
mod cluster;
mod decoding;
mod fault;
mod history;
mod ids;
pub mod image;
mod keys;
mod ledger;
mod membership;
mod message;
mod misconduct;
pub mod printed;
mod proof;
mod record;
mod roster;
mod session;
mod user_type;
mod verifying;

pub use audit::*;
pub use batch::*;
pub use certificate::*;
pub use cluster::*;
pub use decoding::*;
pub use fault::*;
pub use history::*;
pub use ids::*;
pub use keys::*;
pub use ledger::*;
pub use membership::*;
pub use message::*;
pub use misconduct::*;
pub use proof::*;
pub use record::*;
pub use roster::*;
pub use session::*;
pub use user_type::*;

/// The version of every stored, signed and sent format in this crate.
pub const FORMAT_VERSION: u8 = 1;

/// The canonical bytes of `value`.
pub fn encode(value: &impl borsh::BorshSerialize) -> Vec<u8> {
    // Writing to memory fails only for a collection of 2^32 items, far past every limit here.
    borsh::to_vec(value).unwrap_or_default()
}
