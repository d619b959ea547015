//! Authenticated, encrypted links between the processes of one cluster.
//!
//! A link is TLS 1.3 over TCP. Each side proves that it holds an ed25519 key from the cluster
//! file, sent as a raw public key (RFC 7250). The ALPN name holds the protocol version and the
//! cluster's id, so a key that two clusters share opens no link between them. The accepting side
//! then sends one byte, because a TLS 1.3 client is otherwise not told that it was accepted.
//!
//! After that, a message is a big-endian `u32` length and that many bytes of borsh. TLS refuses
//! anything forged, replayed or reordered, and a [`Receiver`] what would take too much memory. The
//! first error ends the link.

mod endpoint;
mod error;
mod links;
mod profiles;
mod receiver;
mod sender;
mod tls;

pub use endpoint::Endpoint;
pub use error::Error;
pub use links::{Call, Links};
pub use pgbft_peer_limits::{Handshakes, Slot};
pub use profiles::Profiles;
pub use receiver::Receiver;
pub use sender::Sender;

/// The longest encoding of one message.
pub const MESSAGE_BYTES_MAX: usize = 64 << 20;

const LENGTH_BYTES: usize = size_of::<u32>();

/// A buffer that one long message grew past this is freed rather than reused.
const BUFFER_BYTES_KEPT: usize = 4 << 20;

type Stream = tokio_rustls::TlsStream<tokio::net::TcpStream>;
