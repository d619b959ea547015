//! Finds blind writes: rows that a transaction updated or deleted before any of its statements had
//! returned their primary keys.

use std::collections::{HashMap, HashSet};

use bytes::{BufMut, Bytes, BytesMut};
use pgbft_frames::{
    Fields, Frame, Malformed, put_value,
    reply::{Column, FIRST_USER_OID},
};
use pgbft_protocol::{Digest, image};

use super::{Backend, Broken};

/// Rows that are read after this much count as unread.
const BYTES_MAX: usize = 8 << 20;
const VALUE_BYTES: usize = 48;
const INSERTED_MAX: usize = 1 << 18;
/// An image can spell a key at greater length than a client got it.
const REPLACED_BYTES_MAX: usize = 4 * BYTES_MAX;
const BYTEA: u32 = 17;
/// Under other settings, two keys can print alike.
const WITHOUT_LOSS: &str = "SELECT $1
    WHERE pg_catalog.starts_with(pg_catalog.current_setting('DateStyle'), 'ISO')
      AND pg_catalog.current_setting('extra_float_digits') OPERATOR(pg_catalog.~) '^[1-3]'";

/// The OID of a table, and the number of a column.
type Origin = (u32, u16);
/// The type and the format in which a client got a column.
type Form = (u32, u16);
type Key = Vec<Vec<u8>>;
/// For each way in which a table's keys were read, when each key first was.
type Reads = HashMap<Vec<Form>, HashMap<Key, i64>>;

/// One statement's rows, with only the values that are columns of tables.
#[derive(Default)]
struct Sighting {
    columns: Vec<(Origin, Form)>,
    rows: Vec<Vec<Option<Vec<u8>>>>,
    /// The last command that had written when it ended.
    progress: i64,
}

/// A row that must have been read before `command`.
struct Replaced {
    table: Vec<u8>,
    /// The table, and each that it is a partition of.
    origins: Vec<u8>,
    /// As its image has it.
    key: Key,
    command: i64,
}

#[derive(Default)]
pub struct Sightings {
    done: Vec<Sighting>,
    current: Sighting,
    bytes: usize,
}

