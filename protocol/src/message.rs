//! What proxies and agents say to an agent over a link, and what it says back.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::{
    Batch, Begin, Blacklist, Clock, Commitment, Consent, Context, Digest, Epoch, Layout, Link,
    Login, Outcome, Position, Profile, Proof, Question, RECORD_BYTES_MAX, Readmission, Record,
    ReplicaId, Root, Roster, Seal, SessionId, Signed, Statement, Step, Survey, Surveyed, Testimony,
    Ticket, Transaction, TransactionId, Vote,
};

/// Long replies, COPY data and blobs cross a link in pieces of about this size.
pub const CHUNK_BYTES: usize = 256 << 10;

/// How much longer a busy machine may take over a message of `bytes` than over a short one: to
/// carry it, check it and store it.
pub fn transfer_time_max(bytes: usize) -> Duration {
    Duration::from_secs((bytes.min(RECORD_BYTES_MAX) >> 20) as u64)
}

/// A request, and the id that its replies carry.
pub type Call = (TransactionId, Request);

/// The state that a statement should see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum At {
    /// The newest, which must be at least this.
    Least(Position),
    /// Exactly this, as kept by an ordered [`Begin`].
    Pinned(Position),
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// First on every link: its id's instance is the one whose outcomes this link gets.
    Hello,
    /// Asks for a [`View`] now, followed by [`Reply::Reported`].
    Report,
    /// Runs one statement read-only. Without `rows`, only its digest comes back.
    Read {
        context: Context,
        at: At,
        clock: Option<Clock>,
        statement: Statement,
        rows: bool,
    },
    /// Runs VACUUM or its kin, outside any transaction.
    Maintain {
        context: Context,
        least: Position,
        statement: Statement,
    },
    /// Has a `Begin` ordered, and keeps its snapshot until `Close`.
    Pin(Begin),
    /// Starts speculating. `on_head` pauses batching meanwhile, so nothing can overtake it.
    Open {
        epoch: Epoch,
        context: Context,
        at: At,
        on_head: bool,
    },
    /// The next piece of the COPY data that the next step names.
    Upload(Bytes),
    Step(Step),
    Commit(Signed<Record>),
    /// Interrupts the step that is running.
    Cancel,
    /// Drops a read, a pin, or a transaction that has not been signed.
    Close,
    Abort(Signed<Ticket>),
    /// Asks for an outcome; there is no reply while it is undecided.
    Ask(Ticket),
    /// The coordinator of this epoch does not serve the proxy.
    Complain(Epoch),
    /// This replica was outvoted on a read, at the position that it named.
    Accuse(ReplicaId),
    /// From the coordinator: replay this, and vote.
    Propose(Arc<Batch>),
    FetchBatch {
        position: Position,
        digest: Digest,
    },
    FetchBlob {
        digest: Digest,
        offset: u64,
    },
    /// Asks what proves a client to be `role`, as of `least` or later.
    Credentials {
        role: String,
        least: Position,
    },
    /// The session is still there. A replica forgets one that it has not heard of for a while.
    /// The reply is [`Reply::Locks`].
    Keep(SessionId),
    /// Drops the session's temporary objects and advisory locks.
    Release(SessionId),
    /// Replaces what this call listens to. It ends with no channels, or with its link.
    Listen(Subscription),
    /// From the coordinator: others are voting on this, so it need not be fetched later.
    Offer(Arc<Batch>),
    /// The call's pin is still in use. A replica drops one that it has not heard of for too long.
    Renew,
    Survey(Survey),
    /// Asks for [`Reply::Reported`] once its server has answered a query.
    Probe,
    /// From an operator, with a replica's key: have this ordered.
    Consent(Signed<Consent>),
    /// The same, for a proxy that is blacklisted.
    Readmit(Signed<Readmission>),
    /// Asks for a [`Commitment`] to a committed ticket's transaction.
    Receipt(Ticket),
    /// Asks for as many of these links as it has in a row, under its seal.
    Links {
        first: Position,
        count: u64,
    },
    Layout {
        database: String,
        table: String,
    },
    /// Runs a read in a snapshot that is pinned, and signs the digest of its answer.
    Testify {
        context: Context,
        position: Position,
        clock: Option<Clock>,
        statement: Statement,
    },
    Prove(Question),
    /// From a replica: sign the root of this database's tree at this position.
    Vouch {
        database: String,
        position: Position,
    },
    /// Replaces what the replica knows of this link's clients. It has no reply.
    Census(Vec<Sessions>),
    /// Asks for the [`Room`] that a new client has, as of `least` or later.
    Admit {
        login: Login,
        least: Position,
    },
    /// The coordinator is being sent a message of this many bytes, until `Close`. That explains why
    /// it keeps other proxies waiting.
    Announce(u32),
}

