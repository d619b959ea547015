//! One replica's reply to one statement, hashed and sorted into its parts as it arrives.
//!
//! A client is sent the parts in the order that the protocol gives them, so a replica gains nothing
//! by shuffling frames whose order the digest does not cover.

use std::io;

use bytes::{Bytes, BytesMut};
use pgbft_frames::{
    Frame, Report, Spool, SpoolWriter,
    digest::ReplyHasher,
    put_string,
    reply::{Change, FRAME_BYTES_MAX, OPAQUE_TYPES_TAG},
};
use pgbft_protocol::{Digest, Done, Expect, Order, Position, ReplicaId};

use super::Replicas;

const CHANGES_MAX: usize = 1024;
const CHANGE_BYTES_MAX: usize = 64 << 10;
/// A result may be this many times as long as a transaction.
const RESULT_SIZE_FACTOR: u64 = 16;

#[derive(Clone, Debug, Default)]
pub enum End {
    /// The statement was only described, or the step has no reply.
    #[default]
    Nothing,
    /// CommandComplete or EmptyQueryResponse.
    Complete(Frame),
    Error(Report),
}

#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub digest: Digest,
    pub position: Position,
    pub exact: bool,
    pub catalog_only: bool,
    /// The replica whose frames these are, and so whose OIDs.
    pub source: Option<ReplicaId>,
    /// How far it got, which says which acknowledgements come before an error.
    pub parsed: bool,
    pub bound: bool,
    pub parameters: Option<Frame>,
    /// RowDescription or NoData.
    pub description: Option<Frame>,
    /// CopyInResponse or CopyOutResponse.
    pub copy: Option<Frame>,
    /// Rows and notices.
    pub body: Spool,
    pub changes: Vec<Change>,
    pub end: End,
}

impl Answer {
    /// The answer to a statement that the proxy carries out itself.
    pub fn local(end: End) -> Self {
        Self {
            parsed: true,
            bound: true,
            description: Some(Frame::new(b'n', b"")),
            end,
            ..Self::default()
        }
    }

    pub fn tag(tag: &str) -> Self {
        let mut body = BytesMut::new();
        put_string(&mut body, tag.as_bytes());
        Self::local(End::Complete(Frame::new(b'C', &body)))
    }

    #[must_use]
    pub fn with_notice(self, notice: &Report) -> Self {
        Self { body: Spool::Memory(notice.frame(b'N').bytes().clone()), ..self }
    }

    pub fn error(&self) -> Option<&Report> {
        if let End::Error(error) = &self.end { Some(error) } else { None }
    }

    pub fn has_code(&self, code: &str) -> bool {
        self.error().is_some_and(|error| error.code() == code.as_bytes())
    }

    /// The command tag, without its terminator.
    pub fn command(&self) -> &[u8] {
        match &self.end {
            End::Complete(frame) => frame.body().strip_suffix(b"\0").unwrap_or_default(),
            _ => b"",
        }
    }

    pub fn expect(&self) -> Expect {
        pgbft_frames::reply::expect(self.digest, self.error())
    }
}

pub struct Collector {
    answer: Answer,
    pending: BytesMut,
    hasher: ReplyHasher,
    body: SpoolWriter,
    bytes_left: u64,
}

impl Collector {
    pub fn new(replicas: &Replicas, order: Order, mixed: bool) -> Self {
        Self {
            answer: Answer::default(),
            pending: BytesMut::new(),
            hasher: ReplyHasher::new(order, replicas.spool_directory.clone())
                .across_versions(mixed),
            body: SpoolWriter::new(replicas.spool_directory.clone()),
            bytes_left: replicas
                .in_force()
                .transaction_bytes_max
                .saturating_mul(RESULT_SIZE_FACTOR),
        }
    }

    pub fn add(&mut self, frames: &Bytes) -> io::Result<()> {
        let left = self.bytes_left.checked_sub(frames.len() as u64);
        self.bytes_left = left.ok_or_else(|| io::Error::other("the result is too long"))?;
        self.pending.extend_from_slice(frames);
        while let Some(frame) =
            Frame::take(&mut self.pending, FRAME_BYTES_MAX).map_err(io::Error::other)?
        {
            self.hasher.add(&frame)?;
            let answer = &mut self.answer;
            match frame.tag() {
                b'1' => answer.parsed = true,
                b'2' => answer.bound = true,
                b't' => answer.parameters = Some(frame),
                b'T' | b'n' => answer.description = Some(frame),
                b'G' | b'H' => answer.copy = Some(frame),
                b'D' | b'd' => self.body.write(frame.bytes())?,
                // Only the fields that were hashed.
                b'N' => self.body.write(Report::parse(&frame).frame(b'N').bytes())?,
                b'c' | OPAQUE_TYPES_TAG => {}
                b'C' | b'I' => answer.end = End::Complete(frame),
                b'E' => answer.end = End::Error(Report::parse(&frame)),
                b'S' => {
                    let change = Change::parse(&frame).map_err(io::Error::other)?;
                    answer.changes.retain(|old| {
                        (&old.setting.name, old.local) != (&change.setting.name, change.local)
                    });
                    if answer.changes.len() == CHANGES_MAX || frame.body().len() > CHANGE_BYTES_MAX
                    {
                        return Err(io::Error::other("the statement changes too many settings"));
                    }
                    answer.changes.push(change);
                }
                _ => return Err(io::Error::other("the reply has a frame of an unknown kind")),
            }
        }
        Ok(())
    }

    /// The digest is the proxy's own, of the frames that it will serve.
    pub fn finish(mut self, done: &Done) -> io::Result<Answer> {
        self.add(&done.frames)?;
        let described = self.answer.description.is_some();
        Ok(Answer {
            digest: self.hasher.finish()?,
            body: self.body.finish()?,
            position: done.position,
            exact: done.exact,
            catalog_only: done.catalog_only,
            // No digest covers these two, so they are believed only of a statement that failed early.
            parsed: self.answer.parsed || self.answer.bound || described,
            bound: self.answer.bound || described,
            ..self.answer
        })
    }
}

/// The notices that `body` begins with, up to a chunk of them.
pub fn notices(mut body: Spool) -> io::Result<Spool> {
    let mut frames = BytesMut::from(body.next(pgbft_protocol::CHUNK_BYTES)?.unwrap_or_default());
    let mut notices = BytesMut::new();
    while let Ok(Some(frame)) = Frame::take(&mut frames, FRAME_BYTES_MAX)
        && frame.tag() == b'N'
    {
        notices.extend_from_slice(frame.bytes());
    }
    Ok(Spool::Memory(notices.freeze()))
}
