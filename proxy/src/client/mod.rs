//! The wire to an application: its startup, its messages, and what waits to be sent to it.

mod access;
mod cancel;
mod lobby;
mod message;
mod output;
mod scram;
mod startup;
mod tls;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

pub use access::{Access, Passwords};
use bytes::{Bytes, BytesMut};
pub use cancel::{Cancel, Clients, Registration};
pub use lobby::{Lobby, Place};
pub use message::{Arguments, Message, Target};
pub use output::Output;
use pgbft_frames::{Frame, Report};
pub use scram::authenticate;
pub use startup::startup;
pub use tls::Tls;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::errors;

/// The longest statement, set of parameters or piece of COPY data.
pub const MESSAGE_BYTES_MAX: usize = 32 << 20;
/// PostgreSQL's limit for the messages that carry only names.
const SHORT_MESSAGE_BYTES_MAX: usize = 10_000;
const READ_BYTES: usize = 8 << 10;
const GOODBYE_TIME_MAX: Duration = Duration::from_secs(1);

/// Why a connection ends.
pub enum Ended {
    /// The client left, or cannot be reached.
    Gone,
    /// The client has stopped in its login or in reading a result, so it is told nothing.
    Stalled,
    /// The client is told this first.
    Fatal(Report),
}

impl From<io::Error> for Ended {
    fn from(_: io::Error) -> Self {
        Self::Gone
    }
}

impl From<Report> for Ended {
    fn from(error: Report) -> Self {
        Self::Fatal(error)
    }
}

impl From<pgbft_frames::Malformed> for Ended {
    fn from(error: pgbft_frames::Malformed) -> Self {
        Self::Fatal(errors::malformed(error))
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub struct Client {
    stream: Box<dyn Stream>,
    incoming: BytesMut,
    address: SocketAddr,
    access: Arc<Access>,
    encrypted: bool,
    /// Held until the client has proved who it is.
    place: Option<Place>,
    protocol_minor_max: u32,
}

impl Client {
    pub fn new(stream: TcpStream, address: SocketAddr, access: Arc<Access>, place: Place) -> Self {
        // Without it replies are only slower.
        let _ = stream.set_nodelay(true);
        let (stream, incoming) = (Box::new(stream), BytesMut::new());
        let place = Some(place);
        Self { stream, incoming, address, access, encrypted: false, place, protocol_minor_max: 0 }
    }

    /// Has it speak the versions of the protocol that this major version of PostgreSQL does. 3.2
    /// only allows longer cancel keys.
    pub fn speak_as(&mut self, major: u32) {
        self.protocol_minor_max = if major >= 18 { 2 } else { 0 };
    }

    pub fn passwords(&self) -> Passwords {
        self.access.passwords
    }

    /// Returns if the client loses its place in the [`Lobby`].
    pub fn evicted(&self) -> impl Future<Output = ()> + use<> {
        let lost = self.place.as_ref().map(Place::lost);
        async move {
            match lost {
                Some(lost) => lost.await,
                None => std::future::pending().await,
            }
        }
    }

    pub fn leave_lobby(&mut self) {
        self.place = None;
    }

    /// What the connection is encrypted with, if it is.
    fn tls(&self) -> Option<&Tls> {
        self.access.tls.as_ref().filter(|_| self.encrypted)
    }

    /// Returns whether the client named PostgreSQL's protocol. `begun` is as much of the handshake
    /// as has been read. If it fails or is dropped, the connection is closed.
    async fn encrypt(&mut self, tls: &Tls, begun: Bytes) -> io::Result<bool> {
        let plain = std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()));
        let (reader, writer) = tokio::io::split(plain);
        let plain = tokio::io::join(io::Cursor::new(begun).chain(reader), writer);
        let stream = tls.acceptor.accept(plain).await.inspect_err(|error| {
            tracing::info!(client = %self.address, %error, "a TLS handshake failed");
        })?;
        let named = stream.get_ref().1.alpn_protocol().is_some();
        (self.stream, self.encrypted) = (Box::new(stream), true);
        Ok(named)
    }

    /// For a client that begins with a handshake. It must name the protocol, or it could be one of
    /// another service's that was led here.
    async fn encrypt_directly(&mut self) -> Result<(), Ended> {
        let tls = self.access.tls.clone().ok_or(Ended::Gone)?;
        let begun = self.incoming.split().freeze();
        if self.encrypt(&tls, begun).await? { Ok(()) } else { Err(Ended::Gone) }
    }

    /// The next message and its length, if all of it has arrived.
    pub fn take(&mut self) -> Result<Option<(Message, usize)>, Ended> {
        let bytes_max = match self.incoming.first() {
            None => return Ok(None),
            Some(b'Q' | b'P' | b'B' | b'd' | b'F') => MESSAGE_BYTES_MAX,
            Some(b'D' | b'E' | b'C' | b'S' | b'H' | b'X' | b'c' | b'f') => SHORT_MESSAGE_BYTES_MAX,
            Some(tag) => {
                return Err(Ended::Fatal(errors::protocol(format!(
                    "invalid frontend message type {tag}"
                ))));
            }
        };
        let Some(frame) = Frame::take(&mut self.incoming, bytes_max)? else { return Ok(None) };
        if frame.body().len() > 8 * READ_BYTES {
            // Or an idle session would keep the memory of its longest message.
            self.incoming = BytesMut::from(&self.incoming[..]);
        }
        Ok(Some((Message::parse(&frame)?, frame.body().len())))
    }

    /// How much of an incomplete message has arrived, once [`take`](Self::take) has no more.
    pub fn pending_bytes(&self) -> usize {
        self.incoming.len()
    }

    /// Waits for more bytes. Cancel-safe.
    pub async fn fill(&mut self) -> Result<(), Ended> {
        self.incoming.reserve(READ_BYTES);
        if self.stream.read_buf(&mut self.incoming).await? == 0 { Err(Ended::Gone) } else { Ok(()) }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await?;
        self.stream.flush().await
    }

    pub async fn close(mut self, ended: Ended) {
        let evicted = self.evicted();
        let goodbye = async {
            // Without its closing alert, the end of TLS looks like a failure.
            let Ended::Fatal(error) = ended else { return self.stream.shutdown().await };
            tracing::debug!(%error, "ended a client's connection");
            self.write(error.severity("FATAL").frame(b'E').bytes()).await?;
            self.stream.shutdown().await?;
            // Closing with input unread would reset the connection, and lose the error.
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await.map(drop)
        };
        tokio::select! {
            biased;
            _ = timeout(GOODBYE_TIME_MAX, goodbye) => {}
            () = evicted => {}
        }
    }
}
