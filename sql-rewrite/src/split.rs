//! Cuts a query string into statements.

use std::ops::Range;

use crate::Dialect;
use crate::cursor::Cursor;
use crate::lexer::Class;

/// The statements in `sql`, each from its first token to its last, without the semicolon.
///
/// Empty statements are left out. An unterminated string, name or comment runs to the end.
pub fn split(sql: &[u8], d: Dialect) -> Vec<Range<usize>> {
    let mut statements = Vec::new();
    let mut cursor = Cursor::new(sql, d);
    loop {
        while cursor.eat_symbol(b';') {}
        if cursor.token.class == Class::End {
            return statements;
        }
        let start = cursor.token.start;
        skip_statement(&mut cursor);
        statements.push(start..cursor.consumed);
    }
}

fn skip_statement(cursor: &mut Cursor) {
    let mut open_bodies = 0usize;
    let mut in_routine = starts_routine(*cursor);
    while cursor.token.class != Class::End && (open_bodies > 0 || !cursor.at_terminator()) {
        if in_routine && cursor.eat_phrase(&["begin", "atomic"]) {
            open_bodies += 1;
        } else if !cursor.eat_symbol(b';') {
            cursor.skip_item();
            continue;
        }
        // Only here, where a statement of the body could start, does END close the body. Anywhere
        // else it closes a CASE or is a column label.
        if cursor.eat("end") {
            open_bodies = open_bodies.saturating_sub(1);
        }
        in_routine = starts_routine(*cursor);
    }
}

fn starts_routine(mut cursor: Cursor) -> bool {
    cursor.eat("create") && {
        cursor.eat_phrase(&["or", "replace"]);
        cursor.token.is_any(&["function", "procedure"])
    }
}
