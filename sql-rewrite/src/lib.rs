//! Splits, classifies, rewrites and lints SQL text, without I/O.
//!
//! Input is bytes in any encoding in which a byte below 128 is always ASCII; it need not be valid.
//! Everything works on a stream of tokens and edits the original bytes, so no statement is refused
//! for not parsing, and time is linear in the input.
//!
//! Only [`runs_inside_transaction`] is a safety guard. The rest steers a statement to where it
//! works best: a wrong guess costs a retry or a refusal, because replicas compare what they wrote.

mod bare_now;
mod body;
mod classify;
mod clock;
mod cursor;
mod database;
pub mod dump;
mod edits;
mod guard;
mod inner_order;
mod kind;
mod lexer;
pub mod lint;
mod literal;
mod lookup;
mod nesting;
mod order;
mod password;
mod refusal;
mod scan;
mod selects;
mod sequence_state;
mod session;
mod settings;
mod skip_locked;
mod sortable;
mod split;
mod transaction;
mod verifier;
mod vocabulary;

use std::num::NonZeroU32;

pub use bare_now::BareNow;
pub use database::{DatabaseCommand, database_command};
pub use edits::Rewritten;
pub use guard::{first_word, runs_inside_transaction};
pub use kind::{Direction, Isolation, Kind, Modes};
pub use lookup::{Lookup, Operand, Output};
pub use refusal::Refusal;
pub use sequence_state::with_agreed_sequence;
pub use sortable::sortable;
pub use split::split;

use cursor::Cursor;
use order::Shape;
use password::Hashing;

/// PostgreSQL's default for `scram_iterations`, and the only count before version 16.
pub const SCRAM_ITERATIONS_DEFAULT: NonZeroU32 = NonZeroU32::new(4096).unwrap();

/// The session's settings that change how its SQL is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    /// When false, a backslash escapes in ordinary string literals too.
    pub standard_conforming_strings: bool,
    /// When false, each byte is a character.
    pub utf8: bool,
}

impl Default for Dialect {
    fn default() -> Self {
        Self { standard_conforming_strings: true, utf8: true }
    }
}

/// What one statement is, and what to send in its place.
///
/// For `COPY (query)`, `DECLARE` and `PREPARE`, the top level is that of the query inside.
#[derive(Clone, Debug)]
pub struct Analysis {
    pub kind: Kind,
    pub sql: Rewritten,
    /// The top level has `ORDER BY`, so rows are compared in order.
    pub ordered: bool,
    /// The top level has `LIMIT`, `OFFSET`, `FETCH` or `DISTINCT ON`.
    pub limited: bool,
    /// Correct replicas may answer differently even after [`with_total_order`].
    pub order_sensitive: bool,
    /// The statement asks for something that belongs to one server, such as an OID.
    pub server_facts: bool,
    /// `EXPLAIN` without `ANALYZE`.
    pub explain: bool,
    /// The statement names a clock that moves within a transaction, or a source of chance.
    pub ticks: bool,
    /// It calls `currval` or `lastval`, or runs code that may.
    pub reads_currval: bool,
    /// It stores the rows of a query, whose order decides the sequence and random values they get.
    pub stores_query: bool,
    /// It looks at something else in which correct replicas can differ: locks, the catalogs, or the
    /// state of a sequence.
    pub varies: bool,
}

/// The length of `sql` in the unit of PostgreSQL's error positions.
pub fn chars(sql: &[u8], d: Dialect) -> usize {
    if d.utf8 { sql.iter().filter(|&&byte| !is_continuation(byte)).count() } else { sql.len() }
}

fn is_continuation(byte: u8) -> bool {
    byte & 0xC0 == 0x80
}

/// Classifies and rewrites one statement, which may have semicolons around it.
///
/// A password is salted afresh on each call, so every replica must get the text of the same call.
pub fn analyze(statement: &[u8], d: Dialect) -> Analysis {
    analyze_with_iterations(statement, d, SCRAM_ITERATIONS_DEFAULT)
}

/// How many passwords [`analyze`] hashes in a statement.
pub fn count_passwords(statement: &[u8], d: Dialect) -> usize {
    let hashing = Hashing { iterations: NonZeroU32::MIN, count: 0 };
    scan::scan_nested(Cursor::at_statement(statement, d), 0, hashing).passwords.count
}

/// Like [`analyze`], under `scram_iterations`. It takes time in proportion to them.
pub fn analyze_with_iterations(statement: &[u8], d: Dialect, iterations: NonZeroU32) -> Analysis {
    let start = Cursor::at_statement(statement, d);
    let mut found = scan_statement(statement, start, Hashing { iterations, count: 0 });
    let class = classify::classify(start, &mut found);
    let shape = class.query.and_then(Shape::of).unwrap_or_default();
    let shows_server_setting =
        matches!(&class.kind, Kind::Show(name) if vocabulary::is_server_setting(name.as_bytes()));
    Analysis {
        ordered: shape.is_ordered(),
        limited: shape.limits > 0,
        order_sensitive: found.order_sensitive || found.limits > shape.limits || shape.with_ties,
        server_facts: found.asks_server_facts() || class.explains || shows_server_setting,
        explain: class.explains && !class.analyzes,
        ticks: found.ticks,
        reads_currval: found.reads_currval || start.token.is_any(&["do", "call", "execute"]),
        stores_query: found.selects && start.token.is_any(&["insert", "create"]),
        varies: found.varies(),
        kind: class.kind,
        sql: found.edits.apply(statement, d),
    }
}

/// The rewrite of [`analyze`], with ties in the top level's order broken by the output columns
/// that are marked in `sortable`.
///
/// `None` if the top level is neither ordered nor limited, if no column is sortable, or under
/// `WITH TIES`, where another sort key would change which rows are returned.
pub fn with_total_order(statement: &[u8], d: Dialect, sortable: &[bool]) -> Option<Rewritten> {
    ordered(statement, d, sortable, false)
}

/// Like [`with_total_order`], and with an order for subqueries and aggregates too. The result may
/// not be valid, as when it would sort by a column that is not grouped.
pub fn with_inner_order(statement: &[u8], d: Dialect, sortable: &[bool]) -> Option<Rewritten> {
    ordered(statement, d, sortable, true)
}

fn ordered(statement: &[u8], d: Dialect, sortable: &[bool], inner: bool) -> Option<Rewritten> {
    let start = Cursor::at_statement(statement, d);
    let mut found = scan_statement(statement, start, Hashing::default());
    let shape = classify::classify(start, &mut found).query.and_then(Shape::of);
    let top = shape.and_then(|shape| shape.tie_breakers(statement, d, sortable));
    let changed = if inner {
        inner_order::rewrite(statement, start, &mut found.edits)
    } else {
        top.is_some()
    };
    if let Some((at, keys)) = top {
        found.edits.replace(at..at, &keys);
    }
    changed.then(|| found.edits.apply(statement, d))
}

fn scan_statement(statement: &[u8], start: Cursor, hashing: Hashing) -> scan::Findings {
    let mut found = scan::scan_nested(start, 0, hashing);
    if found.skips_locked {
        skip_locked::rewrite(statement, start, &mut found.edits);
    }
    found
}
