//! Turns the rows that a seal returns raw into the very lines that `pg_bft.write_set` would give.

use std::collections::BTreeMap;

/// Anything that does not start with a zero byte is a write set already.
pub fn write_set(sealed: &[u8]) -> Option<Vec<u8>> {
    let fields: Vec<&[u8]> = sealed.strip_prefix(b"\0")?.split(|byte| *byte == 0).collect();
    let mut counts = BTreeMap::<Vec<u8>, i64>::new();
    for [relation, before, after] in fields.as_chunks().0 {
        for (image, sign) in [(before, -1), (after, 1)].into_iter().filter(|(i, _)| !i.is_empty()) {
            *counts.entry(entry(b"R", relation, image)).or_default() += sign;
        }
    }
    let mut lines = Vec::with_capacity(sealed.len() * 2);
    counts.into_iter().for_each(|(entry, count)| put_line(&mut lines, &entry, count));
    Some(lines)
}

/// What lines are sorted by, as in the view: the whole line, with a newline in place of the count.
pub fn entry(kind: &[u8], relation: &[u8], image: &[u8]) -> Vec<u8> {
    let mut entry = Vec::with_capacity(relation.len() + image.len() + 8);
    entry.extend_from_slice(kind);
    entry.push(b'\t');
    escape(relation, &mut entry);
    entry.extend_from_slice(b"\t\n\t");
    escape(image, &mut entry);
    entry
}

/// An entry whose changes cancel has no line.
pub fn put_line(lines: &mut Vec<u8>, entry: &[u8], count: i64) {
    if let Some(at) = entry.iter().position(|byte| *byte == b'\n').filter(|_| count != 0) {
        lines.extend_from_slice(&entry[..at]);
        lines.extend_from_slice(count.to_string().as_bytes());
        lines.extend_from_slice(&entry[at + 1..]);
        lines.push(b'\n');
    }
}

fn escape(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = text.iter().position(|byte| matches!(byte, b'\\' | b'\t' | b'\n' | b'\r'))
    {
        out.extend_from_slice(&text[..at]);
        out.extend_from_slice(match text[at] {
            b'\t' => b"\\t",
            b'\n' => b"\\n",
            b'\r' => b"\\r",
            _ => b"\\\\",
        });
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
}
