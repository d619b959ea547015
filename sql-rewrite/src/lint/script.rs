//! Reads a psql script a piece at a time, and keeps only that piece in memory.

use std::io::{self, Read};
use std::ops::Range;

use memchr::{memchr, memchr_iter, memmem, memrchr};

use super::decode::Decoder;
use super::finding::{Excerpt, Position};
use super::psql::Cut;
use crate::cursor::Cursor;
use crate::{Dialect, settings};

/// The longest message that the proxy takes from a client.
pub const STATEMENT_BYTES_MAX: usize = 32 << 20;
/// How much of a line an excerpt shows on either side of a finding's start.
const CONTEXT_BYTES: usize = 400;
/// How far to look for a comment after a statement, or for the end of COPY data.
const LOOKAHEAD_BYTES: usize = 16 << 10;

pub enum Piece {
    Sql(Cut),
    /// The start of a statement that is longer than [`STATEMENT_BYTES_MAX`].
    TooLong(Cut),
    /// This many bytes that are not to be read as SQL.
    Opaque(usize),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Sql,
    Data,
    /// In the rest of a statement that is too long.
    Overflow,
}

pub struct Script<R> {
    decoder: Decoder<R>,
    text: String,
    /// `text` holds the end of the input.
    complete: bool,
    /// Where the next piece starts in `text`, and in the file.
    at: usize,
    position: Position,
    mode: Mode,
    /// COPY statements whose data has yet to start.
    copies: usize,
    pub dialect: Dialect,
}

impl<R: Read> Script<R> {
    pub fn new(input: R) -> Self {
        Self {
            decoder: Decoder::new(input),
            text: String::new(),
            complete: false,
            at: 0,
            position: Position::START,
            mode: Mode::Sql,
            copies: 0,
            dialect: Dialect::default(),
        }
    }

