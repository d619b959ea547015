//! The grammar of transaction control. Each function starts after the statement's first word, and
//! returns `None` for text that PostgreSQL would not parse.

use crate::cursor::Cursor;
use crate::{Isolation, Kind, Modes, refusal};

const NOISE: &[&str] = &["work", "transaction"];

pub fn begin(mut c: Cursor) -> Option<Kind> {
    c.eat_any(NOISE);
    Some(Kind::Begin { modes: modes(c)?, start: false })
}

pub fn start(mut c: Cursor) -> Option<Kind> {
    c.eat("transaction").then_some(Kind::Begin { modes: modes(c)?, start: true })
}

pub fn commit(c: Cursor) -> Option<Kind> {
    two_phase(c, "prepared").or_else(|| end(c))
}

pub fn end(c: Cursor) -> Option<Kind> {
    Some(Kind::Commit { chain: chain(c)? })
}

pub fn rollback(c: Cursor) -> Option<Kind> {
    let mut to = c;
    to.eat_any(NOISE);
    if to.eat("to") {
        return savepoint_name(to).map(Kind::RollbackTo);
    }
    two_phase(c, "prepared").or_else(|| abort(c))
}

pub fn abort(c: Cursor) -> Option<Kind> {
    Some(Kind::Rollback { chain: chain(c)? })
}

pub fn savepoint(mut c: Cursor) -> Option<Kind> {
    let name = c.name()?;
    c.finish(Kind::Savepoint(name))
}

pub fn release(c: Cursor) -> Option<Kind> {
    savepoint_name(c).map(Kind::Release)
}

/// `keyword` followed by a transaction identifier.
pub fn two_phase(mut c: Cursor, keyword: &str) -> Option<Kind> {
    (c.eat(keyword) && c.token.is_string()).then_some(Kind::Refused(refusal::TWO_PHASE_COMMIT))
}

fn savepoint_name(mut c: Cursor) -> Option<Vec<u8>> {
    c.eat_unless_last("savepoint");
    let name = c.name()?;
    c.finish(name)
}

fn chain(mut c: Cursor) -> Option<bool> {
    c.eat_any(NOISE);
    let chain = !c.eat_phrase(&["and", "no", "chain"]) && c.eat_phrase(&["and", "chain"]);
    c.finish(chain)
}

/// A list of modes, possibly empty, that ends the statement. A later mode overrides an earlier.
pub fn modes(mut c: Cursor) -> Option<Modes> {
    let mut modes = Modes::default();
    while !c.at_terminator() {
        if modes != Modes::default() {
            c.eat_symbol(b',');
        }
        if c.eat_phrase(&["isolation", "level"]) {
            modes.uncommitted = c.second().is("uncommitted");
            modes.isolation = Some(isolation(&mut c)?);
        } else if c.eat_phrase(&["read", "only"]) {
            modes.read_only = Some(true);
        } else if c.eat_phrase(&["read", "write"]) {
            modes.read_only = Some(false);
        } else if c.eat("deferrable") {
            modes.deferrable = Some(true);
        } else if c.eat_phrase(&["not", "deferrable"]) {
            modes.deferrable = Some(false);
        } else {
            return None;
        }
    }
    c.finish(modes)
}

fn isolation(c: &mut Cursor) -> Option<Isolation> {
    if c.eat("serializable") {
        Some(Isolation::Serializable)
    } else if c.eat_phrase(&["repeatable", "read"]) {
        Some(Isolation::RepeatableRead)
    } else {
        (c.eat("read") && c.eat_any(&["committed", "uncommitted"]))
            .then_some(Isolation::ReadCommitted)
    }
}
