//! Every replica's state at one height of the log, as digests and on request as lines of text.
//!
//! An [`Inquiry`] has each replica's [`Desk`] wait for a secret, and then has the secret ordered.
//! There the applier keeps a snapshot of every database. A [`Reader`] makes the inventory from
//! those while commits go on. Both an audit and a repair start this way.

mod creation;
mod definitions;
mod desk;
mod inquiry;
pub mod lines;
mod reader;

pub use creation::CreationOrder;
pub use definitions::{Aliases, Definitions};
pub use desk::{Desk, Surveys};
pub use inquiry::{Inquiry, majority};
pub use reader::{Reader, is_corruption};
