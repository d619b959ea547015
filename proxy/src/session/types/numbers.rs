//! Finds the numbers in an answer that a client could take for the OIDs of users' types.

use std::collections::BTreeSet;

use bytes::BytesMut;
use pgbft_frames::{
    Fields, Frame, Spool,
    reply::{Column, FIRST_USER_OID, FRAME_BYTES_MAX},
};
use pgbft_protocol::CHUNK_BYTES;

/// `oid`, `oidvector`, `oid[]`, `regtype` and `regtype[]`.
const OID_TYPES: [u32; 5] = [26, 30, 1028, 2206, 2211];
/// `int8`, `int4`, and their arrays.
const INTEGER_TYPES: [u32; 4] = [20, 23, 1016, 1007];

pub fn hold_oids(columns: &[Column]) -> bool {
    columns.iter().any(|column| OID_TYPES.contains(&column.type_oid))
}

/// Adds those in the rows of `body` to `found`, and stops once there are more than `count_max`.
pub fn in_rows(mut body: Spool, columns: &[Column], found: &mut BTreeSet<u32>, count_max: usize) {
    let mut pending = BytesMut::new();
    while let Ok(Some(chunk)) = body.next(CHUNK_BYTES) {
        pending.extend_from_slice(&chunk);
        while let Ok(Some(frame)) = Frame::take(&mut pending, FRAME_BYTES_MAX) {
            let values = (frame.tag() == b'D').then(|| frame.fields().list(Fields::value).ok());
            for (value, column) in values.iter().flatten().flatten().zip(columns) {
                for number in in_value(value.as_deref().unwrap_or_default(), column) {
                    found.extend((number >= FIRST_USER_OID).then_some(number));
                    if found.len() > count_max {
                        return;
                    }
                }
            }
        }
    }
}

fn in_value<'a>(value: &'a [u8], column: &Column) -> Box<dyn Iterator<Item = u32> + 'a> {
    let integers = OID_TYPES.contains(&column.type_oid) || INTEGER_TYPES.contains(&column.type_oid);
    if integers && column.format == 1 {
        return Box::new(value.as_chunks().0.iter().copied().map(u32::from_be_bytes));
    }
    let runs = value.split(|byte| !byte.is_ascii_digit());
    Box::new(runs.filter_map(|digits| str::from_utf8(digits).ok()?.parse().ok()))
}
