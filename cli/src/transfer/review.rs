//! Finds, before anything is loaded, what a server cannot take as the backup has it.

use std::{collections::BTreeSet, path::Path};

use anyhow::{Result, ensure};
use pgbft_sql::{
    Dialect, analyze,
    lint::{Linter, Severity},
};

use super::{
    count, load,
    manifest::Archive,
    progress::Progress,
    script::{Item, Script},
    server::{Kind, Locale, Server},
    sql::{heading, identifier, sets_pgbft, split_name},
};
use crate::audit::printable;

/// The proxy returns no longer row.
const ROW_BYTES_MAX: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weight {
    /// The restore cannot succeed.
    Obstacle,
    /// It can, with a difference that the user must accept.
    Change,
    Note,
}

pub struct Review<'a> {
    server: &'a Server,
    extensions: BTreeSet<String>,
    linter: Linter,
    /// What the findings are about: the roles, or one database.
    place: String,
    has_obstacles: bool,
    has_changes: bool,
    /// They are printed once the progress bar is gone.
    findings: Vec<String>,
}

impl<'a> Review<'a> {
    pub fn new(server: &'a Server) -> Result<Self> {
        let names = "SELECT to_json(name) FROM pg_available_extensions";
        let extensions = server.session(None)?.query::<String>(names)?;
        Ok(Self {
            server,
            extensions: extensions.iter().flat_map(|it| [identifier(it), it.clone()]).collect(),
            // pg_dump's syntax is right, and only the server can say whether it knows it.
            linter: Linter::new(|it| it.severity == Severity::Error && it.name != "syntax-error"),
            place: "roles".into(),
            has_obstacles: false,
            has_changes: false,
            findings: Vec::new(),
        })
    }

    pub fn add(&mut self, weight: Weight, text: &str) {
        let label = match weight {
            Weight::Obstacle => "cannot restore",
            Weight::Change => "would change",
            Weight::Note => "note",
        };
        self.has_obstacles |= weight == Weight::Obstacle;
        self.has_changes |= weight == Weight::Change;
        let line = printable(&format!("{label}: {}: {text}", self.place));
        if self.findings.last() != Some(&line) {
            self.findings.push(line);
        }
    }

    /// Ends the findings about one place, and starts those about the database `name`.
    pub fn turn_to(&mut self, name: &str) {
        self.findings.drain(..).for_each(|finding| complain!("{finding}"));
        self.place = format!("database {name:?}");
    }

    pub fn conclude(mut self, accepts_changes: bool) -> Result<()> {
        self.turn_to("");
        ensure!(!self.has_obstacles, "nothing was changed; see \"cannot restore\" above");
        ensure!(
            !self.has_changes || accepts_changes,
            "nothing was changed; give --accept-changes to restore with the differences above"
        );
        Ok(())
    }

    pub fn locale(&mut self, from: &Locale, to: &Locale) {
        if from.encoding != to.encoding {
            let text = format!("its encoding {} becomes {}", from.encoding, to.encoding);
            self.add(Weight::Change, &text);
        }
        if !from.sorts_like(to) {
            let text = format!("its collation, and so the order of text, goes from {from} to {to}");
            self.add(Weight::Change, &text);
        }
    }

    pub fn archive(&mut self, archive: &Archive, directory: &Path) -> Result<()> {
        let stage = format!("reviewing {:?}", archive.name);
        let progress = Progress::start(stage, Some(archive.script_bytes))?;
        let mut script =
            Script::of_archive(&self.server.programs, &archive.stored.path(directory))?;
        let (mut large_objects, mut row, mut tablespaces) = (0, Vec::new(), BTreeSet::new());
        let is_proxy = self.server.facts.kind == Kind::Proxy;
        while let Some(item) = script.next()? {
            match item {
                Item::Statement(sql) if is_of_large_object(&sql) => {
                    large_objects += u64::from(sql.starts_with("SELECT pg_catalog.lo_create("));
                }
                Item::Statement(sql) => match tablespace(&sql) {
                    Some(name) => tablespaces.extend((name != "''").then(|| name.to_owned())),
                    None if load::is_replaced(&sql) => {}
                    None => self.statement(&sql, script.dialect)?,
                },
                Item::Copy { table, .. } => {
                    while script.row(&mut row)? {
                        progress.reach(script.bytes_read);
                        if is_proxy && row.len() > ROW_BYTES_MAX {
                            let text = format!("{table}: pgbft cannot return a row over 64 MiB");
                            self.add(Weight::Change, &text);
                        }
                    }
                }
                Item::Connect => {}
            }
        }
        for name in tablespaces {
            self.add(Weight::Change, &format!("what is in tablespace {name} goes to the default"));
        }
        if is_proxy && large_objects > 0 {
            let number = count(large_objects, "large object");
            self.add(Weight::Obstacle, &format!("{number}; pgbft has none, so use bytea columns"));
        }
        Ok(())
    }

    pub fn statement(&mut self, sql: &str, dialect: Dialect) -> Result<()> {
        let mut found = Vec::new();
        if let Some(rest) = sql.strip_prefix("CREATE EXTENSION IF NOT EXISTS ")
            && !self.extensions.contains(split_name(rest).0)
        {
            found.push((Weight::Obstacle, "the server lacks this extension".into()));
        }
        if self.server.facts.kind != Kind::Proxy {
            if sets_pgbft(sql) {
                found.push((Weight::Note, "only pgbft has this setting, so it is left out".into()));
            }
        } else if let pgbft_sql::Kind::Refused(refusal) = analyze(sql.as_bytes(), dialect).kind {
            found.push((Weight::Obstacle, refusal.message.into()));
        } else if sql.starts_with("CREATE EVENT TRIGGER ") {
            found.push((Weight::Obstacle, "event triggers are not supported by pgbft".into()));
        } else if sql.starts_with("CREATE UNLOGGED TABLE ") {
            found.push((Weight::Change, "pgbft stores it as logged".into()));
        } else {
            let checked = self.linter.check(sql.as_bytes(), |finding| {
                // A grant is refused at once, and a definition only when it is used.
                found.push(match sql.starts_with("GRANT ") {
                    true => (Weight::Obstacle, finding.message.into()),
                    false => (Weight::Change, format!("using it can fail: {}", finding.message)),
                });
                Ok(())
            });
            checked?;
        }
        for (weight, text) in found {
            self.add(weight, &format!("{}: {text}", heading(sql)));
        }
        Ok(())
    }
}

fn is_of_large_object(sql: &str) -> bool {
    sql.starts_with("SELECT pg_catalog.lo") || heading(sql).contains(" LARGE OBJECT ")
}

fn tablespace(sql: &str) -> Option<&str> {
    let of_database = || {
        let options = split_name(sql.strip_prefix("CREATE DATABASE ")?).1;
        Some(split_name(options.split_once(" TABLESPACE = ")?.1).0)
    };
    sql.strip_prefix("SET default_tablespace = ").or_else(of_database)
}
