//! What the history says of one row.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use pgbft_frames::Spool;
use pgbft_protocol::{Blob, Transaction, image};

use crate::write_set::{Change, changes};

/// Of one transaction, so that a filter that matches all of a large one is refused.
const CHANGES_MAX: usize = 10_000;

/// The rows of one table that have some values.
pub struct RowFilter {
    /// With its schema, in quotes where letter case or a dot needs them.
    pub table: String,
    /// Each is a column's place, and the value as PostgreSQL prints it.
    pub values: Vec<(u16, String)>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum RowChange {
    /// The table was created or emptied, or all its rows were written anew.
    Reset,
    /// The row before and after, as images.
    Row(Option<String>, Option<String>),
}

impl RowFilter {
    /// Whether a write set means its table by `name`. Which names get quotes depends on the version.
    pub fn is_of(&self, name: &str) -> bool {
        name == self.table || name_parts(name) == name_parts(&self.table)
    }

    pub fn changes(&self, write_set: Spool) -> io::Result<Vec<RowChange>> {
        let (mut found, mut old, mut new) = (Vec::new(), Vec::new(), Vec::new());
        for change in changes(write_set) {
            let change = change?;
            let matches = || {
                let fields = image::fields(&change.image);
                let field = |place: &u16| fields.get(usize::from(*place))?.as_deref();
                self.values.iter().all(|(place, value)| field(place) == Some(value.as_bytes()))
            };
            match change.kind {
                b'T' if self.is_of(&change.table) => found.push(RowChange::Reset),
                b'R' if self.is_of(&change.table) && matches() => {
                    let copies = change.count.unsigned_abs() as usize;
                    if copies.saturating_add(old.len() + new.len()) > CHANGES_MAX {
                        return Err(io::Error::other("too many rows match; name the row's key"));
                    }
                    let image = String::from_utf8_lossy(&change.image).into_owned();
                    if change.count < 0 { &mut old } else { &mut new }.extend(vec![image; copies]);
                }
                _ => {}
            }
        }
        if (old.len(), new.len()) == (1, 1) {
            found.push(RowChange::Row(old.pop(), new.pop()));
        }
        found.extend(old.into_iter().map(|image| RowChange::Row(Some(image), None)));
        found.extend(new.into_iter().map(|image| RowChange::Row(None, Some(image))));
        Ok(found)
    }
}

fn name_parts(name: &str) -> Vec<String> {
    let (mut characters, mut quoted) = (name.chars().peekable(), false);
    let (mut parts, mut part) = (Vec::new(), String::new());
    while let Some(character) = characters.next() {
        match character {
            '.' if !quoted => parts.push(std::mem::take(&mut part)),
            '"' if !quoted || characters.next_if_eq(&'"').is_none() => quoted = !quoted,
            _ => part.push(character),
        }
    }
    parts.push(part);
    parts
}

/// For each table, how many images a write set removes and adds, and whether it empties the table
/// without carrying it whole.
pub fn written_rows(write_set: Spool) -> io::Result<BTreeMap<String, (u64, u64, bool)>> {
    let mut tables = BTreeMap::<_, (u64, u64, bool)>::new();
    let mut carried = BTreeSet::new();
    for change in changes(write_set) {
        let change = change?;
        if change.kind == b'D' && change.image == b"contents"[..] {
            carried.insert(change.table);
        } else if matches!(change.kind, b'R' | b'T') {
            let whole = carried.contains(&change.table);
            let (removed, added, emptied) = tables.entry(change.table).or_default();
            let side = if change.count < 0 { removed } else { added };
            match change.kind {
                b'T' => *emptied = !whole,
                _ => *side = side.saturating_add(change.count.unsigned_abs()),
            }
        }
    }
    Ok(tables)
}

/// Each row's table, count and image; none if the write set is too long to travel with its transaction.
pub fn inline_rows(transaction: &Transaction) -> io::Result<Vec<(String, i64, String)>> {
    let rows = inline_changes(transaction, b'R')?;
    Ok(rows.map(|it| (it.table, it.count, String::from_utf8_lossy(&it.image).into())).collect())
}

/// The tables that are new, emptied or rewritten, as far as [`inline_rows`] can tell.
pub fn inline_resets(transaction: &Transaction) -> io::Result<Vec<String>> {
    Ok(inline_changes(transaction, b'T')?.map(|change| change.table).collect())
}

fn inline_changes(transaction: &Transaction, kind: u8) -> io::Result<impl Iterator<Item = Change>> {
    let all = match &transaction.write_set.lines {
        Blob::Inline(lines) => changes(Spool::Memory(lines.clone())).collect::<io::Result<_>>()?,
        Blob::Stored { .. } => Vec::new(),
    };
    Ok(all.into_iter().filter(move |change| change.kind == kind))
}
