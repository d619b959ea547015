//! PostgreSQL protocol frames, kept as bytes so that text in any encoding passes unchanged.

mod binary;
pub mod digest;
mod error;
mod frame;
pub mod limits;
pub mod reply;
mod spool;

pub use error::*;
pub use frame::*;
pub use spool::*;
