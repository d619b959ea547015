//! Gives an order to what depends on the order of rows below a statement's top level: a subquery
//! with `LIMIT`, an aggregate that collects, and the query whose rows `INSERT` numbers.
//!
//! That can cost a sort, and need not be valid SQL. So it is for a second try, once replicas differ.

use crate::cursor::Cursor;
use crate::edits::Edits;
use crate::selects::selects;
use crate::vocabulary::{self, Folded, Function};

/// Longer arguments are not repeated as a sort key.
const KEY_BYTES_MAX: usize = 1024;

/// Returns whether it changed anything.
pub fn rewrite(statement: &[u8], c: Cursor, edits: &mut Edits) -> bool {
    let stores = c.token.is("insert")
        || (c.token.is("create") && c.second().is_any(&["table", "temp", "temporary"]));
    if !stores && !c.token.is_any(&["select", "with", "update", "delete", "merge"]) {
        return false;
    }
    let (selects, mut changed) = (selects(c), false);
    // What reads from a sorted subquery is expected to keep that order.
    let sorted_within = selects.iter().any(|select| select.depth > 0 && select.order_end.is_some());
    for select in &selects {
        let wanted = if select.depth == 0 { stores && !sorted_within } else { select.limited };
        let wanted = wanted && (select.order_end.is_some() || !select.derived);
        if !wanted || select.complex || select.skips_locked || select.relations.is_empty() {
            continue;
        }
        let (at, mut keys) = match select.order_end {
            Some(end) => (end, b", ROW(".to_vec()),
            None => (select.condition_end, b" ORDER BY ROW(".to_vec()),
        };
        let rows: Vec<_> =
            select.relations.iter().map(|name| [name.text, b".*"].concat()).collect();
        keys.extend(rows.join(&b", "[..]));
        keys.extend(b")::pg_catalog.text ");
        edits.replace(at..at, &keys);
        changed = true;
    }
    if !sorted_within && !selects.iter().any(|select| select.derived) {
        changed |= sort_aggregates(statement, c, edits);
    }
    changed
}

fn sort_aggregates(statement: &[u8], mut c: Cursor, edits: &mut Edits) -> bool {
    let mut changed = false;
    while !c.at_terminator() {
        let name = Folded::new(c.advance());
        if vocabulary::function(name.as_bytes()) != Some(Function::Collects) || !c.eat_symbol(b'(')
        {
            continue;
        }
        let (start, mut leave) = (c.token.start, false);
        while !c.at_terminator() && !c.token.is_symbol(b')') {
            // A function would be called again for the key.
            leave |= c.token.is_any(&["order", "distinct", "all"]) || c.token.is_symbol(b'(');
            c.skip_item();
        }
        if let Some(arguments) = statement.get(start..c.consumed)
            && !leave
            && arguments.len() <= KEY_BYTES_MAX
            && !c.second().is("over")
        {
            let key = [b" ORDER BY ROW(", arguments, b")::pg_catalog.text"].concat();
            edits.replace(c.consumed..c.consumed, &key);
            changed = true;
        }
    }
    changed
}
