//! The grammar of prepared statements, cursors and channels. Each function starts after the
//! statement's first word, and returns `None` for text that PostgreSQL would not parse.

use crate::cursor::Cursor;
use crate::lexer::Class;
use crate::{Direction, Kind};

/// Leaves `c` at the statement that is prepared.
pub fn prepare(c: &mut Cursor) -> Option<Kind> {
    let name = c.name()?;
    if c.token.is_symbol(b'(') {
        c.skip_item();
    }
    c.eat("as").then_some(Kind::Prepare { name })
}

pub fn execute(mut c: Cursor) -> Option<Kind> {
    Some(Kind::Execute { name: c.name()? })
}

pub fn deallocate(mut c: Cursor) -> Option<Kind> {
    c.eat_unless_last("prepare");
    name_or_all(c).map(Kind::Deallocate)
}

pub fn close(c: Cursor) -> Option<Kind> {
    name_or_all(c).map(Kind::Close)
}

fn name_or_all(mut c: Cursor) -> Option<Option<Vec<u8>>> {
    let name = if c.eat("all") { None } else { Some(c.name()?) };
    c.finish(name)
}

pub fn listen(mut c: Cursor) -> Option<Kind> {
    let name = c.name()?;
    c.finish(Kind::Listen(name))
}

pub fn unlisten(mut c: Cursor) -> Option<Kind> {
    let name = if c.eat_symbol(b'*') { None } else { Some(c.name()?) };
    c.finish(Kind::Unlisten(name))
}

pub fn discard(mut c: Cursor) -> Option<Kind> {
    if c.eat("all") {
        return c.finish(Kind::DiscardAll);
    }
    c.eat_any(&["plans", "sequences", "temp", "temporary"]).then(|| c.finish(Kind::DiscardOther))?
}

/// Leaves `c` at the cursor's query.
pub fn declare(c: &mut Cursor) -> Option<Kind> {
    let name = c.name()?;
    let (mut scroll, mut binary) = (None, false);
    while !c.eat("cursor") {
        if c.eat("binary") {
            binary = true;
        } else if c.eat("scroll") {
            scroll = Some(true);
        } else if c.eat_phrase(&["no", "scroll"]) {
            scroll = Some(false);
        } else if !c.eat_any(&["insensitive", "asensitive"]) {
            return None;
        }
    }
    let hold = !c.eat_phrase(&["without", "hold"]) && c.eat_phrase(&["with", "hold"]);
    let is_query = c.eat("for")
        && (c.token.is_symbol(b'(') || c.token.is_any(&["select", "values", "table", "with"]));
    let mut end = is_query.then_some(*c)?;
    while !end.at_terminator() {
        end.advance();
    }
    end.finish(Kind::Declare { name, hold, scroll, binary, query: c.token.start..end.consumed })
}

pub fn fetch(mut c: Cursor, moves: bool) -> Option<Kind> {
    // The words for directions are not reserved: the last word is the cursor's name.
    let only_name = matches!(c.second().class, Class::End | Class::Symbol(b';'));
    let direction = if only_name { Direction::Forward(Some(1)) } else { direction(&mut c)? };
    c.eat_any(&["from", "in"]);
    let name = c.name()?;
    c.finish(Kind::Fetch { name, direction, moves })
}

fn direction(c: &mut Cursor) -> Option<Direction> {
    Some(if c.eat("next") {
        Direction::Forward(Some(1))
    } else if c.eat("prior") {
        Direction::Backward(Some(1))
    } else if c.eat("first") {
        Direction::Absolute(1)
    } else if c.eat("last") {
        Direction::Absolute(-1)
    } else if c.eat("absolute") {
        Direction::Absolute(integer(c)?)
    } else if c.eat("relative") {
        Direction::Relative(integer(c)?)
    } else {
        let backward = !c.eat("forward") && c.eat("backward");
        let count = match c.token.is_name() {
            true => (!c.eat("all")).then_some(1),
            false => Some(integer(c)?),
        };
        let rows = count.map(i64::unsigned_abs);
        let reversed = count.is_some_and(i64::is_negative);
        if backward == reversed { Direction::Forward(rows) } else { Direction::Backward(rows) }
    })
}

/// The grammar takes only what fits 32 bits.
fn integer(c: &mut Cursor) -> Option<i64> {
    let negative = !c.eat_symbol(b'+') && c.eat_symbol(b'-');
    let value = i64::from(str::from_utf8(c.advance().text).ok()?.parse::<i32>().ok()?);
    Some(if negative { -value } else { value })
}
