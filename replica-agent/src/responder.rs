//! The way back to whoever made a call.

use std::{collections::HashMap, io};

use bytes::BytesMut;
use parking_lot::Mutex;
use pgbft_frames::{Frame, Report, digest::ReplyHasher};
use pgbft_protocol::{
    CHUNK_BYTES, Digest, Done, Order, Outcome, Position, PublicKey, Reply, Response, Ticket,
    TransactionId,
};
use pgbft_transport::Sender;

use crate::{
    agent::Agent,
    backend::{Broken, Sink},
};

/// A failed send is not reported: the link's own task sees it close, and ends its calls.
#[derive(Clone)]
pub struct Responder {
    pub id: TransactionId,
    pub link: Sender,
}

impl Responder {
    pub async fn send(&self, reply: Reply) {
        let _ = self.link.send(&Response::Reply(self.id, reply)).await;
    }

    pub fn post(&self, reply: Reply) {
        let _ = self.link.try_send(&Response::Reply(self.id, reply));
    }

    pub fn unavailable(&self, reason: impl ToString) {
        self.post(Reply::Unavailable(reason.to_string()));
    }

    /// Answers a statement that never ran. A refused login is an answer, to be compared like any.
    pub async fn fail(&self, agent: &Agent, error: Broken) {
        let answer = |report: Report| {
            let frame = report.frame(b'E');
            let mut hasher = ReplyHasher::new(Order::Any, agent.database.spool_directory.clone());
            hasher.add(&frame).ok()?;
            Some((frame, hasher.finish().ok()?))
        };
        let error = match error {
            Broken::Io(error) if is_full(&error) => Broken::Refused(
                Report::error("53100", format!("replica {}'s spool directory is full", agent.me))
                    .detail(error.to_string())
                    .hint("Make room in its agent's directory."),
            ),
            error => error,
        };
        match error {
            Broken::Refused(report) if let Some((frame, digest)) = answer(report.clone()) => {
                let mut relay = Relay::new(self, true);
                relay.frame(&frame).await;
                relay.done(digest, agent.touched(), false, false).await;
            }
            other => self.unavailable(other),
        }
    }
}

fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Sends a reply's frames on in chunks. What it has sent ends with a whole frame, so that an error
/// can follow even if it is dropped.
pub struct Relay<'a> {
    responder: &'a Responder,
    /// `None` if only the digest is wanted.
    frames: Option<BytesMut>,
}

impl<'a> Relay<'a> {
    pub fn new(responder: &'a Responder, rows: bool) -> Self {
        Self { responder, frames: rows.then(BytesMut::new) }
    }

    pub async fn done(self, digest: Digest, position: Position, exact: bool, catalog_only: bool) {
        let frames = self.frames.unwrap_or_default().freeze();
        self.responder
            .send(Reply::Done(Done { frames, digest, position, exact, catalog_only }))
            .await;
    }
}

impl Sink for Relay<'_> {
    async fn frame(&mut self, frame: &Frame) {
        let Some(frames) = &mut self.frames else { return };
        let is_cut = frame.bytes().len() > CHUNK_BYTES;
        for piece in frame.bytes().chunks(CHUNK_BYTES) {
            frames.extend_from_slice(piece);
            if is_cut || frames.len() >= CHUNK_BYTES {
                self.responder.send(Reply::Frames(frames.split().freeze())).await;
            }
        }
    }
}

/// The link of each running proxy, which is told of outcomes unasked.
#[derive(Default)]
pub struct Proxies(Mutex<HashMap<(PublicKey, u64), (u64, Sender)>>);

impl Proxies {
    /// `link` tells this link from a later one of the same instance.
    pub fn register(&self, proxy: PublicKey, instance: u64, link: u64, sender: Sender) {
        self.0.lock().insert((proxy, instance), (link, sender));
    }

    pub fn unregister(&self, link: u64) {
        self.0.lock().retain(|_, (other, _)| *other != link);
    }

    pub fn responder(&self, ticket: &Ticket) -> Option<Responder> {
        let link = self.0.lock().get(&(ticket.proxy, ticket.id.instance))?.1.clone();
        Some(Responder { id: ticket.id, link })
    }

    pub fn tell(&self, ticket: &Ticket, outcome: Outcome) {
        if let Some(responder) = self.responder(ticket) {
            responder.post(Reply::Outcome(outcome));
        }
    }
}