/// A replica takes no more of one [`Request::Census`].
pub const CENSUS_ENTRIES_MAX: usize = 4096;

/// How many clients of one proxy are logged in to one database as one role.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Sessions {
    pub role: String,
    pub database: String,
    pub count: u32,
}

/// How many clients each `CONNECTION LIMIT` leaves to one proxy, beside those of the others.
/// `None` where no limit applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Room {
    pub role: Option<u32>,
    pub database: Option<u32>,
}

pub const CHANNELS_MAX: usize = 1024;
/// The most that one transaction's notifications may hold, in [`Notification::bytes`].
pub const NOTIFICATIONS_BYTES_MAX: usize = 4 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Subscription {
    pub database: String,
    /// Of the channels and the payloads.
    pub encoding: String,
    pub channels: BTreeSet<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Notification {
    pub channel: Bytes,
    pub payload: Bytes,
}

impl Notification {
    pub fn bytes(&self) -> usize {
        self.channel.len() + self.payload.len() + 16
    }
}

/// What one commit sent to a subscription's channels.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Notified {
    pub position: Position,
    pub transaction: TransactionId,
    /// `None` if there were too many.
    pub notifications: Option<Vec<Notification>>,
}

/// What a client must know to log in as a role.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Credentials {
    /// As `pg_authid` has it. Empty if the role has no password, or does not exist.
    pub verifier: String,
    pub valid_until: Option<Clock>,
    /// The role exists, and has LOGIN.
    pub may_log_in: bool,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Response {
    /// Sent when the roster changes, and as a heartbeat.
    View(View),
    Reply(TransactionId, Reply),
    Profile(Arc<Profile>),
}

/// What one replica says about itself and the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct View {
    pub roster: Roster,
    pub position: Position,
    pub catching_up: bool,
    pub dropped_messages: u64,
    /// It serves the log, and the batches, only after this height.
    pub horizon: u64,
    /// It collects write sets to apply later, and a read would make it apply them now.
    pub spared: bool,
    /// Some table has opted in to reads with a proof.
    pub proves: bool,
    pub blacklist: Blacklist,
    /// Why it makes no progress, if it has work and makes none.
    pub stall: Option<String>,
    /// It expects a long message, over which it may fall silent for this many seconds more.
    pub silence_seconds: u8,
}

/// The most of [`View::silence_seconds`] that is granted.
pub const SILENCE_SECONDS_MAX: u8 = 12;
/// The longest [`View::stall`] that is shown.
pub const STALL_BYTES_MAX: usize = 300;

/// The end of a statement's reply.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Done {
    /// The last of its frames.
    pub frames: Bytes,
    pub digest: Digest,
    /// It saw nothing after this position.
    pub position: Position,
    /// It saw everything up to that position, too.
    pub exact: bool,
    /// It asked for facts about the server, and read no user's table or function.
    pub catalog_only: bool,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Reply {
    /// Part of a statement's reply, as PostgreSQL frames cut anywhere.
    Frames(Bytes),
    Done(Done),
    Reported,
    Pinned(Position),
    Outcome(Outcome),
    /// This replica cannot do it, or has dropped it. That says nothing about data.
    Unavailable(String),
    Vote(Signed<Vote>),
    Batch(Arc<Batch>),
    Chunk(Bytes),
    /// With the position that they were read at, unless a commit ran meanwhile.
    Credentials(Credentials, Option<Position>),
    /// Whether this replica holds advisory locks for the session. A step that may have changed that
    /// sends it before its `Done`.
    Locks(bool),
    Listening,
    Notified(Notified),
    Surveyed(Surveyed),
    Commitment(Signed<Commitment>, Option<Arc<Transaction>>),
    Links(Vec<Link>, Signed<Seal>),
    /// `None` if there is no such table.
    Layout(Option<Layout>),
    Testimony(Signed<Testimony>),
    Proof(Proof),
    Root(Signed<Root>),
    /// Before an outcome: these replicas differed from the coordinator, and the vote was split.
    Dissent(Vec<ReplicaId>),
    Room(Room),
}