impl Sightings {
    /// Takes a frame of a client's statement.
    pub fn take(&mut self, frame: &Frame) -> Result<(), Malformed> {
        match frame.tag() {
            b'T' | b'n' => {
                let place = |it: Column| ((it.table, it.number), (it.type_oid, it.format));
                let columns = Column::parse_all(frame)?.into_iter().map(place).collect();
                self.current = Sighting { columns, ..Sighting::default() };
            }
            b'D' if self.bytes < BYTES_MAX => {
                let keep = |(((table, _), _), value): (&(Origin, Form), Option<Bytes>)| {
                    value.filter(|it| *table != 0 && it.len() < 4096).map(|it| it.to_vec())
                };
                let values = frame.fields().list(Fields::value)?;
                let row: Vec<_> = self.current.columns.iter().zip(values).map(keep).collect();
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

    /// A table with a blind write, by the rows of `pg_bft.replaced_rows` that `backend` is owed.
    pub async fn find_blind(&self, backend: &mut Backend) -> Result<Option<Vec<u8>>, Broken> {
        let (replaced, blind) = read_replaced(backend).await?;
        if blind.is_some() {
            return Ok(blind);
        }
        let mut reads = HashMap::<&[u8], Reads>::new();
        for row in &replaced {
            let origins = || row.origins.split(|byte| *byte == b',');
            for origin in origins() {
                reads.entry(origin).or_insert_with(|| first_reads(&self.done, origin));
            }
            let ways: Vec<_> = origins().filter_map(|it| reads.get(it)).flatten().collect();
            if !was_read(row, &ways, backend).await? {
                return Ok(Some(row.table.clone()));
            }
        }
        Ok(None)
    }
}

/// The rows that the transaction replaced and had not written itself, and a table where that cannot
/// have been after a read.
async fn read_replaced(backend: &mut Backend) -> Result<(Vec<Replaced>, Option<Vec<u8>>), Broken> {
    let (mut replaced, mut bytes, mut blind) = (Vec::new(), 0, None);
    let mut inserted = HashSet::new();
    let take = |row: Vec<Bytes>| {
        let [table, places, origins, command, before, after] = &row[..] else {
            return Err(std::io::Error::other("a replaced row is malformed"));
        };
        let places: Vec<u16> = numbers(places).map(|place| place as u16).collect();
        let own = |key: &Key| Digest::of("key", &(table, key));
        let key = image::key(before, &places).filter(|_| !places.is_empty());
        match key {
            _ if before.is_empty() => {}
            Some(key) if inserted.contains(&own(&key)) => {}
            Some(key) if bytes < REPLACED_BYTES_MAX => {
                bytes += table.len() + origins.len() + 2 * VALUE_BYTES;
                bytes += key.iter().map(|value| value.len() + VALUE_BYTES).sum::<usize>();
                let command = numbers(command).next().unwrap_or(i64::MIN);
                replaced.push(Replaced {
                    table: table.to_vec(),
                    origins: origins.to_vec(),
                    key,
                    command,
                });
            }
            _ => drop(blind.get_or_insert_with(|| table.to_vec())),
        }
        if !after.is_empty() && inserted.len() < INSERTED_MAX {
            inserted.extend(image::key(after, &places).as_ref().map(own));
        }
        Ok(())
    };
    backend.drain(take).await?;
    Ok((replaced, blind))
}

async fn was_read(
    row: &Replaced,
    ways: &[(&Vec<Form>, &HashMap<Key, i64>)],
    backend: &mut Backend,
) -> Result<bool, Broken> {
    let is_in =
        |keys: &HashMap<Key, i64>, key: &Key| keys.get(key).is_some_and(|at| *at < row.command);
    let usually = |(&(type_oid, format), text): (&Form, &Vec<u8>)| match format {
        0 => Some(text.clone()),
        _ => image::binary(type_oid, text),
    };
    for (forms, keys) in ways {
        let key: Option<Key> = forms.iter().zip(&row.key).map(usually).collect();
        if key.is_some_and(|key| is_in(keys, &key)) {
            return Ok(true);
        }
    }
    for (forms, keys) in ways {
        match as_sent(&row.key, forms, backend).await {
            Ok(key) if !is_in(keys, &key) => {}
            Ok(_) => return Ok(true),
            // The server could not have sent it either.
            Err(Broken::Refused(_)) => break,
            Err(other) => return Err(other),
        }
    }
    Ok(false)
}

/// Has the server spell `key` in `forms`, under the session's time zone, styles and encoding.
async fn as_sent(key: &Key, forms: &[Form], backend: &mut Backend) -> Result<Key, Broken> {
    for (text, &(type_oid, format)) in key.iter().zip(forms) {
        // An image is in UTF-8, whatever the client's encoding is. And reading a value of a user's
        // type could run their code, for which it is too late after the seal.
        let (sql, type_oid, given) = match text.is_ascii() && type_oid < FIRST_USER_OID {
            true if format == 0 => (WITHOUT_LOSS, type_oid, 0),
            true => ("SELECT $1", type_oid, 0),
            false => ("SELECT pg_catalog.convert_from($1, 'UTF8')", BYTEA, 1),
        };
        let mut arguments = BytesMut::new();
        [1, given, 1].into_iter().for_each(|number| arguments.put_u16(number));
        put_value(&mut arguments, text);
        [1, format].into_iter().for_each(|number| arguments.put_u16(number));
        backend.queue_typed(sql.as_bytes(), &[type_oid], Some(&arguments));
    }
    backend.queue_sync();
    let mut sent = Key::new();
    let take = |row: Vec<Bytes>| {
        sent.push(row.concat());
        Ok(())
    };
    backend.drain(take).await?;
    Ok(sent)
}

fn numbers(text: &[u8]) -> impl Iterator<Item = i64> {
    text.split(|byte| *byte == b' ').filter_map(|it| std::str::from_utf8(it).ok()?.parse().ok())
}

/// `origin` is a table's OID, and its key's columns.
fn first_reads(sightings: &[Sighting], origin: &[u8]) -> Reads {
    let mut reads = Reads::new();
    for Sighting { columns, rows, progress } in sightings {
        let mut numbers = numbers(origin);
        let table = numbers.next().unwrap_or_default() as u32;
        let place = |number| columns.iter().position(|(it, _)| *it == (table, number as u16));
        let Some(places) = numbers.map(place).collect::<Option<Vec<_>>>() else { continue };
        let keys = reads.entry(places.iter().map(|place| columns[*place].1).collect()).or_default();
        for row in rows {
            if let Some(key) = places.iter().map(|place| row.get(*place)?.clone()).collect() {
                keys.entry(key).or_insert(*progress);
            }
        }
    }
    reads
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
