//! Whole clusters of the ordered log, on loopback.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod cluster;
mod cost;
mod directory;
mod failure;
mod leader;
mod network;
mod order;
mod paxos;
mod recovery;
