//! What a proxy signs at COMMIT: everything that another replica needs to run a transaction again.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::{Clock, Cluster, Digest, Epoch, Position, PublicKey, Signable, Signed, TransactionId};

/// The most SQL text and parameters in one record. COPY data travels apart, as a [`Blob`].
pub const RECORD_BYTES_MAX: usize = 48 << 20;
/// Anything longer is kept in a file, and named by its digest.
pub const BLOB_INLINE_BYTES_MAX: usize = 64 << 10;
/// Followers refuse a clock that is further ahead of theirs than this.
pub const CLOCK_AHEAD_MICROS_MAX: i64 = 5_000_000;
/// Followers refuse a transaction that began longer ago than this.
pub const TRANSACTION_AGE_MICROS_MAX: i64 = 6 * 3600 * 1_000_000;

/// Bytes that may be too many to hold in memory.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Blob {
    Inline(Bytes),
    Stored { digest: Digest, bytes: u64 },
}

impl Blob {
    pub const EMPTY: Self = Self::Inline(Bytes::new());

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Stored { bytes, .. } => *bytes,
        }
    }
}

/// What a client's startup packet said.
#[derive(Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Login {
    pub database: String,
    pub role: String,
    pub options: Vec<Setting>,
}

impl Login {
    /// PostgreSQL's own limit on a startup packet.
    const BYTES_MAX: usize = 10_000;
    /// Begins the name of an option that is not UTF-8. The rest, and the value, are in hexadecimal.
    const RAW: &str = "pgbft raw ";

    /// Adds an option as a startup packet has it, in whatever encoding.
    pub fn push_option(&mut self, name: &[u8], value: &[u8]) {
        self.options.push(match (str::from_utf8(name), str::from_utf8(value)) {
            (Ok(name), Ok(value)) if !name.starts_with(Self::RAW) => {
                Setting { name: name.into(), value: value.into() }
            }
            _ => Setting {
                name: format!("{}{}", Self::RAW, hex::encode(name)),
                value: hex::encode(value),
            },
        });
    }

    /// The names and values that [`push_option`](Self::push_option) was given.
    pub fn raw_options(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let raw = |Setting { name, value }: &Setting| {
            let decoded = |name| Some((hex::decode(name).ok()?, hex::decode(value).ok()?));
            let decoded = name.strip_prefix(Self::RAW).and_then(decoded);
            decoded.unwrap_or_else(|| (name.clone().into(), value.clone().into()))
        };
        self.options.iter().map(raw).collect()
    }

    /// Whether it logs in as `role` and nobody else, to an ordinary session.
    pub fn is_well_formed(&self) -> bool {
        let reserved = |name: &[u8]| matches!(name, b"" | b"user" | b"database" | b"replication");
        let options = self.raw_options();
        let texts = || {
            let options = options.iter().flat_map(|(name, value)| [&name[..], &value[..]]);
            options.chain([self.database.as_bytes(), self.role.as_bytes()])
        };
        !options.iter().any(|(name, _)| reserved(name))
            && texts().all(|text| !text.contains(&0))
            && texts().map(|text| text.len() + 1).sum::<usize>() <= Self::BYTES_MAX
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Setting {
    pub name: String,
    pub value: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Isolation {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

/// Everything but the data that a statement's answer may depend on.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Context {
    pub login: Login,
    /// Applied in order, on top of the login's.
    pub settings: Vec<Setting>,
    pub isolation: Isolation,
    pub clock: Clock,
    pub seed: [u8; 32],
}

/// A statement made with SQL's PREPARE. It exists on a replica only while one statement runs.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Prepared {
    pub name: Bytes,
    /// The PREPARE to run first; `None` if the statement is itself that PREPARE.
    pub sql: Option<Bytes>,
}

/// How much of the order of rows is part of an answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Order {
    #[default]
    Any,
    /// Only which row is first: it is the header line of a COPY.
    Header,
    Exact,
}

/// One SQL statement, complete in itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Statement {
    /// In the client's encoding.
    pub sql: Bytes,
    /// Built-in types only. [`declare`](Self::declare) gives a user's.
    pub parameter_types: Vec<u32>,
    /// A Bind message from its parameter formats on. `None` only describes the statement.
    pub arguments: Option<Bytes>,
    /// The data for COPY FROM STDIN; without it such a statement is made to fail.
    pub copy: Option<Blob>,
    pub prepared: Option<Prepared>,
    /// Settings whose values, after the statement, are part of its reply.
    pub watch: Vec<String>,
    pub order: Order,
    /// Whether the answer may belong to one server, provided that it reads no user's data.
    pub server_facts: bool,
    /// Whether a replica may keep the parsed statement for the same context's settings.
    pub reusable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Step {
    Run(Statement),
    Set(Setting),
    /// Moves the statement clock, and reseeds randomness.
    Tick(Clock),
    /// Fires deferred constraints and reads the write set. Nothing may follow it.
    Seal,
    /// CREATE DATABASE or its kin, which no transaction can hold. Each replica runs it at commit.
    Ordered(Statement),
}

impl Step {
    pub fn copy(&self) -> Option<&Blob> {
        match self {
            Self::Run(statement) => statement.copy.as_ref(),
            _ => None,
        }
    }
}

/// The reply that the client saw, which a replay must give too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Expect {
    Success(Digest),
    Error(Digest),
    /// It failed for a reason that says nothing about data, so a replay leaves it out.
    Skip,
}

