//! What the history says of one row.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use pgbft_frames::Spool;
use pgbft_protocol::{Blob, Transaction, image};

use crate::write_set::changes;

/// Of one transaction, so that a filter that matches all of a large one is refused.
const CHANGES_MAX: usize = 10_000;

/// The rows of one table that have some values.
pub struct RowFilter {
    /// As write sets name it.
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
                b'T' if change.table == self.table => found.push(RowChange::Reset),
                b'R' if change.table == self.table && matches() => {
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
    let Blob::Inline(lines) = &transaction.write_set.lines else { return Ok(Vec::new()) };
    let all = changes(Spool::Memory(lines.clone())).collect::<io::Result<Vec<_>>>()?;
    let rows = all.into_iter().filter(|change| change.kind == b'R');
    Ok(rows.map(|it| (it.table, it.count, String::from_utf8_lossy(&it.image).into())).collect())
}
