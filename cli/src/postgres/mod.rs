//! Stock PostgreSQL servers: finding the programs, making data directories and running them.

mod account;
mod data;
mod installation;
mod plain;
mod server;
mod sockets;

pub(crate) use account::Account;
pub(crate) use data::{create_data_directories, data_version};
pub use installation::Installation;
pub use plain::PlainServer;
pub(crate) use server::{Listen, Server};
pub(crate) use sockets::Sockets;
