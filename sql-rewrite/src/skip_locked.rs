//! Makes `SKIP LOCKED` repeatable on followers, which do not have the locks that it skipped.
//!
//! The query gains a condition that keeps only certain rows, by their hashes. The coordinator finds
//! them by running the query as it was, and followers are told them. So the coordinator chooses
//! among the rows, and every replica checks that they exist and meet the query's own condition.

use std::collections::BTreeSet;

use crate::cursor::Cursor;
use crate::edits::Edits;
use crate::lexer::{Class, Token};
use crate::selects::{Select, selects};
use crate::vocabulary::Folded;
use crate::{Dialect, scan};

/// Each doubles its query's text.
const SITES_MAX: usize = 8;
const SELECT: &[u8] = b"SELECT";

pub fn rewrite(statement: &[u8], c: Cursor, edits: &mut Edits) {
    let runs_now = ["select", "with", "insert", "update", "delete", "merge", "prepare", "declare"];
    if !c.token.is_any(&runs_now) && !c.token.is_symbol(b'(') {
        return;
    }
    let suits = |select: &Select| select.skips_locked && !select.complex && !select.offset;
    for (site, select) in selects(c).into_iter().filter(suits).take(SITES_MAX).enumerate() {
        let Some(relation) = select.locks.or(select.relations.first().copied()) else { continue };
        let Some(original) = statement.get(select.span.clone()) else { continue };
        let hash =
            [b"pg_catalog.hashtextextended(ROW(", relation.text, b".*)::pg_catalog.text, 0)"];
        let hash = hash.concat();

        let targets_end = select.targets_end.map_or(SELECT.len(), |end| end - select.span.start);
        let Some((targets, rest)) = original.split_at_checked(targets_end) else { continue };
        // Only the coordinator runs the copy, so that must not call the select list's functions.
        let kept: &[u8] = match select.targets_end {
            Some(_) if !targets.contains(&b'(') => &[targets, b","].concat(),
            Some(_) if is_needed_for_order(targets, rest, c.dialect) => continue,
            _ => SELECT,
        };
        let copy = [kept, b" ", &hash, b" AS pgbft_row ", rest].concat();
        let filter = [
            &hash,
            format!(
                " = ANY ((SELECT CASE WHEN pg_bft.is_replaying() THEN pg_bft.reported_rows({site}) \
                 ELSE pg_bft.report_rows({site}, ARRAY(SELECT pgbft_row FROM ("
            )
            .as_bytes(),
            scan::scan(Cursor::new(&copy, c.dialect)).edits.apply(&copy, c.dialect).bytes(),
            b") pgbft_rows)) END)::pg_catalog.int8[]) ",
        ]
        .concat();
        let end = select.condition_end;
        match select.condition {
            Some(start) => {
                edits.replace(start..start, b" (");
                edits.replace(end..end, &[b") AND ", &filter[..]].concat());
            }
            None => edits.replace(end..end, &[b" WHERE ", &filter[..]].concat()),
        }
    }
}

/// Whether an `ORDER BY` in `rest` may name one of `targets`, by its place or by its label.
fn is_needed_for_order(targets: &[u8], rest: &[u8], d: Dialect) -> bool {
    let (mut c, mut previous) = (Cursor::new(targets, d), Token::NONE);
    let mut labels = BTreeSet::new();
    while !c.at_terminator() {
        if c.token.is_name() && (previous.is("as") || previous.is_symbol(b'(')) {
            labels.insert(Folded::new(c.token).as_bytes().to_vec());
        }
        previous = c.token;
        c.skip_item();
    }
    let mut c = Cursor::new(rest, d);
    c.seek("order");
    while !c.at_terminator() && !c.token.is_any(&["limit", "fetch", "for"]) {
        let starts_key = c.token.is("by") || c.token.is_symbol(b',');
        c.skip_item();
        if starts_key
            && (c.token.class == Class::Number || labels.contains(Folded::new(c.token).as_bytes()))
        {
            return true;
        }
    }
    false
}
