//! Finds blind writes: rows that a transaction updated or deleted before any of its statements had
//! returned their primary keys.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use pgbft_frames::{Fields, Frame, Malformed, reply::Column};
use pgbft_protocol::{Digest, image};

/// Rows that are read after this much count as unread.
const BYTES_MAX: usize = 8 << 20;
const VALUE_BYTES: usize = 48;
const INSERTED_MAX: usize = 1 << 18;

/// The OID of a table, and the number of a column.
type Origin = (u32, u16);

/// One statement's rows, with only the values that are columns of tables.
#[derive(Default)]
struct Sighting {
    origins: Vec<Origin>,
    rows: Vec<Vec<Option<Vec<u8>>>>,
    /// The last command that had written when it ended.
    progress: i64,
}

#[derive(Default)]
pub struct Sightings {
    done: Vec<Sighting>,
    current: Sighting,
    columns: Vec<Column>,
    bytes: usize,
    /// By a table and its key's columns, when each key was first read. Partitions share their parent's.
    first_read: HashMap<Vec<u8>, HashMap<Vec<Vec<u8>>, i64>>,
    /// The keys that it has written itself.
    inserted: HashSet<Digest>,
}

impl Sightings {
    /// Takes a frame of a client's statement.
    pub fn take(&mut self, frame: &Frame) -> Result<(), Malformed> {
        match frame.tag() {
            b'T' | b'n' => {
                self.columns = Column::parse_all(frame)?;
                let origins = self.columns.iter().map(|it| (it.table, it.number)).collect();
                self.current = Sighting { origins, ..Sighting::default() };
            }
            b'D' if self.bytes < BYTES_MAX => {
                let text = |(column, value): (&Column, Option<Bytes>)| {
                    let value = value.filter(|it| column.table != 0 && it.len() < 4096)?;
                    match column.format {
                        0 => Some(value.to_vec()),
                        _ => image::key_text(column.type_oid, &value, true),
                    }
                };
                let values = frame.fields().list(Fields::value)?;
                let row: Vec<_> = self.columns.iter().zip(values).map(text).collect();
                self.bytes += VALUE_BYTES * (row.len() + 1)
                    + row.iter().flatten().map(Vec::len).sum::<usize>();
                self.current.rows.push(row);
            }
            _ => {}
        }
        Ok(())
    }

    /// Ends a statement that succeeded, with the result of `pg_bft.progress`.
    pub fn end(&mut self, progress: i64) {
        let sighting = Sighting { progress, ..std::mem::take(&mut self.current) };
        self.done.extend(Some(sighting).filter(|sighting| !sighting.rows.is_empty()));
    }

    /// Takes the rows of `pg_bft.replaced_rows` in their order, and says whether one is blind.
    pub fn is_blind(&mut self, row: &[Bytes]) -> bool {
        let [table, places, origins, command, before, after] = row else { return true };
        let places: Vec<u16> = numbers(places).map(|place| place as u16).collect();
        let own = |key: &Vec<Vec<u8>>| Digest::of("key", &(table, key));
        let is_known = |key: Vec<Vec<u8>>| {
            // They are the table, and each that it is a partition of.
            let mut origins = origins.split(|byte| *byte == b',');
            self.inserted.contains(&own(&key))
                || origins.any(|origin| {
                    let read = self.first_read.entry(origin.into());
                    let read = read.or_insert_with(|| first_read(&self.done, origin));
                    read.get(&key).is_some_and(|at| Some(*at) < numbers(command).next())
                })
        };
        let blind = !before.is_empty()
            && (places.is_empty() || !image::key(before, &places).is_some_and(is_known));
        if !after.is_empty() && self.inserted.len() < INSERTED_MAX {
            self.inserted.extend(image::key(after, &places).as_ref().map(own));
        }
        blind
    }
}

fn numbers(text: &[u8]) -> impl Iterator<Item = i64> {
    text.split(|byte| *byte == b' ').filter_map(|it| std::str::from_utf8(it).ok()?.parse().ok())
}

/// `origin` is a table's OID, and its key's columns.
fn first_read(sightings: &[Sighting], origin: &[u8]) -> HashMap<Vec<Vec<u8>>, i64> {
    let mut keys = HashMap::new();
    for sighting in sightings {
        let mut numbers = numbers(origin);
        let table = numbers.next().unwrap_or_default() as u32;
        let place = |number| sighting.origins.iter().position(|it| *it == (table, number as u16));
        let Some(places) = numbers.map(place).collect::<Option<Vec<_>>>() else { continue };
        for row in &sighting.rows {
            if let Some(key) = places.iter().map(|place| row.get(*place)?.clone()).collect() {
                keys.entry(key).or_insert(sighting.progress);
            }
        }
    }
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_without_columns_count_towards_the_bound() {
        let mut sightings = Sightings::default();
        let row = Frame::new(b'D', &[0, 0]);
        (0..BYTES_MAX / 16).for_each(|_| sightings.take(&row).unwrap());
        assert!(sightings.current.rows.len() <= BYTES_MAX / VALUE_BYTES + 1);
    }
}
