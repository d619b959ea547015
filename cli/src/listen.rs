//! Listening, with errors that say what to do.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    ops::Range,
};

use anyhow::{Context, Error, Result, anyhow};
use tokio::net::{TcpListener, TcpSocket};

/// Below the ports that systems give to outgoing connections, which could take one at any time.
const INTERNAL_PORTS: Range<u16> = 10_000..32_768;

/// A port that is known to be free, and refuses connections until `listen`.
pub struct Reserved {
    socket: TcpSocket,
    pub address: SocketAddr,
    flag: &'static str,
}

impl Reserved {
    /// `flag` is the option with which the user chooses another address.
    pub fn new(address: SocketAddr, flag: &'static str) -> Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address).map_err(|error| explain(&error, address, flag))?;
        Ok(Self { address: socket.local_addr()?, socket, flag })
    }

    pub fn listen(self) -> Result<TcpListener> {
        self.socket.listen(1024).map_err(|error| explain(&error, self.address, self.flag))
    }
}

fn explain(error: &io::Error, address: SocketAddr, flag: &str) -> Error {
    let port = address.port();
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!(
                "port {port} is already in use; stop what uses it, or choose another with {flag}"
            )
        }
        _ => anyhow!("cannot listen on {address}: {error}; choose another with {flag}"),
    }
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub fn is_free(address: SocketAddr) -> bool {
    std::net::TcpListener::bind(address).is_ok()
}

/// A loopback port for another process to listen on.
pub fn free_port(except: &[u16]) -> Result<u16> {
    let mut tries = (0..1000).map(|_| rand::random_range(INTERNAL_PORTS));
    let port = tries.find(|port| !except.contains(port) && is_free(loopback(*port)));
    port.context("cannot listen on any port of 127.0.0.1; check that loopback is up")
}
