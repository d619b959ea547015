//! One connection, through psql. The first error ends it.

use std::{
    io::{BufRead, BufReader, Write},
    process::{ChildStdin, ChildStdout, Stdio},
};

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;

use super::{
    address::Address,
    programs::{Programs, Running},
};

/// Undoes what the settings of a role or a database could have done to pgbft's own SQL.
const SETTINGS: &str = "SET default_transaction_read_only = off; SET ROLE NONE;
    SET search_path = ''; SET standard_conforming_strings = on; SET client_min_messages = warning;
    SET statement_timeout = 0; SET idle_in_transaction_session_timeout = 0";

pub struct Session {
    psql: Running,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    /// Ends each answer. No script can know it.
    mark: String,
}

impl Session {
    pub fn open(programs: &Programs, address: &Address, database: Option<&str>) -> Result<Self> {
        let mut command = programs.command("psql");
        address.aim(&mut command, database);
        command.args(["--no-psqlrc", "--quiet", "--no-align", "--tuples-only"]);
        command.arg("--set=ON_ERROR_STOP=1").stdin(Stdio::piped());
        let (mut psql, output) = Running::start(command)?;
        let (input, mark) = (psql.input()?, format!("{:032x}", rand::random::<u128>()));
        let mut session = Self { psql, input, output: BufReader::new(output), mark };
        if programs.restricts {
            // Whoever made the archive must not get to run psql's commands, such as its shell.
            session.write(format!("\\restrict {:x}\n", rand::random::<u128>()).as_bytes())?;
        }
        session.run(SETTINGS)?;
        Ok(session)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.input.write_all(bytes).map_err(|_| self.failure())
    }

    /// Does not wait for the result. Call `run` before a pipe's worth of results can gather.
    pub fn send(&mut self, sql: &str) -> Result<()> {
        self.write(format!("{sql};\n").as_bytes())
    }

    /// Waits for `sql` and all that was sent before it, and returns the lines that they printed.
    pub fn run(&mut self, sql: &str) -> Result<Vec<String>> {
        self.send(&format!("{sql};\nSELECT '{}'", self.mark))?;
        let mut lines = Vec::new();
        loop {
            match (&mut self.output).lines().next().transpose()? {
                None => return Err(self.failure()),
                Some(line) if line == self.mark => return Ok(lines),
                Some(line) => lines.push(line),
            }
        }
    }

    /// `sql` must give one column of JSON.
    pub fn query<T: DeserializeOwned>(&mut self, sql: &str) -> Result<Vec<T>> {
        let parse = |line: &String| serde_json::from_str(line).context("an answer is unexpected");
        self.run(sql)?.iter().map(parse).collect()
    }

    pub fn value<T: DeserializeOwned>(&mut self, sql: &str) -> Result<T> {
        self.query(sql)?.pop().context("an answer is missing")
    }

    fn failure(&mut self) -> anyhow::Error {
        self.psql.finish().err().unwrap_or_else(|| anyhow!("psql ended early"))
    }
}
