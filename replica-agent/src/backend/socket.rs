//! A socket to PostgreSQL that writes while it reads, so that a long pipeline cannot deadlock.

use std::{collections::VecDeque, io, path::Path};

use bytes::{Buf, BufMut, BytesMut};
use pgbft_frames::{
    Frame, Malformed, Spool,
    limits::{TOO_LONG_TAG, row_too_long},
    put_frame,
    reply::FRAME_BYTES_MAX,
};
use pgbft_protocol::CHUNK_BYTES;
use tokio::{
    io::{AsyncReadExt, Interest},
    net::UnixStream,
};

use super::Broken;

const READ_BYTES: usize = 16 << 10;
/// A buffer that one long message grew past this is freed rather than reused.
const BUFFER_BYTES_KEPT: usize = 1 << 20;

pub struct Socket {
    stream: UnixStream,
    incoming: BytesMut,
    /// How much of a frame that is too long has yet to be thrown away.
    unwanted: usize,
    outgoing: BytesMut,
    /// COPY data that goes after `outgoing`, each with the frames that go after it.
    copies: VecDeque<(Spool, BytesMut)>,
}

impl Socket {
    pub async fn connect(path: &Path) -> io::Result<Self> {
        let stream = UnixStream::connect(path).await?;
        let (incoming, outgoing) = Default::default();
        Ok(Self { stream, incoming, unwanted: 0, outgoing, copies: VecDeque::new() })
    }

    /// Where to append frames. They are written during [`read`](Self::read).
    pub fn out(&mut self) -> &mut BytesMut {
        self.copies.back_mut().map_or(&mut self.outgoing, |(_, after)| after)
    }

    /// Appends `data` as CopyData frames, which are made only as the server takes them.
    pub fn copy(&mut self, data: Spool) {
        self.copies.push_back((data, BytesMut::new()));
    }

    /// Whether the server has said nothing since the last reply. A goodbye is something.
    pub fn is_quiet(&mut self) -> bool {
        self.fill().is_ok() && self.incoming.is_empty()
    }

    /// Cancel-safe.
    pub async fn read(&mut self) -> Result<Frame, Broken> {
        loop {
            if let Some(frame) = self.take()? {
                if frame.bytes().len() > BUFFER_BYTES_KEPT {
                    self.incoming = BytesMut::from(&self.incoming[..]);
                }
                return Ok(frame);
            }
            if self.write()? {
                // Unlike `fill`, this takes a short read to mean that no more has come.
                self.incoming.reserve(READ_BYTES);
                if self.stream.read_buf(&mut self.incoming).await? == 0 {
                    return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
                }
            } else if self
                .stream
                .ready(Interest::READABLE | Interest::WRITABLE)
                .await?
                .is_readable()
            {
                self.fill()?;
            }
        }
    }

    /// A frame that is too long is never held, and a short one takes its place.
    fn take(&mut self) -> Result<Option<Frame>, Malformed> {
        let skipped = self.unwanted.min(self.incoming.len());
        self.incoming.advance(skipped);
        self.unwanted -= skipped;
        match Frame::take(&mut self.incoming, FRAME_BYTES_MAX) {
            Err(Malformed::TooLong(length)) => {
                self.unwanted = length + 1;
                Ok(Some(match self.incoming.first() {
                    Some(b'E') => row_too_long().frame(b'E'),
                    _ => Frame::new(TOO_LONG_TAG, b""),
                }))
            }
            taken => taken,
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        self.incoming.reserve(READ_BYTES);
        match self.stream.try_read_buf(&mut self.incoming) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    /// Writes what the socket takes at once, and returns whether that was all.
    pub fn write(&mut self) -> io::Result<bool> {
        loop {
            if self.outgoing.is_empty() {
                let Some((data, after)) = self.copies.front_mut() else { return Ok(true) };
                if let Some(chunk) = data.next(CHUNK_BYTES)? {
                    put_frame(&mut self.outgoing, b'd', |out| out.put_slice(&chunk));
                } else {
                    self.outgoing = std::mem::take(after);
                    self.copies.pop_front();
                    continue;
                }
            }
            match self.stream.try_write(&self.outgoing) {
                Ok(written) if written == self.outgoing.len() => {
                    self.outgoing.clear();
                    if self.outgoing.try_reclaim(BUFFER_BYTES_KEPT) {
                        self.outgoing = BytesMut::new();
                    }
                }
                Ok(written) => self.outgoing.advance(written),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
    }
}
