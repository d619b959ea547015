//! How much memory what others send may decode to.
//!
//! The largest thing that a correct member sends is a record, whose steps take up to 14 times their
//! length in memory, and about 110 MiB in all.

use pgbft_peer_limits::Allowance;

pub const PROXY_ALLOWANCE: Allowance =
    Allowance { bytes_min: 16 << 10, per_byte: 20, bytes_max: 128 << 20 };

/// Also for receipts and archives. It covers a whole batch of records that each just fit
/// [`PROXY_ALLOWANCE`], or a proxy could have a coordinator propose what no follower takes.
pub const REPLICA_ALLOWANCE: Allowance =
    Allowance { bytes_min: 4 << 20, per_byte: PROXY_ALLOWANCE.per_byte, bytes_max: 192 << 20 };

/// Replicas must agree on what an entry says, and memory is counted differently in each build. So
/// nothing that fits the log comes near this. It is for files that claim to be entries.
pub const ENTRY_ALLOWANCE: Allowance = Allowance::flat(REPLICA_ALLOWANCE.bytes_max);
