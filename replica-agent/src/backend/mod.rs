//! The agent's connections to its PostgreSQL server, and transactions on them.

mod admin;
mod bypass;
mod connection;
mod context;
mod draws;
mod login;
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

pub use admin::{Admin, Options, SUPERUSER, Superuser, WRITING};
pub use bypass::{Bypass, Urgency, restore as restore_restrictions};
pub use connection::{Broken, Function};
pub use login::{Logins, is_restriction, names_libraries};
pub use pool::{Backend, LISTENERS_MAX, Pool, Purpose};
pub use reading::{Discard, Sink, StepResult};
pub use sessions::Owner;
pub use transaction::{Mode, Transaction};
