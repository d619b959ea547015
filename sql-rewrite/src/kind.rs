//! The kinds of statement that the proxy tells apart.

use std::ops::Range;

use crate::Refusal;

/// Names are folded, unquoted and truncated as PostgreSQL does it. Settings are in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Empty,
    Begin {
        modes: Modes,
        /// Spelled `START TRANSACTION`, which has its own command tag.
        start: bool,
    },
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(Vec<u8>),
    Release(Vec<u8>),
    RollbackTo(Vec<u8>),
    /// Also `SET transaction_isolation` and its kin, given a valid value.
    SetTransaction(Modes),
    /// Any other `SET`, with the settings that it changes.
    Set {
        names: Vec<String>,
        local: bool,
    },
    /// `RESET`, or a `SET` to the default.
    Reset {
        names: Vec<String>,
        local: bool,
    },
    ResetAll,
    Show(String),
    DiscardAll,
    /// `DISCARD PLANS`, `SEQUENCES` or `TEMP`.
    DiscardOther,
    Prepare {
        name: Vec<u8>,
    },
    /// Also under `EXPLAIN` and `CREATE TABLE AS`.
    Execute {
        name: Vec<u8>,
    },
    /// `None` is `ALL`.
    Deallocate(Option<Vec<u8>>),
    Declare {
        name: Vec<u8>,
        hold: bool,
        scroll: Option<bool>,
        binary: bool,
        /// Where the query is in the input.
        query: Range<usize>,
    },
    Fetch {
        name: Vec<u8>,
        direction: Direction,
        /// Spelled `MOVE`.
        moves: bool,
    },
    /// `None` is `ALL`.
    Close(Option<Vec<u8>>),
    Listen(Vec<u8>),
    /// `None` is `*`.
    Unlisten(Option<Vec<u8>>),
    /// A query with no visible write or lock, or text whose first word starts no statement.
    Read,
    /// Changes or locks something, or runs code that may.
    Write,
    /// `COPY ... FROM STDIN`.
    CopyIn,
    /// `VACUUM`, `ANALYZE` or `CHECKPOINT`.
    Maintenance,
    /// `CREATE DATABASE`, `DROP DATABASE` or `ALTER DATABASE ... RENAME`.
    Database,
    /// Starts like transaction or session control but is not valid. Have PostgreSQL parse it for
    /// the error, and never run it.
    Malformed,
    Refused(Refusal),
}

/// `READ UNCOMMITTED` is `ReadCommitted`, as it is in PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

/// The transaction modes that a statement names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes {
    pub isolation: Option<Isolation>,
    /// The level was spelled `READ UNCOMMITTED`, which `SHOW` repeats.
    pub uncommitted: bool,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

/// Where `FETCH` or `MOVE` goes. A count of `None` is `ALL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward(Option<u64>),
    Backward(Option<u64>),
    Absolute(i64),
    Relative(i64),
}
