//! Where a replica is reached.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
};

use serde::{Deserialize, Serialize};

const NAME_BYTES_MAX: usize = 253;
const LABEL_BYTES_MAX: usize = 63;

/// An IP address or a host's name, with a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    /// Looked up at each connection.
    pub(super) host: Option<String>,
    /// With a name, every interface: a host's own name often resolves to loopback there.
    pub(super) socket: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
#[error("expected a host and a port, such as \"db1.example.org:6433\" or \"192.0.2.1:6433\"")]
pub struct NotAddress;

impl Address {
    pub fn host(&self) -> Option<&str> {
        self.host.as_deref()
    }

    /// Where its replica listens.
    pub fn socket(&self) -> SocketAddr {
        self.socket
    }

    pub fn can_be_dialled(&self) -> bool {
        let ip = self.socket.ip();
        let is_one_host = !ip.is_unspecified() && !ip.is_multicast() && ip != Ipv4Addr::BROADCAST;
        self.socket.port() != 0 && (self.host.is_some() || is_one_host)
    }

    pub fn with_next_port(&self) -> Option<Self> {
        let socket = SocketAddr::new(self.socket.ip(), self.socket.port().checked_add(1)?);
        Some(Self { socket, ..self.clone() })
    }
}

impl FromStr for Address {
    type Err = NotAddress;

    fn from_str(text: &str) -> Result<Self, NotAddress> {
        let text = text.trim().to_ascii_lowercase();
        if let Ok(socket) = text.parse() {
            return Ok(Self { host: None, socket });
        }
        let (host, port) = text.rsplit_once(':').ok_or(NotAddress)?;
        let at = |ip: Ipv4Addr| Some(SocketAddr::new(IpAddr::V4(ip), port.parse().ok()?));
        let is_label = |label: &str| {
            (1..=LABEL_BYTES_MAX).contains(&label.len())
                && label.trim_matches('-') == label
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        // Without a letter, it is a mistyped IP address.
        let is_name = host.len() <= NAME_BYTES_MAX
            && host.split('.').all(is_label)
            && host.bytes().any(|byte| byte.is_ascii_alphabetic());
        let address = match host {
            "localhost" => at(Ipv4Addr::LOCALHOST).map(|socket| Self { host: None, socket }),
            _ => at(Ipv4Addr::UNSPECIFIED).map(|socket| Self { host: Some(host.into()), socket }),
        };
        address.filter(|_| is_name).ok_or(NotAddress)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Some(host) => write!(f, "{host}:{}", self.socket.port()),
            None => self.socket.fmt(f),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = NotAddress;

    fn try_from(text: String) -> Result<Self, NotAddress> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl borsh::BorshSerialize for Address {
    fn serialize<W: std::io::Write>(&self, writer: &mut W) -> std::io::Result<()> {
        borsh::BorshSerialize::serialize(&self.to_string(), writer)
    }
}

impl borsh::BorshDeserialize for Address {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        String::deserialize_reader(reader)?.parse().map_err(std::io::Error::other)
    }
}
