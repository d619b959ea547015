//! Bounds on what one peer can take from a process, for the links and for the ordered log alike:
//! the memory that its messages decode to, and the listener's slots for handshakes.

mod allowance;
mod handshakes;
mod meter;

pub use allowance::{Allowance, Budget};
pub use handshakes::{HANDSHAKES_MAX, Handshakes, Slot};
pub use meter::Meter;
