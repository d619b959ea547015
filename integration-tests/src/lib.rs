//! The harness for tests of real clients against real clusters.
//!
//! A [`Cluster`] is `pgbft dev` in a temporary directory, and a [`Plain`] server is the oracle.
//! Both hand out [`Database`]s to send SQL to, clean up when dropped, and print their logs if the
//! test is failing. A [`Wire`] is a client that sends any bytes, and a [`TestProxy`] is a proxy
//! that sends any request.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a panic is how a harness fails its test"
)]

mod cluster;
mod command;
pub mod compose;
mod contents;
mod database;
pub mod hosts;
mod page;
mod plain;
mod processes;
mod proxy;
pub mod relay;
mod test_proxy;
mod wait;
mod wire;

pub use cluster::{Cluster, ReplicaStatus, Setup, Shape, Status, Victims, newer_postgres};
pub use command::{Output, pgbft, run};
pub use contents::Contents;
pub use database::{Database, fails, rows, try_rows, value};
pub use page::http_get;
pub use plain::Plain;
pub use proxy::Proxy;
pub use test_proxy::{Answer, Speculation, TestProxy};
pub use wait::wait_until;
pub use wire::{Dialogue, Wire, startup_packet};
