//! Runs one archive's script in steps: small transactions, each of which records its number in the
//! database. So a later run can pass over exactly those that committed.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Result, ensure};

use super::{
    manifest::Archive,
    programs::Programs,
    progress::Progress,
    script::{Item, Script},
    server::{Kind, Server},
    session::Session,
    sql::{heading, literal, sets_pgbft},
};

/// Change it with anything that moves the bounds between steps.
const STEPS_VERSION: u32 = 1;
const STEP_BYTES: usize = 4 << 20;
const STEP_STATEMENTS: usize = 64;

/// The key stops a second restore that runs at the same time.
const START: &str = "BEGIN; CREATE SCHEMA pgbft_restore;
    CREATE TABLE pgbft_restore.steps (step int8 PRIMARY KEY, identity text)";
/// Anyone else's schema of that name could hold a view, which must not run as a superuser.
const IS_UNMARKED: &str = "SELECT to_json(count(*) = 0) FROM pg_namespace
    JOIN pg_roles r ON r.oid = nspowner WHERE nspname = 'pgbft_restore' AND rolsuper";
/// A partitioned table can be loaded both directly and through its partitions, and an extension
/// puts rows of its own in its tables.
const INEXACT: &str = "SELECT to_json(format('%I.%I', nspname, relname))
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind = 'p' OR c.oid IN (SELECT unnest(extconfig) FROM pg_extension)";

/// Two runs with the same identity take the same steps.
pub fn identity(programs: &Programs, archive: &Archive) -> String {
    format!("{} {STEPS_VERSION} {}", archive.stored.blake3, programs.version.trim())
}

/// The identity of the restore that is under way in the session's database.
pub fn unfinished(session: &mut Session) -> Result<Option<String>> {
    if session.value(IS_UNMARKED)? {
        return Ok(None);
    }
    session.value("SELECT to_json(identity) FROM pgbft_restore.steps WHERE step = 0")
}

pub fn finish(server: &Server, mut session: Session) -> Result<()> {
    if server.facts.kind == Kind::Plain {
        // The restored event triggers are not to see this.
        session.send("SET session_replication_role = replica")?;
    }
    session
        .run("BEGIN; DROP TABLE pgbft_restore.steps; DROP SCHEMA pgbft_restore; COMMIT")
        .map(drop)
}

/// Whether the restore does this part of a script in its own way.
pub fn is_replaced(sql: &str) -> bool {
    // Only newer servers know the last, and pg_restore prints it for all.
    let starts = ["CREATE DATABASE ", "SET default_tablespace ", "SET transaction_timeout "];
    matches!(sql, "BEGIN" | "COMMIT") || starts.iter().any(|start| sql.starts_with(start))
}

/// Loads the archive into its database, checks the tables' sizes, and returns the number of rows.
pub fn load(server: &Server, archive: &Archive, directory: &Path) -> Result<u64> {
    let name = &archive.name;
    let progress = Progress::start(format!("restoring {name:?}"), Some(archive.script_bytes))?;
    let mut steps = Steps::open(server, archive)?;
    let mut script = Script::of_archive(&server.programs, &archive.stored.path(directory))?;
    let (mut tables, mut row) = (BTreeMap::<String, u64>::new(), Vec::new());
    while let Some(item) = script.next()? {
        match item {
            Item::Statement(sql) if is_replaced(&sql) => {}
            Item::Statement(sql) if server.facts.kind == Kind::Plain && sets_pgbft(&sql) => {}
            Item::Statement(sql) => steps.statement(&sql, &progress)?,
            Item::Connect => {
                steps.commit()?;
                steps.session = server.session(Some(name))?;
            }
            Item::Copy { statement, table } => {
                progress.doing(&table);
                let (rows, mut piece) = (tables.entry(table).or_default(), Vec::new());
                while script.row(&mut row)? {
                    *rows += 1;
                    piece.extend_from_slice(&row);
                    if piece.len() >= STEP_BYTES {
                        steps.copy(&statement, &mut piece)?;
                        progress.reach(script.bytes_read);
                    }
                }
                steps.copy(&statement, &mut piece)?;
            }
        }
        progress.reach(script.bytes_read);
    }
    steps.commit()?;
    check(&mut server.session(Some(name))?, &tables, &progress)?;
    Ok(tables.values().sum())
}

