//! What a replica keeps for one client's session, and how a context names it.
//!
//! A context carries this among its settings, under names that PostgreSQL allows no setting.

use crate::{Context, Isolation, Setting};

const SESSION: &str = "pgbft session";
const DEFINED: &str = "pgbft defined";
const COMPLETE: &str = "pgbft complete";
const MIXED: &str = "pgbft mixed";

/// Why a replica cannot serve a session: it has lost the connection that it kept for it.
pub const SESSION_LOST: &str = "it has lost the session's temporary objects or advisory locks";
/// A verdict names this table if a schema change cannot be made without temporary objects.
pub const TEMPORARY_TABLES: &str = "pg_temp";

/// The proxy keeps this time. A replica's server only shows it.
pub const TRANSACTION_TIMEOUT: &str = "transaction_timeout";
/// A replica's SQLSTATE, with FATAL, for a timer that a routine started on its server and that ran
/// out. No other replica can confirm that, so it is of a class that says nothing about data.
pub const TIMER_RAN_OUT: &str = "57000";
/// The same, for any error that ended its connection under `exit_on_error`.
pub const EXITED_ON_ERROR: &str = "57P01";

/// Drawn at random by the proxy.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, borsh::BorshSerialize, borsh::BorshDeserialize,
)]
pub struct SessionId(pub u128);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    pub id: SessionId,
    /// How many commits in a row have left it temporary objects.
    pub temporary: u64,
    /// The coordinator holds advisory locks for it.
    pub locks: bool,
}

impl Setting {
    /// Whether it is no setting of PostgreSQL's, and so not one that a client may make.
    pub fn is_reserved(&self) -> bool {
        [SESSION, DEFINED, COMPLETE, MIXED].contains(&&*self.name)
    }

    /// Whether PostgreSQL defines it on first use, for as long as the connection lasts.
    pub fn is_custom(name: &str) -> bool {
        name.contains('.') && !name.starts_with("pgbft.")
    }
}

impl Context {
    fn reserved(&self, name: &str) -> Option<&str> {
        self.settings.iter().find(|setting| setting.name == name).map(|setting| &*setting.value)
    }

    fn reserve(&mut self, name: &str, value: Option<String>) {
        self.settings.retain(|setting| setting.name != name);
        self.settings.extend(value.map(|value| Setting { name: name.into(), value }));
    }

    pub fn session(&self) -> Option<Session> {
        let mut words = self.reserved(SESSION)?.split(' ');
        Some(Session {
            id: SessionId(u128::from_str_radix(words.next()?, 16).ok()?),
            temporary: words.next()?.parse().ok()?,
            locks: words.next()?.parse().ok()?,
        })
    }

    #[must_use]
    pub fn with_session(mut self, session: Option<Session>) -> Self {
        let print = |s: Session| format!("{:x} {} {}", s.id.0, s.temporary, s.locks);
        self.reserve(SESSION, session.map(print));
        self
    }

    /// Whether the record holds all of the transaction's reads. If they all match on one later
    /// state, that is as good as its snapshot.
    pub fn is_complete(&self) -> bool {
        self.isolation == Isolation::Serializable || self.reserved(COMPLETE).is_some()
    }

    #[must_use]
    pub fn with_complete(mut self, complete: bool) -> Self {
        self.reserve(COMPLETE, complete.then(String::new));
        self
    }

    /// Whether only what all versions of PostgreSQL have in common is compared.
    pub fn is_mixed(&self) -> bool {
        self.reserved(MIXED).is_some()
    }

    #[must_use]
    pub fn with_mixed(mut self, mixed: bool) -> Self {
        self.reserve(MIXED, mixed.then(String::new));
        self
    }

    /// The custom settings that the session has ever set. They read as empty, and others as NULL.
    pub fn defined(&self) -> impl Iterator<Item = &str> + Clone {
        self.reserved(DEFINED).into_iter().flat_map(|names| names.split(' '))
    }

    #[must_use]
    pub fn with_defined(mut self, names: &[String]) -> Self {
        self.reserve(DEFINED, (!names.is_empty()).then(|| names.join(" ")));
        self
    }
}
