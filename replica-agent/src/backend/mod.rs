//! The agent's connections to its PostgreSQL server, and transactions on them.

mod connection;
mod draws;
mod pool;
mod socket;
mod statements;
mod transaction;

pub use connection::{Broken, Function};
pub use pool::{Backend, Pool, Purpose, SUPERUSER};
pub use transaction::{Discard, Mode, Sink, StepResult, Transaction};