fn check(session: &mut Session, tables: &BTreeMap<String, u64>, progress: &Progress) -> Result<()> {
    let inexact: Vec<String> = session.query(INEXACT)?;
    for (table, &expected) in tables {
        progress.doing(&format!("counting {table}"));
        let is_exact = !inexact.contains(table);
        let only = if is_exact { "ONLY" } else { "" };
        let rows: u64 = session.value(&format!("SELECT count(*) FROM {only} {table}"))?;
        ensure!(
            rows == expected || (!is_exact && rows > expected),
            "{table:?} has {rows} rows, and the backup has {expected}; has something else written \
             to it? Drop the database, and restore it again"
        );
    }
    Ok(())
}

struct Steps {
    session: Session,
    /// The last step of an earlier run.
    done: u64,
    current: u64,
    /// How many statements the current step has, or 0 if it has ended.
    statements: usize,
    /// Whether the next statement must be in the same transaction as the last.
    is_tied: bool,
}

impl Steps {
    fn open(server: &Server, archive: &Archive) -> Result<Self> {
        let mut session = server.session(Some(&archive.name))?;
        let identity = identity(&server.programs, archive);
        match unfinished(&mut session)? {
            Some(found) => ensure!(found == identity, "another restore has begun there"),
            None => {
                let first = format!("(0, {})", literal(&identity));
                session.run(&format!(
                    "{START}; INSERT INTO pgbft_restore.steps VALUES {first}; COMMIT"
                ))?;
            }
        }
        let done = session.value("SELECT max(step) FROM pgbft_restore.steps")?;
        Ok(Self { session, done, current: 0, statements: 0, is_tied: false })
    }

    /// Counts a statement into the current step or a new one, and says whether it is to be run.
    fn admit(&mut self) -> Result<bool> {
        self.statements += 1;
        if self.statements == 1 {
            self.current += 1;
            if self.current > self.done {
                self.session.send("BEGIN ISOLATION LEVEL READ COMMITTED")?;
                let step = self.current;
                self.session.send(&format!("INSERT INTO pgbft_restore.steps VALUES ({step})"))?;
            }
        }
        Ok(self.current > self.done)
    }

    fn commit(&mut self) -> Result<()> {
        if std::mem::take(&mut self.statements) > 0 && self.current > self.done {
            self.session.run("COMMIT")?;
        }
        Ok(())
    }

    fn statement(&mut self, sql: &str, progress: &Progress) -> Result<()> {
        let starts = |starts: &[&str]| starts.iter().any(|start| sql.starts_with(start));
        if starts(&["SET SESSION AUTHORIZATION ", "SELECT pg_catalog.lo_open("]) {
            self.is_tied = true;
        } else if starts(&["RESET SESSION AUTHORIZATION", "SELECT pg_catalog.lo_close("]) {
            self.is_tied = false;
        } else if starts(&["SET ", "SELECT pg_catalog.set_config("]) {
            // Later steps need it, even if this one is done.
            return self.session.send(sql);
        }
        let reads_rows = starts(&["CREATE INDEX ", "CREATE UNIQUE INDEX ", "REFRESH "])
            || (starts(&["ALTER TABLE "]) && sql.contains("\n    ADD CONSTRAINT "));
        if reads_rows {
            self.commit()?;
        }
        progress.doing(&heading(sql));
        let (is_due, is_full) = (self.admit()?, self.statements.is_multiple_of(STEP_STATEMENTS));
        if is_due && is_full {
            self.session.run(sql)?;
        } else if is_due {
            self.session.send(sql)?;
        }
        if !self.is_tied && (reads_rows || self.statements >= STEP_STATEMENTS) {
            self.commit()?;
        }
        Ok(())
    }

    /// Loads `rows` in a step of their own, and empties them.
    fn copy(&mut self, statement: &str, rows: &mut Vec<u8>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        // A table that is made and filled in one transaction would be replicated as a definition.
        self.commit()?;
        if self.admit()? {
            self.session.send(statement)?;
            self.session.write(rows)?;
            self.session.write(b"\\.\n")?;
        }
        rows.clear();
        self.commit()
    }
}
