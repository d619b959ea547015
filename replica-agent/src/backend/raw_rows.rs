//! Turns the rows that a seal returns raw into the very lines that `pg_bft.write_set` would give.

use std::collections::BTreeMap;

/// Anything that does not start with a zero byte is a write set already.
pub fn write_set(sealed: &[u8]) -> Option<Vec<u8>> {
    let fields: Vec<&[u8]> = sealed.strip_prefix(b"\0")?.split(|byte| *byte == 0).collect();
    // As in the view, the sort key is the whole line with a newline in place of the count.
    let mut counts = BTreeMap::<Vec<u8>, i64>::new();
    for [relation, before, after] in fields.as_chunks().0 {
        for (image, sign) in [(before, -1), (after, 1)].into_iter().filter(|(i, _)| !i.is_empty()) {
            let mut entry = Vec::with_capacity(relation.len() + image.len() + 8);
            entry.extend_from_slice(b"R\t");
            escape(relation, &mut entry);
            entry.extend_from_slice(b"\t\n\t");
            escape(image, &mut entry);
            *counts.entry(entry).or_default() += sign;
        }
    }
    let mut lines = Vec::with_capacity(sealed.len() * 2);
    for (entry, count) in counts.into_iter().filter(|(_, count)| *count != 0) {
        let mut halves = entry.splitn(2, |byte| *byte == b'\n');
        lines.extend_from_slice(halves.next()?);
        lines.extend_from_slice(count.to_string().as_bytes());
        lines.extend_from_slice(halves.next()?);
        lines.push(b'\n');
    }
    Some(lines)
}

fn escape(text: &[u8], out: &mut Vec<u8>) {
    for byte in text {
        match byte {
            b'\\' => out.extend_from_slice(b"\\\\"),
            b'\t' => out.extend_from_slice(b"\\t"),
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\r' => out.extend_from_slice(b"\\r"),
            _ => out.push(*byte),
        }
    }
}
