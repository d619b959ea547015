//! A session's settings. Replicas keep none between transactions, so each is sent these.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use pgbft_frames::{Fields, Frame, Report, Spool, put_string, reply::Change};
use pgbft_protocol::{CHUNK_BYTES, Login, Setting, TRANSACTION_TIMEOUT};
use pgbft_sql::Dialect;

use super::timer;
use crate::{client::Output, errors};

const SETTINGS_BYTES_MAX: usize = 512 << 10;

/// PostgreSQL tells the client of the first [`REPORTED`]; the proxy itself needs the rest.
const KNOWN: [&str; 23] = [
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "in_hot_standby",
    "integer_datetimes",
    "IntervalStyle",
    "is_superuser",
    "scram_iterations",
    "search_path",
    "server_encoding",
    "server_version",
    "session_authorization",
    "standard_conforming_strings",
    "TimeZone",
    "default_transaction_isolation",
    "default_transaction_deferrable",
    "idle_in_transaction_session_timeout",
    "idle_session_timeout",
    "statement_timeout",
    TRANSACTION_TIMEOUT,
    ORDERED_READS,
    VERIFY_ROLLBACK,
];
/// Switches of the proxy's own, which PostgreSQL only keeps.
pub const ORDERED_READS: &str = "pgbft.ordered_reads";
pub const VERIFY_ROLLBACK: &str = "pgbft.verify_rollback";
const REPORTED: usize = 15;
/// Those that older major versions do not report.
const REPORTED_SINCE: [(&str, u32); 2] = [("scram_iterations", 16), ("search_path", 18)];
/// It follows the role, so it is tracked and reported but never set.
pub const IS_SUPERUSER: &str = "is_superuser";

/// What the session has set, in the order in which it must be set again. Cheap to clone.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Settings {
    pub current: Arc<Vec<Setting>>,
    /// Without what was set only for the transaction.
    lasting: Arc<Vec<Setting>>,
}

impl Settings {
    pub fn set(&mut self, Change { setting, local }: Change) -> Result<(), Report> {
        // These describe one transaction, and cannot be set in another.
        if setting.name == "seed"
            || (setting.name.starts_with("transaction_") && setting.name != TRANSACTION_TIMEOUT)
            || setting.is_reserved()
        {
            return Ok(());
        }
        if self.bytes() + setting.name.len() + setting.value.len() > SETTINGS_BYTES_MAX {
            return Err(errors::too_many("settings"));
        }
        self.reset(&setting.name, local);
        if !local {
            Arc::make_mut(&mut self.lasting).push(setting.clone());
        }
        Arc::make_mut(&mut self.current).push(setting);
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        let bytes =
            |setting: &Setting| setting.name.len() + setting.value.len() + size_of::<Setting>();
        self.current.iter().chain(self.lasting.iter()).map(bytes).sum()
    }

    /// Whether the two are one in memory.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.current, &other.current) && Arc::ptr_eq(&self.lasting, &other.lasting)
    }

    pub fn reset(&mut self, name: &str, local: bool) {
        Arc::make_mut(&mut self.current).retain(|setting| setting.name != name);
        if !local {
            Arc::make_mut(&mut self.lasting).retain(|setting| setting.name != name);
        }
    }

    /// The names that RESET ALL resets.
    pub fn resettable(&self) -> Vec<String> {
        let mut names: Vec<_> =
            self.current.iter().chain(self.lasting.iter()).map(|s| s.name.clone()).collect();
        names.retain(|name| {
            !["role", "session_authorization", IS_SUPERUSER].contains(&name.as_str())
        });
        names.sort();
        names.dedup();
        names
    }

    pub fn commit(&mut self) {
        self.current = self.lasting.clone();
    }
}

/// The values of the [`KNOWN`] settings at login, and as the client last heard them.
pub struct Defaults {
    at_login: Vec<Bytes>,
    reported: [Option<Bytes>; REPORTED],
    /// The settings for which `reported` is right.
    reported_for: Option<Arc<Vec<Setting>>>,
}

impl Defaults {
    /// Where the replicas' major versions differ, clients are told of the `oldest`.
    pub fn query(oldest: Option<u32>) -> String {
        let value = |name| match (name, oldest) {
            ("server_version", Some(major)) => format!("'{major}.0'"),
            ("scram_iterations", Some(..16)) => "''".into(),
            (TRANSACTION_TIMEOUT, _) => timer::STORED_DEFAULT.into(),
            _ => format!("COALESCE(pg_catalog.current_setting('{name}', true), '')"),
        };
        format!("SELECT {}", KNOWN.map(value).join(", "))
    }