/// The right to commit once. It lapses when its epoch ends or the history moves far past `base`,
/// which is what lets replicas forget old decisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Ticket {
    pub proxy: PublicKey,
    pub id: TransactionId,
    pub epoch: Epoch,
    pub base: Position,
}

/// A signed ticket, alone, asks that its record never commit.
impl Signable for Ticket {
    const KIND: &'static str = "abort";
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub ticket: Ticket,
    pub context: Context,
    /// The pinned state that it read, above READ COMMITTED.
    pub snapshot: Option<Position>,
    /// Correct replicas may differ on it, so a coordinator that is outvoted is not suspected.
    pub blameless: bool,
    pub steps: Vec<(Step, Expect)>,
}

impl Signable for Record {
    const KIND: &'static str = "record";
}

impl Signed<Record> {
    /// Whether a replica may run it: a proxy signed it, for a role that the proxy is granted.
    pub fn is_authorised(&self, cluster: &Cluster) -> bool {
        let record = &self.value;
        cluster.grants(record.ticket.proxy, &record.context.login)
            && record.is_well_formed()
            && self.is_signed_by(cluster.id, record.ticket.proxy)
    }
}

impl Record {
    /// Whether it asks to commit. Otherwise it ends in an error, and asks only for verification.
    pub fn commits(&self) -> bool {
        matches!(self.steps.last(), Some((Step::Seal, Expect::Success(_))))
    }

    /// The statement to run at commit, if that is all that the record does.
    pub fn ordered(&self) -> Option<&Statement> {
        match &self.steps[..] {
            [(Step::Ordered(statement), Expect::Success(_)), (Step::Seal, _)] => Some(statement),
            _ => None,
        }
    }

    /// A step after the seal could write something that the write set does not show.
    pub fn is_well_formed(&self) -> bool {
        self.steps.iter().rev().skip(1).all(|(step, _)| *step != Step::Seal)
            && self.steps.iter().any(|(_, expect)| *expect != Expect::Skip)
    }

    pub fn clocks_are_plausible(&self, now: Clock) -> bool {
        let earliest = now.0.saturating_sub(TRANSACTION_AGE_MICROS_MAX);
        let latest = now.0.saturating_add(CLOCK_AHEAD_MICROS_MAX);
        let ticks = self.steps.iter().filter_map(|(step, _)| match step {
            Step::Tick(clock) => Some(*clock),
            _ => None,
        });
        ticks.chain([self.context.clock]).all(|clock| (earliest..=latest).contains(&clock.0))
    }

    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        self.steps.iter().filter_map(|(step, _)| step.copy())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_option(name: &[u8], value: &[u8]) -> Login {
        let mut login = Login { database: "d".into(), role: "r".into(), options: Vec::new() };
        login.push_option(name, value);
        assert_eq!(login.raw_options(), [(name.to_vec(), value.to_vec())]);
        login
    }

    #[test]
    fn an_option_that_is_not_utf8_is_checked_like_any_other() {
        assert!(with_option(b"application_name", &[0xE9; 9_000]).is_well_formed());
        assert!(with_option(b"pgbft raw 75736572", b"61").is_well_formed());
        assert!(!with_option(b"application_name", &[0xE9; 10_000]).is_well_formed());
        assert!(!with_option(b"replication", b"\xE9").is_well_formed());
        assert!(!with_option(b"a", b"\xE9\0replication\0on").is_well_formed());
    }
}
