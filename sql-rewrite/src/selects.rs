//! Finds each `SELECT` of a statement, at any depth, and where its clauses end.

use std::ops::Range;

use crate::cursor::Cursor;
use crate::lexer::{Class, Token};
use crate::vocabulary::{self, Folded};

/// Deeper queries are passed over, which bounds the work on each byte.
const DEPTH_MAX: usize = 16;

#[derive(Default)]
pub struct Select<'a> {
    pub span: Range<usize>,
    /// The end of the select list; `None` if that is empty.
    pub targets_end: Option<usize>,
    /// What each item of `FROM` is called.
    pub relations: Vec<Token<'a>>,
    /// One of them is a subquery or a function, whose rows may come in an order that matters.
    pub derived: bool,
    /// Where the condition of `WHERE` starts.
    pub condition: Option<usize>,
    /// The end of `FROM` or of `WHERE`, whichever is last.
    pub condition_end: usize,
    /// The end of the last sort key.
    pub order_end: Option<usize>,
    /// It has `DISTINCT`, `GROUP BY`, `HAVING`, `WINDOW` or `INTO`, or is part of a set operation.
    pub complex: bool,
    pub limited: bool,
    pub offset: bool,
    pub skips_locked: bool,
    /// The first name after `FOR UPDATE OF`.
    pub locks: Option<Token<'a>>,
    /// How many parentheses it is inside.
    pub depth: usize,
}

/// Inner ones come first.
pub fn selects(mut c: Cursor) -> Vec<Select> {
    let mut found = Vec::new();
    while !c.at_terminator() {
        level(&mut c, 0, &mut found);
        c.eat_symbol(b')');
    }
    found
}

/// Reads up to the parenthesis that closes this level.
fn level<'a>(c: &mut Cursor<'a>, depth: usize, found: &mut Vec<Select<'a>>) {
    let mut previous = Token::NONE;
    while !at_end(c) {
        if c.token.is("select") && !previous.is_symbol(b'.') {
            let follows_another =
                previous.is_any(&["union", "intersect", "except", "all", "distinct"]);
            let select = select(c, depth, found);
            found.push(Select { complex: select.complex || follows_another, ..select });
            previous = Token::NONE;
        } else {
            previous = item(c, depth, found);
        }
    }
}

fn at_end(c: &Cursor) -> bool {
    c.at_terminator() || c.token.is_symbol(b')')
}

/// Consumes a token, or a group in parentheses, and returns its first token.
fn item<'a>(c: &mut Cursor<'a>, depth: usize, found: &mut Vec<Select<'a>>) -> Token<'a> {
    let first = c.token;
    if depth < DEPTH_MAX && c.eat_symbol(b'(') {
        level(c, depth + 1, found);
        c.eat_symbol(b')');
    } else {
        c.skip_item();
    }
    first
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Clause {
    Targets,
    From,
    Where,
    Order,
    Other,
}

fn select<'a>(c: &mut Cursor<'a>, depth: usize, found: &mut Vec<Select<'a>>) -> Select<'a> {
    let mut select = Select { span: c.advance().span(), depth, ..Select::default() };
    select.complex = c.token.is("distinct");
    let (mut clause, mut previous) = (Clause::Targets, Token::NONE);
    while !at_end(c) {
        let is_keyword = c.token.class == Class::Word && !previous.precedes_label();
        let word = Folded::new(if is_keyword { c.token } else { Token::NONE });
        let next = match word.as_bytes() {
            b"from" if clause == Clause::Targets && !previous.is("distinct") => Clause::From,
            b"where" if clause == Clause::From => Clause::Where,
            b"order" => Clause::Order,
            b"group" if previous.is("within") => clause,
            b"group" | b"having" | b"window" | b"into" => {
                select.complex = true;
                Clause::Other
            }
            b"union" | b"intersect" | b"except" => {
                select.complex = true;
                break;
            }
            b"returning" => break,
            b"on" if c.second().is("conflict") => break,
            b"with" if c.second().is_any(&["data", "no"]) => break,
            b"limit" | b"fetch" | b"offset" => {
                select.limited = true;
                select.offset |= c.token.is("offset");
                Clause::Other
            }
            b"for" if !previous.is("collation") => Clause::Other,
            b"ties" => {
                select.complex |= previous.is("with");
                clause
            }
            b"of" if clause == Clause::Other => {
                select.locks.get_or_insert(c.second());
                clause
            }
            b"locked" => {
                select.skips_locked |= clause == Clause::Other && previous.is("skip");
                clause
            }
            _ => clause,
        };
        let starts_relation = next == Clause::From
            && (clause != Clause::From || c.token.is("join") || c.token.is_symbol(b','));
        previous = item(c, depth, found);
        if starts_relation {
            let mut ahead = *c;
            ahead.eat_any(&["only", "lateral"]);
            select.derived |= ahead.qualified_name().is_none() || ahead.token.is_symbol(b'(');
            select.relations.extend(relation(c, depth, found));
        }
        match std::mem::replace(&mut clause, next) {
            _ if next == Clause::Targets => select.targets_end = Some(c.consumed),
            Clause::From if next == Clause::Where => select.condition = Some(c.consumed),
            _ if matches!(next, Clause::From | Clause::Where) => select.condition_end = c.consumed,
            _ if next == Clause::Order => select.order_end = Some(c.consumed),
            _ => {}
        }
    }
    select.span.end = c.consumed;
    select
}

/// Consumes an item of `FROM` up to its alias, and returns that or else its own name.
fn relation<'a>(
    c: &mut Cursor<'a>,
    depth: usize,
    found: &mut Vec<Select<'a>>,
) -> Option<Token<'a>> {
    c.eat_any(&["only", "lateral"]);
    let name = if c.token.is_name() { c.qualified_name() } else { None };
    if c.token.is_symbol(b'(') {
        item(c, depth, found);
    }
    c.eat_symbol(b'*');
    c.eat_phrase(&["with", "ordinality"]);
    let reserved =
        c.token.class == Class::Word && vocabulary::is_reserved(Folded::new(c.token).as_bytes());
    if c.eat("as") || (c.token.is_name() && !reserved) {
        return c.token.is_name().then(|| c.advance());
    }
    name
}
