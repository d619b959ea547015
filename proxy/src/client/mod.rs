//! The wire to an application: its startup, its messages, and what waits to be sent to it.

mod cancel;
mod message;
mod output;
mod startup;

use std::{io, time::Duration};

use bytes::BytesMut;
pub use cancel::{Cancel, Clients, Registration};
pub use message::{Arguments, Message, Target};
pub use output::Output;
use pgbft_frames::{Frame, Report};
pub use startup::startup;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::errors;

/// The longest statement, set of parameters or piece of COPY data.
const MESSAGE_BYTES_MAX: usize = 32 << 20;
/// PostgreSQL's limit for the messages that carry only names.
const SHORT_MESSAGE_BYTES_MAX: usize = 10_000;
const READ_BYTES: usize = 8 << 10;
const GOODBYE_TIME_MAX: Duration = Duration::from_secs(1);

/// Why a connection ends.
pub enum Ended {
    /// The client left, or cannot be reached.
    Gone,
    /// The client is told this first.
    Fatal(Report),
}

impl From<io::Error> for Ended {
    fn from(_: io::Error) -> Self {
        Self::Gone
    }
}

impl From<pgbft_frames::Malformed> for Ended {
    fn from(error: pgbft_frames::Malformed) -> Self {
        Self::Fatal(errors::malformed(error))
    }
}

pub struct Client {
    stream: TcpStream,
    incoming: BytesMut,
}

impl Client {
    pub fn new(stream: TcpStream) -> Self {
        // Without it replies are only slower.
        let _ = stream.set_nodelay(true);
        Self { stream, incoming: BytesMut::new() }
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

    /// Waits for more bytes. Cancel-safe.
    pub async fn fill(&mut self) -> Result<(), Ended> {
        self.incoming.reserve(READ_BYTES);
        if self.stream.read_buf(&mut self.incoming).await? == 0 { Err(Ended::Gone) } else { Ok(()) }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await
    }

    pub async fn close(mut self, ended: Ended) {
        let Ended::Fatal(error) = ended else { return };
        tracing::debug!(%error, "ended a client's connection");
        let goodbye = async {
            self.write(error.severity("FATAL").frame(b'E').bytes()).await?;
            self.stream.shutdown().await?;
            // Closing with input unread would reset the connection, and lose the error.
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        let _ = timeout(GOODBYE_TIME_MAX, goodbye).await;
    }
}
