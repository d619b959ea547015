//! The agent's connections to its PostgreSQL server, and transactions on them.

mod connection;
mod context;
mod draws;
mod netting;
mod outbox;
mod pool;
mod raw_rows;
mod reading;
mod sessions;
mod sightings;
mod socket;
mod startup;
mod statements;
mod timer;
mod transaction;

pub use connection::{Broken, Function};
pub use pool::{ADMIN_OPTIONS, Backend, LISTENERS_MAX, Pool, Purpose, SUPERUSER};
pub use reading::{Discard, Sink, StepResult};
pub use sessions::Owner;
pub use transaction::{Mode, Transaction};
