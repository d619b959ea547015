//! Runs a dump's statements so that objects come to be in the peers' [order](CreationOrder).
//!
//! The dump's own order is known to work, and stays the frame. Before each statement, those for older
//! objects of its kind are tried ahead of their turn. One that fails then just waits for its turn.

use std::{collections::BTreeMap, ops::Range};

use crate::survey::CreationOrder;

/// For a statement's place, the runs of statements to try just before it.
pub type Schedule = BTreeMap<usize, Vec<Range<usize>>>;

pub fn schedule(statements: &[&String], order: &CreationOrder, kinds: &[&str]) -> Schedule {
    let places: BTreeMap<&str, usize> =
        statements.iter().enumerate().map(|(at, it)| (it.as_str(), at)).collect();
    let find = |key: &str| {
        let (statement, at) = places.range(key..).next()?;
        statement.starts_with(key).then_some(*at)
    };
    let names: BTreeMap<usize, &str> =
        (0..).zip(statements).filter_map(|(at, it)| Some((at, changes_meaning_of(it)?))).collect();
    let mut schedule = Schedule::new();
    for kind in kinds {
        // An object that is older than another and dumped after it goes ahead of the first such.
        let mut first = usize::MAX;
        for at in order.keys(kind).into_iter().rev().filter_map(find) {
            first = first.min(at);
            let is_safe = || !names.range(first..at).any(|(_, name)| statements[at].contains(name));
            if first < at && is_safe() {
                let rest = statements[at + 1..].iter().take_while(|it| shapes_columns(it));
                schedule.entry(first).or_default().push(at..at + 1 + rest.count());
            }
        }
    }
    schedule.values_mut().for_each(|runs| runs.reverse());
    schedule
}

/// What another statement must hold, for it to mean something else without `statement` and not fail.
fn changes_meaning_of(statement: &str) -> Option<&str> {
    let starts = |words: &&str| statement.starts_with(words);
    if let Some(words) = ["CREATE FUNCTION ", "CREATE AGGREGATE "].into_iter().find(starts) {
        statement.get(words.len()..=statement.find('(')?)
    } else if starts(&"CREATE OPERATOR ") {
        Some("OPERATOR(")
    } else {
        let is_method = starts(&"SET default_table_access_method") && !statement.contains("= heap");
        (is_method || starts(&"CREATE CAST ")).then_some("")
    }
}

/// A table is dumped with stand-ins for its dropped columns, which these remove again.
fn shapes_columns(statement: &str) -> bool {
    statement.starts_with("UPDATE pg_catalog.pg_attribute")
        || (statement.starts_with("ALTER TABLE ONLY ")
            && statement.contains(" DROP COLUMN \"........pg.dropped."))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::survey::Definitions;

    fn tried(statements: &[&str], oldest_first: &[&str]) -> Vec<(usize, Vec<Range<usize>>)> {
        let line =
            |(rank, name)| format!("/* varies */ -- made: relation {rank} CREATE VIEW {name} ");
        let mut ranks = Definitions(oldest_first.iter().enumerate().map(line).collect());
        let statements: Vec<String> = statements.iter().map(|it| (*it).into()).collect();
        let order = CreationOrder::take(&mut ranks);
        schedule(&Vec::from_iter(&statements), &order, &["relation"]).into_iter().collect()
    }

    #[test]
    fn older_objects_go_first_unless_an_overload_is_still_to_come() {
        let statements = [
            "CREATE VIEW a AS SELECT 1",
            "CREATE FUNCTION public.f(a) RETURNS int",
            "CREATE VIEW b AS SELECT public.f(NULL::a)",
            "CREATE VIEW c AS SELECT 1",
            "CREATE VIEW d AS SELECT 1",
        ];
        assert_eq!(tried(&statements, &["a", "b", "gone", "c", "d"]), []);
        assert_eq!(tried(&statements, &["d", "b", "c", "a"]), [(0, vec![4..5, 3..4])]);
    }
}
