//! The sending half of a link: a queue bounded in bytes, and the task that empties it.

use std::{io, mem, sync::Arc, time::Duration};

use borsh::BorshSerialize;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::Notify,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::{BUFFER_BYTES_KEPT, Error, LENGTH_BYTES, MESSAGE_BYTES_MAX};

/// `send` waits while this much is queued.
const QUEUE_BYTES_FULL: usize = 1 << 20;
/// How much `try_send` may add to a full queue.
const OVERDRAFT_BYTES_MAX: usize = 16 << 20;
/// How long a peer may read nothing.
const STALL_TIME_MAX: Duration = Duration::from_secs(30);
/// How long a closed link goes on writing what was queued before.
const LINGER_TIME_MAX: Duration = Duration::from_secs(2);

/// Queues messages for a link. Dropping every clone leaves the link open for receiving.
#[derive(Clone)]
pub struct Sender(Arc<Shared>);

struct Shared {
    queue: Mutex<Queue>,
    /// Serves waiting senders in the order they came, so that a busy one starves no other.
    turn: tokio::sync::Mutex<()>,
    filled: Notify,
    emptied: Notify,
    closed: CancellationToken,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// Counted apart, so that one long message in the queue does not make the next one fatal.
    overdraft_bytes: usize,
}

impl Queue {
    fn is_full(&self) -> bool {
        self.bytes.len() >= QUEUE_BYTES_FULL
    }

    fn push(&mut self, message: &impl BorshSerialize) -> Result<(), Error> {
        let (start, was_full) = (self.bytes.len(), self.is_full());
        self.bytes.extend_from_slice(&[0; LENGTH_BYTES]);
        let encoded = message.serialize(&mut self.bytes).map_err(Error::Io);
        let length = self.bytes.len() - start - LENGTH_BYTES;
        if encoded.is_err() || length > MESSAGE_BYTES_MAX {
            self.bytes.truncate(start);
            self.bytes.shrink_to_fit();
            return encoded.and(Err(Error::Oversized(length)));
        }
        self.bytes[start..][..LENGTH_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
        if was_full {
            self.overdraft_bytes += LENGTH_BYTES + length;
        }
        Ok(())
    }
}

impl Sender {
    pub(crate) fn spawn(
        stream: impl AsyncWrite + Unpin + Send + 'static,
        closed: CancellationToken,
    ) -> Self {
        let shared = Arc::new(Shared {
            queue: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
            filled: Notify::new(),
            emptied: Notify::new(),
            closed,
        });
        tokio::spawn(shared.clone().run(stream));
        Self(shared)
    }

    /// Queues `message` once there is room. A cancelled call has queued nothing. An oversized
    /// message is an error that leaves the link open.
    pub async fn send(&self, message: &impl BorshSerialize) -> Result<(), Error> {
        let _turn = self.0.turn.lock().await;
        while self.0.queue.lock().is_full() {
            tokio::select! {
                () = self.0.emptied.notified() => {}
                () = self.closed() => return Err(Error::Closed),
            }
        }
        self.try_send(message)
    }

    /// Queues `message` at once, or closes the link if the peer is hopelessly far behind.
    pub fn try_send(&self, message: &impl BorshSerialize) -> Result<(), Error> {
        let mut queue = self.0.queue.lock();
        if self.0.closed.is_cancelled() {
            return Err(Error::Closed);
        }
        if queue.overdraft_bytes >= OVERDRAFT_BYTES_MAX {
            *queue = Queue::default();
            self.close();
            return Err(Error::QueueFull);
        }
        queue.push(message)?;
        drop(queue);
        self.0.filled.notify_one();
        Ok(())
    }

    /// Ends the link in both directions. What is already queued gets a moment to be written.
    pub fn close(&self) {
        self.0.closed.cancel();
    }

    /// Returns once the link has ended. That the peer ended it is noticed by `recv` or by a write.
    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }
}

impl Shared {
    async fn run(self: Arc<Self>, mut stream: impl AsyncWrite + Unpin) {
        let lingered = async {
            self.closed.cancelled().await;
            tokio::time::sleep(LINGER_TIME_MAX).await;
        };
        tokio::select! {
            biased;
            result = self.write_queue(&mut stream) => if let Err(error) = result {
                tracing::debug!(%error, "cannot write to a link");
            },
            () = lingered => {}
        }
        self.closed.cancel();
        *self.queue.lock() = Queue::default();
    }

    async fn write_queue(&self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let mut spare = Vec::new();
        loop {
            let last = tokio::select! {
                biased;
                () = self.closed.cancelled() => true,
                () = self.filled.notified() => false,
            };
            let empty = Queue { bytes: spare, overdraft_bytes: 0 };
            let mut bytes = mem::replace(&mut *self.queue.lock(), empty).bytes;
            self.emptied.notify_one();
            let mut rest = bytes.as_slice();
            while !rest.is_empty() {
                if timeout(STALL_TIME_MAX, stream.write_buf(&mut rest)).await?? == 0 {
                    return Err(io::ErrorKind::WriteZero.into());
                }
            }
            timeout(STALL_TIME_MAX, stream.flush()).await??;
            if last {
                return stream.shutdown().await;
            }
            bytes.clear();
            spare = if bytes.capacity() > BUFFER_BYTES_KEPT { Vec::new() } else { bytes };
        }
    }
}
