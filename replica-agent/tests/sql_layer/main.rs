//! The SQL layer on two real servers, called as the agent calls it.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../../src/install.rs"]
mod install;
#[allow(dead_code)]
#[path = "../../src/backend/netting.rs"]
mod netting;
#[path = "../../src/backend/raw_rows.rs"]
mod raw_rows;
#[path = "../../src/self_test.rs"]
mod self_test;

mod apply;
mod converge;
mod counted;
mod determinism;
mod guards;
mod history;
mod images;
mod installing;
mod reads;
mod references;
mod schema;
mod sequences;
mod server;
mod session;
mod starting;
mod temporary;
mod turns;
