//! The receiving half of a link.

use borsh::BorshDeserialize;
use bytes::{Buf, BytesMut};
use pgbft_peer_limits::Allowance;
use tokio::io::{AsyncReadExt, ReadHalf};
use tokio_util::sync::CancellationToken;

use crate::{BUFFER_BYTES_KEPT, Error, LENGTH_BYTES, MESSAGE_BYTES_MAX, Stream, error::Dropped};

/// The most that one TLS record holds.
const READ_BYTES: usize = 16 << 10;

/// Receives a link's messages in order. Dropping it closes the link.
pub struct Receiver {
    stream: ReadHalf<Stream>,
    buffer: BytesMut,
    allowance: Allowance,
    last_bytes: usize,
    closed: CancellationToken,
    dropped: Dropped,
}

impl Receiver {
    pub(crate) fn new(
        stream: ReadHalf<Stream>,
        allowance: Allowance,
        closed: CancellationToken,
        dropped: Dropped,
    ) -> Self {
        Self { stream, buffer: BytesMut::new(), allowance, last_bytes: 0, closed, dropped }
    }

    /// The next message. Cancelling the call loses nothing. Any error ends the link.
    pub async fn recv<T: BorshDeserialize>(&mut self) -> Result<T, Error> {
        let result = self.fill().await.and_then(|end| self.take(end));
        self.close_on_error(result)
    }

    /// Like [`recv`](Self::recv), but a message whose encoding is not `wanted` is never decoded.
    pub(crate) async fn recv_if<T: BorshDeserialize>(
        &mut self,
        wanted: impl FnOnce(&[u8]) -> bool,
    ) -> Result<Option<T>, Error> {
        let result = self.fill().await.and_then(|end| {
            if wanted(&self.buffer[LENGTH_BYTES..end]) {
                return self.take(end).map(Some);
            }
            self.discard(end);
            Ok(None)
        });
        self.close_on_error(result)
    }

    /// What the last message takes in memory, and at least its length. A queue of messages should
    /// be bounded by this.
    pub fn last_message_bytes(&self) -> usize {
        self.last_bytes
    }

    fn close_on_error<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        if let Err(error) = &result {
            self.dropped.note(error);
            self.closed.cancel();
        }
        result
    }

    /// Reads until the buffer starts with a whole message, and returns where that ends.
    async fn fill(&mut self) -> Result<usize, Error> {
        while !self.closed.is_cancelled() {
            if let Some(length) = self.buffer.first_chunk::<LENGTH_BYTES>() {
                let length = u32::from_be_bytes(*length) as usize;
                if length > MESSAGE_BYTES_MAX {
                    return Err(Error::Oversized(length));
                }
                if self.buffer.len() >= LENGTH_BYTES + length {
                    return Ok(LENGTH_BYTES + length);
                }
            }
            // The length is only the peer's claim, so nothing is reserved for it.
            self.buffer.reserve(READ_BYTES);
            tokio::select! {
                biased;
                read = self.stream.read_buf(&mut self.buffer) => if read? == 0 { break },
                () = self.closed.cancelled() => break,
            }
        }
        Err(Error::Closed)
    }

    fn take<T: BorshDeserialize>(&mut self, end: usize) -> Result<T, Error> {
        let decoded = self.allowance.decode_and_weigh(&self.buffer[LENGTH_BYTES..end]);
        self.discard(end);
        let (message, bytes) = decoded.map_err(Error::Undecodable)?;
        self.last_bytes = bytes.max(end - LENGTH_BYTES);
        Ok(message)
    }

    fn discard(&mut self, end: usize) {
        self.buffer.advance(end);
        if end > BUFFER_BYTES_KEPT {
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}