    /// The next piece, followed by whatever else has been read.
    pub fn rest(&self) -> &str {
        &self.text[self.at..]
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// Finds the next piece, which is at the start of [`Self::rest`] until it is consumed.
    pub fn peek(&mut self) -> io::Result<Option<Piece>> {
        self.fill(2 * LOOKAHEAD_BYTES)?;
        if self.rest().is_empty() {
            return Ok(None);
        }
        if self.copies > 0 && self.mode == Mode::Sql && self.rest().starts_with('\n') {
            self.copies -= 1;
            if !lacks_data(self.lookahead(0)) {
                self.mode = Mode::Data;
            }
        }
        Ok(Some(match self.mode {
            Mode::Data => Piece::Opaque(self.skip(data_end(self.rest()))),
            Mode::Overflow => Piece::Opaque(self.skip(statement_line_end(self.rest()))),
            Mode::Sql => self.statement()?,
        }))
    }

    /// Up to `end`, where SQL starts again; or else all that cannot be part of an end.
    fn skip(&mut self, end: Option<usize>) -> usize {
        let read = self.rest().len();
        match end.filter(|&end| end < read || self.complete) {
            Some(end) => {
                self.mode = Mode::Sql;
                end
            }
            None if self.complete => read,
            None => self.rest().floor_char_boundary(read - CONTEXT_BYTES),
        }
    }

    fn statement(&mut self) -> io::Result<Piece> {
        loop {
            let mut cut = Cut::of(self.rest(), self.dialect);
            if cut.length > STATEMENT_BYTES_MAX {
                return Ok(Piece::TooLong(cut));
            }
            let read = self.rest().len();
            if self.complete || (cut.terminated && cut.length + LOOKAHEAD_BYTES <= read) {
                cut.length += trailing_comment(self.lookahead(cut.length));
                return Ok(Piece::Sql(cut));
            }
            self.fill((2 * read).min(STATEMENT_BYTES_MAX + 2 * LOOKAHEAD_BYTES))?;
        }
    }

    fn lookahead(&self, from: usize) -> &str {
        let rest = &self.rest()[from..];
        &rest[..rest.floor_char_boundary(LOOKAHEAD_BYTES)]
    }

    fn fill(&mut self, wanted: usize) -> io::Result<()> {
        while !self.complete && self.rest().len() < wanted {
            let unneeded = self.text.floor_char_boundary(self.at.saturating_sub(CONTEXT_BYTES));
            self.text.drain(..unneeded);
            self.at -= unneeded;
            self.complete = self.decoder.read(&mut self.text)?;
        }
        Ok(())
    }

    pub fn consume(&mut self, length: usize) {
        self.position = self.position.after(&self.rest()[..length]);
        self.at += length;
    }

    /// Consumes a whole piece, and prepares for what follows one of its kind.
    pub fn pass(&mut self, piece: &Piece) {
        match piece {
            Piece::Sql(cut) => {
                self.copies += usize::from(cut.has_data);
                let sql = &self.rest()[cut.sql.clone().unwrap_or_default()];
                if let Some(standard) = sets_standard_strings(sql, self.dialect) {
                    self.dialect.standard_conforming_strings = standard;
                }
            }
            Piece::TooLong(cut) if !cut.terminated => self.mode = Mode::Overflow,
            _ => {}
        }
        self.consume(piece.length());
    }

    /// The lines around `span` of [`Self::rest`], which starts at `start`.
    pub fn excerpt(&self, span: Range<usize>, start: Position) -> Excerpt {
        let (text, from) = (&self.text, self.at + span.start);
        let earliest = text.ceil_char_boundary(from.saturating_sub(CONTEXT_BYTES));
        let line_start = memrchr(b'\n', &text.as_bytes()[earliest..from]);
        let first = line_start.map_or(earliest, |at| earliest + at + 1);
        let before = &text[first..from];
        let after = &text[from..text.floor_char_boundary(from + CONTEXT_BYTES)];
        let marked = span.len().min(after.len());
        let line_end = memchr(b'\n', &after.as_bytes()[marked..]);
        Excerpt {
            text: [before, line_end.map_or(after, |at| &after[..marked + at])].concat(),
            span: before.len()..before.len() + marked,
            starts_line: before.chars().count() + 1 == start.column,
        }
    }
}

impl Piece {
    pub fn length(&self) -> usize {
        match self {
            Self::Sql(cut) | Self::TooLong(cut) => cut.length,
            Self::Opaque(length) => *length,
        }
    }
}

/// What `sql` makes of `standard_conforming_strings`, if it sets that.
fn sets_standard_strings(sql: &str, dialect: Dialect) -> Option<bool> {
    let mut c = Cursor::new(sql.as_bytes(), dialect);
    c.eat_any(&["set", "reset"]).then_some(())?;
    c.eat_any(&["session", "local"]);
    c.eat_any(&["standard_conforming_strings", "all"]).then_some(())?;
    Some(settings::boolean(c.second()).unwrap_or(true))
}

/// The length of the rest of a line, if that holds no more than comments.
fn trailing_comment(text: &str) -> usize {
    let rest = text.trim_start_matches([' ', '\t']);
    if !rest.starts_with(['-', '/', '\n']) {
        return 0;
    }
    let line = rest.split_once('\n').map_or(rest, |(line, _)| line);
    let is_block = line.starts_with("/*") && line.matches("/*").count() == 1;
    let block_end = line.get(2..).and_then(|inside| inside.split_once("*/")).filter(|_| is_block);
    let is_comment = line.is_empty()
        || line.starts_with("--")
        || block_end.is_some_and(|(_, after)| after.trim_ascii().is_empty());
    let is_whole = line.len() < rest.len() || text.len() + 4 < LOOKAHEAD_BYTES;
    if is_comment && is_whole { text.len() - rest.len() + line.len() } else { 0 }
}

/// Just after the line `\.`, and before its line break.
fn data_end(text: &str) -> Option<usize> {
    let ends = memmem::find_iter(text.as_bytes(), b"\n\\.").map(|at| at + 3);
    ends.into_iter().find_map(|end| {
        let rest = text[end..].trim_start_matches([' ', '\t']);
        (rest.is_empty() || rest.starts_with('\n')).then_some(text.len() - rest.len())
    })
}

/// Whether `text`, after a `COPY ... FROM STDIN`, goes on with SQL, as a file of an application's
/// queries does. psql would take all of it for data.
fn lacks_data(text: &str) -> bool {
    const STARTS: &[&str] = &[
        "--", "/*", "select", "insert", "update", "delete", "with", "create", "alter", "drop",
        "copy", "do", "begin", "commit", "rollback", "set", "truncate", "grant", "call", "merge",
    ];
    let first = text.trim_ascii_start().split([' ', ';', '\n']).next().unwrap_or_default();
    STARTS.iter().any(|start| first.eq_ignore_ascii_case(start))
        && data_end(text).is_none_or(|end| text[..end].to_ascii_lowercase().contains("from stdin"))
}

/// Just after the first semicolon that is last in its line, apart from a comment.
pub fn statement_line_end(text: &str) -> Option<usize> {
    memchr_iter(b';', text.as_bytes()).map(|at| at + 1).find(|&end| {
        let rest = text[end..].trim_start_matches([' ', '\t']);
        rest.starts_with('\n') || rest.starts_with("--")
    })
}
