//! Sorts the frames of one step's reply: the client's, and what the SQL layer tells the agent.

use std::io;

use bytes::Bytes;
use pgbft_frames::{
    Frame, Report, Spool,
    digest::ReplyHasher,
    limits::{ReplyLimits, TOO_LONG_TAG},
    reply::{Change, OPAQUE_TYPES_TAG, TEMPORARY_SETTING},
};
use pgbft_protocol::{Digest, Expect, Setting};

use super::{
    Broken,
    connection::{Connection, Label},
    context::without_internals,
    draws::DrawLog,
    statements,
};

/// A client can raise the same notices too, but not from inside these functions.
const DRAW_CONTEXTS: [&[u8]; 2] =
    [b"PL/pgSQL function pg_bft.next_value(", b"PL/pgSQL function pg_bft.report("];
const LOCKS_CONTEXT: &[u8] = b"PL/pgSQL function pg_bft.announce_locks(";

/// Takes the frames of a reply.
pub trait Sink: Send {
    fn frame(&mut self, frame: &Frame) -> impl Future<Output = ()> + Send;
}

/// For a reply of which only the digest is wanted.
pub struct Discard;

impl Sink for Discard {
    async fn frame(&mut self, _: &Frame) {}
}

/// For a reply that is known to be short.
impl Sink for Vec<u8> {
    async fn frame(&mut self, frame: &Frame) {
        self.extend_from_slice(frame.bytes());
    }
}

pub struct StepResult {
    pub digest: Digest,
    pub error: Option<Report>,
    pub draws: Bytes,
    /// The statement asked for facts about the server, and read no user's table or function.
    pub catalog_only: bool,
    /// Set by a seal that succeeded.
    pub write_set: Option<Spool>,
    /// A function of session-level advisory locks ran.
    pub locked: bool,
}

impl StepResult {
    pub fn expect(&self) -> Expect {
        pgbft_frames::reply::expect(self.digest, self.error.as_ref())
    }
}

/// One step's reply, as it comes in.
pub struct Reading<'a, S> {
    sink: &'a mut S,
    pub hasher: ReplyHasher,
    limits: ReplyLimits,
    /// The reply has just passed a limit, and its statement may still run.
    pub overflowed: bool,
    pub error: Option<Report>,
    pub draws: DrawLog,
    pub user_reads: Vec<Option<Bytes>>,
    /// What the seal returned: the write set, or NULL if it is large.
    pub sealed: Option<Option<Bytes>>,
    /// The seal found temporary objects.
    pub temporary: bool,
    /// A function of session-level advisory locks ran.
    pub locked: bool,
}

impl<'a, S: Sink> Reading<'a, S> {
    pub fn new(sink: &'a mut S, hasher: ReplyHasher, limits: ReplyLimits) -> Self {
        let (error, draws, user_reads, sealed) = Default::default();
        Self {
            sink,
            hasher,
            limits,
            overflowed: false,
            error,
            draws,
            user_reads,
            sealed,
            temporary: false,
            locked: false,
        }
    }

    pub async fn take(
        &mut self,
        connection: &mut Connection,
        label: Label,
        frame: Frame,
    ) -> Result<(), Broken> {
        let value = || frame.fields().value();
        match (label, frame.tag()) {
            // What follows an error only says that the transaction has failed.
            _ if self.error.is_some() => {}
            (_, b'E') => {
                self.fail(without_internals(statements::without_name(Report::parse(&frame))))
                    .await?
            }
            (Label::Client(_) | Label::Seal, b'N') => self.notice(connection, &frame).await?,
            (Label::Client(_), _) | (_, TOO_LONG_TAG) => self.emit(&frame).await?,
            (Label::Seal, b'V') => self.sealed = Some(value()?),
            (Label::OpaqueTypes, b'V') => {
                self.emit(&Frame::new(OPAQUE_TYPES_TAG, &value()?.unwrap_or_default())).await?;
            }
            (Label::UserReads, b'V') => self.user_reads.push(value()?),
            (Label::AssignedId, b'V') if value()?.is_some() => {
                self.fail(Report::error("25006", "cannot write in a read-only transaction"))
                    .await?;
            }
            (Label::Watch(name), b'V') => {
                let value = String::from_utf8_lossy(&value()?.unwrap_or_default()).into_owned();
                self.emit(&Change { setting: Setting { name, value }, local: false }.frame())
                    .await?;
            }
            _ => {}
        }
        Ok(())
    }

    async fn notice(&mut self, connection: &mut Connection, frame: &Frame) -> io::Result<()> {
        let report = Report::parse(frame);
        let raised_in =
            |function: &[u8]| report.get(b'W').is_some_and(|at| at.starts_with(function));
        match (report.code(), report.get(b'V')) {
            (b"PB001", _) => {
                let Some(change) = parse_change(report.message()) else { return Ok(()) };
                self.temporary |= change.setting.name == TEMPORARY_SETTING;
                connection.note_setting(&change.setting.name);
                self.emit(&change.frame()).await
            }
            (b"PB002", _) if DRAW_CONTEXTS.into_iter().any(raised_in) => {
                self.draws.add(report.message());
                Ok(())
            }
            (b"PB003", _) if raised_in(LOCKS_CONTEXT) => {
                (connection.holds_locks, self.locked) = (report.message() == b"t", true);
                Ok(())
            }
            // These tell of one server's workings.
            (_, Some(b"DEBUG" | b"LOG")) => Ok(()),
            _ => self.emit(&without_internals(report).frame(b'N')).await,
        }
    }

    pub async fn fail(&mut self, error: Report) -> io::Result<()> {
        if self.error.is_none() {
            self.pass_on(&error.frame(b'E')).await?;
            self.error = Some(error);
        }
        Ok(())
    }

    async fn emit(&mut self, frame: &Frame) -> io::Result<()> {
        let Err(error) = self.limits.admit(frame) else { return self.pass_on(frame).await };
        self.overflowed = true;
        self.fail(error).await
    }

    async fn pass_on(&mut self, frame: &Frame) -> io::Result<()> {
        self.sink.frame(frame).await;
        self.hasher.add(frame)
    }
}

/// Reads the notice that pgbft's `set_config` raises.
fn parse_change(message: &[u8]) -> Option<Change> {
    let mut words = message.split(|byte| *byte == b' ');
    let local = words.next()? == b"l";
    let mut text = || String::from_utf8(hex::decode(words.next()?).ok()?).ok();
    Some(Change { setting: Setting { name: text()?.to_ascii_lowercase(), value: text()? }, local })
}
