//! What a backup and a restore need to know about the server at a URL.

use std::{collections::BTreeSet, fmt};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{address::Address, load, programs::Programs, session::Session, sql::literal};

/// An agent keeps its state in `backtrace_functions`, so that is empty in a direct connection.
const FACTS: &str = "SELECT json_build_object(
    'kind', CASE WHEN NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'pg_bft') THEN 'Plain'
        WHEN current_setting('backtrace_functions') = '' THEN 'Replica' ELSE 'Proxy' END,
    'user', rolname, 'is_superuser', rolsuper) FROM pg_roles WHERE rolname = session_user";
/// The columns of a locale differ between versions. A limit of -2 marks a half-dropped database.
const DATABASES: &str = "SELECT json_build_object('name', datname, 'is_open', datallowconn,
    'locale', json_build_object('encoding', pg_encoding_to_char(encoding),
        'collate', datcollate, 'ctype', datctype, 'provider', coalesce(j->>'datlocprovider', 'c'),
        'provided', coalesce(j->>'daticulocale', j->>'datlocale'), 'rules', j->>'daticurules'))
    FROM pg_database d, to_jsonb(d) j WHERE datconnlimit <> -2 ORDER BY datname";
const IS_EMPTY: &str = "SELECT to_json(NOT EXISTS (SELECT FROM pg_largeobject_metadata)
    AND NOT EXISTS (SELECT FROM pg_extension WHERE extname <> 'plpgsql')
    AND NOT EXISTS (SELECT FROM pg_namespace n
        WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND (nspname <> 'public'
            OR EXISTS (SELECT FROM pg_depend
                WHERE refclassid = 'pg_namespace'::regclass AND refobjid = n.oid))))";
const LOCALES: &str = "SELECT to_json(name) FROM (
    SELECT collcollate::text FROM pg_collation WHERE collprovider = 'c'
    UNION SELECT datcollate::text FROM pg_database UNION SELECT datctype::text FROM pg_database
    UNION SELECT 'provider ' || collprovider::text FROM pg_collation) known(name)
    WHERE name IS NOT NULL";

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum Kind {
    Plain,
    Proxy,
    /// One replica's own PostgreSQL.
    Replica,
}

#[derive(Deserialize)]
pub struct Facts {
    pub kind: Kind,
    pub user: String,
    pub is_superuser: bool,
}

#[derive(Deserialize)]
pub struct Database {
    pub name: String,
    pub is_open: bool,
    pub locale: Locale,
}

/// What a database holds.
#[derive(PartialEq, Eq)]
pub enum State {
    Empty,
    /// Part of a restore, which has this [`load::identity`].
    Unfinished(String),
    InUse,
}

pub struct Server {
    pub programs: Programs,
    pub address: Address,
    pub facts: Facts,
    pub databases: Vec<Database>,
}

impl Server {
    pub fn reach(programs: Programs, address: Address) -> Result<Self> {
        let mut session = Session::open(&programs, &address, None)?;
        let (facts, databases) = (session.value(FACTS)?, session.query(DATABASES)?);
        Ok(Self { programs, address, facts, databases })
    }

    pub fn session(&self, database: Option<&str>) -> Result<Session> {
        Session::open(&self.programs, &self.address, database)
    }

    pub fn database(&self, name: &str) -> Option<&Database> {
        self.databases.iter().find(|database| database.name == name)
    }

    pub fn state(&self, database: &str) -> Result<State> {
        let mut session = self.session(Some(database))?;
        Ok(match load::unfinished(&mut session)? {
            Some(identity) => State::Unfinished(identity),
            None if session.value(IS_EMPTY)? => State::Empty,
            None => State::InUse,
        })
    }

    /// `wanted` if a new database can have it here, or else the server's own.
    pub fn nearest_locale(&self, wanted: &Locale) -> Result<Locale> {
        let known: Vec<String> = self.session(None)?.query(LOCALES)?;
        let known: BTreeSet<_> = known.iter().map(|name| canonical(name)).collect();
        let mut locale = wanted.clone();
        let mut fits = [&wanted.collate, &wanted.ctype, &format!("provider {}", wanted.provider)]
            .iter()
            .all(|name| known.contains(&canonical(name)));
        if self.facts.kind == Kind::Proxy && wanted.encoding != "UTF8" {
            // Any other locale is tied to its encoding.
            fits &= canonical(&wanted.collate) == "c" && canonical(&wanted.ctype) == "c";
            locale.encoding = "UTF8".into();
        }
        let own = self.database("template0").context("the server has no template0")?;
        Ok(if fits { locale } else { own.locale.clone() })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Locale {
    pub encoding: String,
    collate: String,
    ctype: String,
    /// As in `pg_database`: `c` for libc, `i` for ICU, `b` for the built-in one.
    provider: String,
    provided: Option<String>,
    rules: Option<String>,
}

/// `en_US.UTF-8` and `en_US.utf8` are one locale.
fn canonical(locale: &str) -> String {
    if locale == "POSIX" { "c".into() } else { locale.to_lowercase().replace('-', "") }
}

impl Locale {
    pub fn sorts_like(&self, other: &Self) -> bool {
        canonical(&self.collate) == canonical(&other.collate)
            && canonical(&self.ctype) == canonical(&other.ctype)
            && (&self.provider, &self.provided) == (&other.provider, &other.provided)
            && self.rules == other.rules
    }
}

/// As options of `CREATE DATABASE`, without the encoding.
impl fmt::Display for Locale {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "LC_COLLATE {} LC_CTYPE {}", literal(&self.collate), literal(&self.ctype))?;
        let provided = literal(self.provided.as_deref().unwrap_or_default());
        match self.provider.as_str() {
            "i" => write!(f, " LOCALE_PROVIDER icu ICU_LOCALE {provided}")?,
            "b" => write!(f, " LOCALE_PROVIDER builtin BUILTIN_LOCALE {provided}")?,
            _ => write!(f, " LOCALE_PROVIDER libc")?,
        }
        self.rules.iter().try_for_each(|rules| write!(f, " ICU_RULES {}", literal(rules)))
    }
}
