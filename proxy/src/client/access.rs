//! What the proxy asks of a client before it lets it in.

use std::net::IpAddr;

use super::Tls;

/// Which roles must give a password.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Passwords {
    /// All of them, so a role that has none cannot log in.
    #[default]
    Always,
    /// Those that have one.
    IfSet,
    Never,
}

impl Passwords {
    /// What is in force for a proxy that listens on `address`: beyond loopback, always a password.
    #[must_use]
    pub fn on(self, address: IpAddr) -> Self {
        if address.is_loopback() { self } else { Self::Always }
    }
}

#[derive(Clone, Default)]
pub struct Access {
    pub passwords: Passwords,
    /// Offered to clients that ask for it.
    pub tls: Option<Tls>,
    /// Whether a login without TLS is refused.
    pub require_tls: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_without_a_password() {
        for asked in [Passwords::Always, Passwords::IfSet, Passwords::Never] {
            for address in ["127.0.0.1", "127.8.9.1", "::1"] {
                assert_eq!(asked.on(address.parse().unwrap()), asked);
            }
            for address in ["0.0.0.0", "::", "192.0.2.1", "2001:db8::1"] {
                assert_eq!(asked.on(address.parse().unwrap()), Passwords::Always);
            }
        }
    }
}
