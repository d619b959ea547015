//! The clauses that order and limit a query's top level, and the keys that break its ties.

use std::ops::Range;

use crate::cursor::Cursor;
use crate::lexer::{Class, Token};
use crate::{Dialect, scan};

/// Parentheses around a whole query do not nest it: `(SELECT ... ORDER BY a) LIMIT 1` has one
/// level, as it has for PostgreSQL. The operands of a set operation are nested.
#[derive(Default)]
pub struct Shape {
    /// How many `LIMIT`, `OFFSET`, `FETCH` and `DISTINCT ON` clauses there are.
    pub limits: usize,
    pub with_ties: bool,
    /// The end of the last sort key.
    order_end: Option<usize>,
    /// The first place where `ORDER BY` could be added.
    body_end: Option<usize>,
    distinct_on: Option<Range<usize>>,
}

impl Shape {
    /// `None` unless the statement at `c` is a query that returns its rows.
    pub fn of(mut c: Cursor) -> Option<Self> {
        let mut parentheses = enter_query(&mut c)?;
        let mut shape = Self::default();
        if c.eat_phrase(&["select", "distinct", "on"]) {
            let start = c.token.end();
            c.skip_item();
            shape.distinct_on = Some(start..c.consumed.saturating_sub(1));
            shape.limits = 1;
        }
        let (mut previous, mut in_order) = (Token::NONE, false);
        loop {
            let token = c.token;
            let is_keyword = token.class == Class::Word && !previous.precedes_label();
            let limits = is_keyword && token.is_any(&["limit", "offset", "fetch"]);
            let locks = is_keyword && token.is("for") && !previous.is("collation");
            // What follows `COPY (query)` is not part of the query.
            let ends = c.at_terminator() || (previous.is_symbol(b')') && token.is("to"));
            if limits || locks || ends || token.is_symbol(b')') {
                shape.body_end.get_or_insert(c.consumed);
                if std::mem::take(&mut in_order) {
                    shape.order_end = Some(c.consumed);
                }
                shape.limits += usize::from(limits);
            } else if is_keyword && token.is("order") {
                in_order = true;
            } else if is_keyword && token.is_any(&["union", "intersect", "except"]) {
                shape = Self::default();
            } else if is_keyword && token.is("into") {
                return None;
            } else if token.is("ties") && previous.is("with") {
                shape.with_ties = true;
            }
            if ends {
                return Some(shape);
            }
            if token.is_symbol(b')') {
                parentheses = parentheses.checked_sub(1)?;
            }
            previous = token;
            c.skip_item();
        }
    }

    pub fn is_ordered(&self) -> bool {
        self.order_end.is_some()
    }

    /// Where to insert more sort keys, and their text.
    pub fn tie_breakers(
        &self,
        sql: &[u8],
        d: Dialect,
        sortable: &[bool],
    ) -> Option<(usize, Vec<u8>)> {
        if self.with_ties || !sortable.contains(&true) {
            return None;
        }
        let (at, mut keys) = match self.order_end {
            Some(end) => (end, b", ".to_vec()),
            None if self.limits > 0 => (self.body_end?, b" ORDER BY ".to_vec()),
            None => return None,
        };
        // These must all come before any other key. PostgreSQL ignores those that it already has.
        if let Some(range) = self.distinct_on.clone() {
            let expressions = sql.get(range)?;
            let edits = scan::scan(Cursor::new(expressions, d)).edits;
            keys.extend_from_slice(edits.apply(expressions, d).bytes());
            keys.extend_from_slice(b", ");
        }
        let ordinals = (1usize..).zip(sortable).filter(|(_, sortable)| **sortable);
        let ordinals: Vec<String> = ordinals.map(|(ordinal, _)| ordinal.to_string()).collect();
        keys.extend_from_slice(ordinals.join(", ").as_bytes());
        if sql.get(at).is_some_and(u8::is_ascii_alphabetic) {
            keys.push(b' ');
        }
        Some((at, keys))
    }
}

/// Moves past `WITH` lists and opening parentheses to the verb, and counts the parentheses.
fn enter_query(c: &mut Cursor) -> Option<usize> {
    let mut parentheses = 0;
    loop {
        if c.eat_symbol(b'(') {
            parentheses += 1;
        } else if c.eat("with") {
            skip_with_list(c)?;
        } else {
            return c.token.is_any(&["select", "values", "table"]).then_some(parentheses);
        }
    }
}

fn skip_with_list(c: &mut Cursor) -> Option<()> {
    loop {
        c.seek("as").then_some(())?;
        c.eat("not");
        c.eat("materialized");
        c.skip_item();
        for (clause, last_keyword) in [("search", "set"), ("cycle", "using")] {
            if c.eat(clause) && c.seek(last_keyword) {
                c.advance();
            }
        }
        if !c.eat_symbol(b',') {
            return Some(());
        }
    }
}
