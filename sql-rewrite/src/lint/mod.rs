//! Finds the SQL that will not replicate, with no cluster.
//!
//! A file is decoded (`decode`) and cut into statements (`script`, `psql`) as a stream. Each
//! statement becomes tokens (`code`), in which `query` finds the queries and their clauses. The
//! `rules` work on those, so they need no parse to succeed: only the rule for syntax errors uses a
//! parser (`grammar`). The tables and keys that the SQL defines (`schema`) let rules stay quiet
//! where the order of rows cannot matter.

mod check;
mod code;
mod decode;
mod expression;
mod finding;
mod grammar;
mod ignore;
mod joins;
mod nested;
mod output;
mod oversights;
mod plpgsql;
mod psql;
mod query;
mod relation;
mod report;
mod rewrite;
mod rules;
mod schema;
mod script;
mod segment;
mod source;
mod statement;

use std::io::{self, Read};
use std::{fmt, thread};

pub use finding::{Excerpt, Finding, Position, Rule, Severity};
pub use report::{Format, Report, Tally};
pub use rewrite::rewrite;

use check::Checker;
use code::Code;
use finding::Hit;
use grammar::Grammar;
use psql::Cut;
use rules::{RuleSet, syntax};
use schema::{Change, Schema};
use script::{Piece, Script};
use segment::{Language, Place};
use statement::Statement;

/// How much of a file may be read again after unclosed quotes, which bounds the time they cost.
const REREAD_BYTES_MAX: usize = 2 * script::STATEMENT_BYTES_MAX;

/// Every rule: errors, then warnings, then notes.
pub fn rules() -> impl Iterator<Item = &'static Rule> {
    rules::ALL.iter().copied()
}

pub fn rule(name: &str) -> Option<&'static Rule> {
    rules().find(|rule| rule.name == name)
}

#[derive(Debug)]
pub enum Error {
    Read(io::Error),
    Write(io::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Read(error) | Self::Write(error)) = self;
        error.fmt(f)
    }
}

impl std::error::Error for Error {}

/// Checks files one after another, and remembers the tables that they define.
pub struct Linter {
    schema: Schema,
    grammar: Grammar,
    off: RuleSet,
}

impl Linter {
    /// A linter that reports the rules that `wanted` picks.
    pub fn new(wanted: impl Fn(&Rule) -> bool) -> Self {
        let off = rules().filter(|rule| !wanted(rule)).collect();
        Self { schema: Schema::default(), grammar: Grammar::default(), off }
    }

    /// Only takes in a file's definitions, so that files that are checked before it know them.
    pub fn learn(&mut self, input: impl Read) -> io::Result<()> {
        let mut script = Script::new(input);
        while let Some(piece) = script.peek()? {
            if let Piece::Sql(cut @ Cut { sql: Some(sql), .. }) = &piece {
                let text = &script.rest()[..cut.length];
                let verb = crate::first_word(text[sql.clone()].as_bytes());
                if matches!(verb.as_deref(), Some("create" | "alter" | "drop")) {
                    let code = Code::new(&text[sql.clone()], script.dialect);
                    for segment in segment::segments(&code, Language::Sql, Place::Client) {
                        let change = Change::of(&Statement::new(&code, &segment, &self.schema));
                        self.schema.apply(change);
                    }
                }
            }
            script.pass(&piece);
        }
        Ok(())
    }

    /// Calls `emit` with each finding, in the order of the file, on a thread of its own.
    pub fn check(
        &mut self,
        input: impl Read + Send,
        emit: impl FnMut(Finding) -> io::Result<()> + Send,
    ) -> Result<(), Error> {
        let checker = Checker::new(&mut self.schema, &mut self.grammar, self.off);
        thread::scope(|scope| {
            let builder = thread::Builder::new().stack_size(grammar::STACK_BYTES);
            let worker = builder.spawn_scoped(scope, || run(Script::new(input), checker, emit));
            worker.map_err(Error::Read)?.join().unwrap_or_else(|p| std::panic::resume_unwind(p))
        })
    }
}

fn run(
    mut script: Script<impl Read>,
    mut checker: Checker,
    mut emit: impl FnMut(Finding) -> io::Result<()>,
) -> Result<(), Error> {
    let mut reread = 0;
    while let Some(mut piece) = script.peek().map_err(Error::Read)? {
        let (Piece::Sql(cut) | Piece::TooLong(cut)) = &piece else {
            script.pass(&piece);
            continue;
        };
        let is_whole = matches!(piece, Piece::Sql(_));
        let may_cut = reread < REREAD_BYTES_MAX;
        let hits = match check_piece(&script, cut, is_whole, may_cut, &mut checker) {
            Ok(hits) => hits,
            Err(length) => {
                reread += cut.length - length;
                let cut = Cut::of(&script.rest()[..length], script.dialect);
                let hits = check_piece(&script, &cut, true, false, &mut checker);
                piece = Piece::Sql(cut);
                hits.unwrap_or_default()
            }
        };
        let (text, mut offset, mut start) = (script.rest(), 0, script.position());
        for Hit { rule, span, message, help } in hits {
            let span = text.floor_char_boundary(span.start)
                ..text.ceil_char_boundary(span.end.max(span.start));
            (start, offset) = (start.after(&text[offset..span.start]), span.start);
            let (end, excerpt) = (start.after(&text[span.clone()]), script.excerpt(span, start));
            emit(Finding { rule, message, help, start, end, excerpt }).map_err(Error::Write)?;
        }
        script.pass(&piece);
    }
    Ok(())
}

/// `Err` is the length that the statement would have had, but for a quote that was left open.
fn check_piece(
    script: &Script<impl Read>,
    cut: &Cut,
    is_whole: bool,
    may_cut: bool,
    checker: &mut Checker,
) -> Result<Vec<Hit>, usize> {
    let text = &script.rest()[..cut.length];
    let masked = cut.masked(text);
    let sql = masked.as_deref().unwrap_or(text);
    if !is_whole {
        let runaway = syntax::runaway_quote(sql, script.dialect).filter(|_| may_cut);
        let blank = Code::new("", script.dialect);
        return runaway
            .map_or_else(|| Ok(checker.check(&blank, vec![syntax::too_long(text, cut)])), Err);
    }
    let code = Code::new(sql, script.dialect);
    let fault =
        syntax::check(&code, Language::Sql, (!cut.is_template).then_some(&mut *checker.grammar));
    if may_cut
        && fault.is_some()
        && let Some(length) = syntax::runaway_quote(sql, script.dialect)
    {
        return Err(length);
    }
    let hits = fault.into_iter().chain(rules::in_commands(text, cut)).collect();
    Ok(checker.check(&code, hits))
}
