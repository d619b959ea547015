//! Reads what pg_restore or pg_dumpall prints, a statement or a row at a time.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use pgbft_sql::{Dialect, split};

use super::{
    programs::{Programs, Running},
    sql::split_name,
};

/// PostgreSQL takes no longer statement or row.
const ITEM_BYTES_MAX: u64 = 1 << 30;

#[derive(Debug, PartialEq, Eq)]
pub enum Item {
    /// Without its semicolon.
    Statement(String),
    /// The script connects again, so that the database's settings take effect.
    Connect,
    /// `Script::row` gives the rows that follow.
    Copy { statement: String, table: String },
}

pub struct Script {
    input: Box<dyn BufRead>,
    program: Option<Running>,
    in_rows: bool,
    pub dialect: Dialect,
    pub bytes_read: u64,
}

impl Script {
    fn new(input: impl Read + 'static, program: Option<Running>) -> Self {
        let input = Box::new(BufReader::with_capacity(1 << 16, input));
        Self { input, program, in_rows: false, dialect: Dialect::default(), bytes_read: 0 }
    }

    pub fn of_text(path: &Path) -> Result<Self> {
        Ok(Self::new(File::open(path).with_context(|| format!("cannot read {path:?}"))?, None))
    }

    pub fn of_archive(programs: &Programs, path: &Path) -> Result<Self> {
        let mut command = programs.command("pg_restore");
        command.args(["--create", "--file=-", "--"]).arg(path);
        let (program, output) = Running::start(command)?;
        Ok(Self::new(output, Some(program)))
    }

    /// Appends a line. At the end, the error is pg_restore's if it has failed.
    fn line(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        let room = ITEM_BYTES_MAX.saturating_sub(buffer.len() as u64);
        let length = self.input.by_ref().take(room).read_until(b'\n', buffer)? as u64;
        ensure!(length < room, "a statement or a row is over 1 GiB");
        self.bytes_read += length;
        let is_whole = length > 0 && buffer.ends_with(b"\n");
        if !is_whole && let Some(program) = &mut self.program {
            program.finish()?;
        }
        Ok(is_whole)
    }

    /// Replaces `row` with the next one, its line end included. False after the last.
    pub fn row(&mut self, row: &mut Vec<u8>) -> Result<bool> {
        row.clear();
        if self.in_rows {
            ensure!(self.line(row)?, "the dump ends in the middle of a table");
            self.in_rows = row != b"\\.\n";
        }
        Ok(self.in_rows)
    }

    pub fn next(&mut self) -> Result<Option<Item>> {
        let mut text = Vec::new();
        while self.row(&mut text)? {}
        text.clear();
        loop {
            let is_first = text.is_empty();
            if !self.line(&mut text)? {
                ensure!(text.is_empty(), "the dump ends in the middle of a statement");
                return Ok(None);
            } else if is_first && text.starts_with(b"\\connect ") {
                return Ok(Some(Item::Connect));
            } else if is_first && (matches!(text[0], b'\\' | b'\n') || text.starts_with(b"--")) {
                text.clear();
            } else if text.ends_with(b";\n") && self.ends_statement(&text) {
                text.truncate(text.len() - 2);
                let statement = String::from_utf8(text).context("the dump is not UTF-8")?;
                return Ok(Some(self.classify(statement)));
            }
        }
    }

    /// The semicolon may be in a string, a name or a routine's body instead.
    fn ends_statement(&self, text: &[u8]) -> bool {
        let last = split(text, self.dialect).pop();
        last.and_then(|last| text.get(last.end..)).is_some_and(|rest| rest.trim_ascii() == b";")
    }

    fn classify(&mut self, statement: String) -> Item {
        if let Some(value) = statement.strip_prefix("SET standard_conforming_strings = ") {
            self.dialect.standard_conforming_strings = value == "on";
        }
        let Some(rest) = statement.strip_prefix("COPY ") else {
            return Item::Statement(statement);
        };
        self.in_rows = true;
        Item::Copy { table: split_name(rest).0.to_owned(), statement }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_only_looks_like_the_start_or_the_end_of_rows_is_kept() {
        let function = "CREATE FUNCTION f() AS $$;\nCOPY t FROM stdin;\n\\connect x\n-- a;\n$$";
        let atomic = "CREATE PROCEDURE p()\n BEGIN ATOMIC\n SELECT 1;\nEND";
        let copy = "COPY a.\"b;\n c\" (d) FROM stdin";
        let text =
            format!("-- it's\n\\restrict k\n{function};\n\n{atomic};\n{copy};\n\\\\.\n\n\\.\n");
        let mut script = Script::new(std::io::Cursor::new(text + "SELECT 'cut;\n"), None);
        assert_eq!(script.next().unwrap(), Some(Item::Statement(function.into())));
        assert_eq!(script.next().unwrap(), Some(Item::Statement(atomic.into())));
        let table = "a.\"b;\n c\"".into();
        assert_eq!(script.next().unwrap(), Some(Item::Copy { statement: copy.into(), table }));
        let mut row = Vec::new();
        let rows = std::iter::from_fn(|| script.row(&mut row).unwrap().then(|| row.clone()));
        assert_eq!(rows.collect::<Vec<_>>(), [&b"\\\\.\n"[..], b"\n"]);
        assert!(script.next().unwrap_err().to_string().contains("middle of a statement"));
    }
}