    /// Reads the one row of [`query`](Self::query).
    pub fn parse(mut body: Spool) -> Option<Self> {
        let mut frames = BytesMut::from(body.next(CHUNK_BYTES).ok()??);
        let row = std::iter::from_fn(|| Frame::take(&mut frames, CHUNK_BYTES).ok()?)
            .find(|f| f.tag() == b'D')?;
        let at_login: Vec<Bytes> =
            row.fields().list(Fields::value).ok()?.into_iter().flatten().collect();
        (at_login.len() == KNOWN.len()).then(|| Self {
            at_login,
            reported: Default::default(),
            reported_for: None,
        })
    }

    /// Replicas log in without `transaction_timeout`, so [`query`](Self::query) gives only what is
    /// stored for the role and the database, as it was written.
    pub fn take_timeout_from(&mut self, login: &Login) {
        let mut known = KNOWN.iter().zip(&mut self.at_login);
        if let Some((_, value)) = known.find(|(name, _)| **name == TRANSACTION_TIMEOUT) {
            let millis = timer::millis_at_login(login, value);
            *value = millis.map(|millis| format!("{millis}ms")).unwrap_or_default().into();
        }
    }

    /// The value of one of the [`KNOWN`] settings.
    pub fn get<'a>(&'a self, settings: &'a Settings, name: &str) -> &'a [u8] {
        let set = settings.current.iter().find(|setting| setting.name.eq_ignore_ascii_case(name));
        set.map_or_else(|| self.at_login(name), |setting| setting.value.as_bytes())
    }

    pub fn at_login(&self, name: &str) -> &[u8] {
        let known = KNOWN.iter().zip(&self.at_login).find(|(known, _)| **known == name);
        known.map(|(_, value)| &value[..]).unwrap_or_default()
    }

    /// A misspelt value counts as on, which is the safe side.
    pub fn is_on(&self, settings: &Settings, name: &str) -> bool {
        let value = self.get(settings, name).trim_ascii().to_ascii_lowercase();
        !["off", "false", "no", "0"].iter().any(|off| off.as_bytes().starts_with(&value))
    }

    /// A time as PostgreSQL shows it, unless it is 0.
    pub fn time(&self, settings: &Settings, name: &str) -> Option<Duration> {
        let value = std::str::from_utf8(self.get(settings, name)).ok()?;
        let (number, unit) = value.split_at(value.find(char::is_alphabetic)?);
        let units = [("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
        let (_, millis) = units.into_iter().find(|(name, _)| *name == unit)?;
        Some(Duration::from_millis(u64::from(number.parse::<u32>().ok()?) * millis))
    }

    pub fn dialect(&self, settings: &Settings) -> Dialect {
        Dialect {
            standard_conforming_strings: self.get(settings, "standard_conforming_strings")
                != b"off",
            utf8: matches!(
                self.get(settings, "client_encoding"),
                b"UTF8" | b"UNICODE" | b"SQL_ASCII"
            ),
        }
    }

    /// Sends a ParameterStatus for each value that the client has not heard.
    pub fn report(&mut self, settings: &Settings, output: &mut Output) {
        if self
            .reported_for
            .replace(settings.current.clone())
            .is_some_and(|old| old == settings.current)
        {
            return;
        }
        let version = String::from_utf8_lossy(self.get(settings, "server_version"));
        let major = version.split(|it: char| !it.is_ascii_digit()).next();
        let major = major.and_then(|digits| digits.parse().ok()).unwrap_or(0);
        for (index, name) in KNOWN.into_iter().enumerate().take(REPORTED) {
            if REPORTED_SINCE.iter().any(|(late, since)| *late == name && major < *since) {
                continue;
            }
            let value = Bytes::copy_from_slice(self.get(settings, name));
            if self.reported[index].replace(value.clone()).as_ref() != Some(&value) {
                let mut body = BytesMut::new();
                put_string(&mut body, name.as_bytes());
                put_string(&mut body, &value);
                output.frame(&Frame::new(b'S', &body));
            }
        }
    }
}
