//! One replica's reply to one statement, hashed and sorted into its parts as it arrives.
//!
//! A client is sent the parts in the order that the protocol gives them, so a replica gains nothing
//! by shuffling frames whose order the digest does not cover.

use std::io;

use bytes::{Bytes, BytesMut};
use pgbft_frames::{
    Frame, Report, Spool, SpoolWriter,
    digest::ReplyHasher,
    limits::ReplyLimits,
    put_string,
    reply::{Change, FRAME_BYTES_MAX, OPAQUE_TYPES_TAG},
};
use pgbft_protocol::{CHUNK_BYTES, Digest, Done, Expect, Order, Position, ReplicaId};

use super::Replicas;
use crate::errors;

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
    /// No correct replica passes them.
    limits: ReplyLimits,
}

impl Collector {
    pub fn new(replicas: &Replicas, order: Order, mixed: bool) -> Self {
        Self {
            answer: Answer::default(),
            pending: BytesMut::new(),
            hasher: ReplyHasher::new(order, replicas.spool_directory.clone())
                .across_versions(mixed),
            body: SpoolWriter::new(replicas.spool_directory.clone()),
            limits: ReplyLimits::new(replicas.in_force().transaction_bytes_max),
        }
    }

    pub fn add(&mut self, frames: &Bytes) -> io::Result<()> {
        self.pending.extend_from_slice(frames);
        while let Some(frame) =
            Frame::take(&mut self.pending, FRAME_BYTES_MAX).map_err(io::Error::other)?
        {
            self.limits.admit(&frame).map_err(io::Error::other)?;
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

/// The client's error, if a [`Collector`] failed for the proxy's own disk and not for the reply.
pub fn spool_error(error: &io::Error) -> Option<Report> {
    error.raw_os_error().map(|_| errors::spool(error))
}

/// The error with which a replica turned down a request.
pub fn refusal(done: &Done) -> Option<Report> {
    let frame = Frame::take(&mut BytesMut::from(&done.frames[..]), CHUNK_BYTES).ok()??;
    (frame.tag() == b'E').then(|| Report::parse(&frame))
}

impl Replicas {
    /// One that f+1 replicas gave. `refusals` has at most one from each.
    pub(super) fn witnessed_refusal<'a>(
        &self,
        refusals: impl IntoIterator<Item = &'a Report, IntoIter: Clone>,
    ) -> Option<Report> {
        // Versions word an error differently, and each names its own source file.
        let mixed = self.in_force().mixed_versions;
        let same =
            |a: &Report, b: &Report| a.code() == b.code() && (mixed || a.message() == b.message());
        let all = refusals.into_iter();
        let support = |one: &Report| all.clone().filter(|other| same(one, other)).count();
        all.clone().find(|one| support(one) >= self.cluster.witnesses()).cloned()
    }
}

/// The notices that `body` begins with, up to a chunk of them.
pub fn notices(mut body: Spool) -> io::Result<Spool> {
    let mut frames = BytesMut::from(body.next(CHUNK_BYTES)?.unwrap_or_default());
    let mut notices = BytesMut::new();
    while let Ok(Some(frame)) = Frame::take(&mut frames, FRAME_BYTES_MAX)
        && frame.tag() == b'N'
    {
        notices.extend_from_slice(frame.bytes());
    }
    Ok(Spool::Memory(notices.freeze()))
}
