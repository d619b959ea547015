//! Changes to a statement's bytes, and the way back from a position in the result.

use std::ops::Range;

use crate::{Dialect, chars};

/// Replacements that do not overlap. Insertions at one place keep the order they were made in.
#[derive(Default)]
pub struct Edits {
    /// A range of the input, and the range of `text` that replaces it.
    list: Vec<(Range<usize>, Range<usize>)>,
    text: Vec<u8>,
}

impl Edits {
    pub fn replace(&mut self, range: Range<usize>, text: &[u8]) {
        let start = self.text.len();
        self.text.extend_from_slice(text);
        self.list.push((range, start..self.text.len()));
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn in_order(&mut self) -> impl Iterator<Item = (Range<usize>, &[u8])> {
        self.list.sort_unstable_by_key(|(range, text)| (range.start, range.end, text.start));
        let all = &self.text;
        self.list.iter().filter_map(|(range, text)| Some((range.clone(), all.get(text.clone())?)))
    }

    pub fn apply(mut self, input: &[u8], d: Dialect) -> Rewritten {
        let mut bytes = Vec::with_capacity(input.len() + self.text.len());
        let mut changes = Vec::with_capacity(self.list.len());
        let (mut copied, mut input_chars, mut output_chars) = (0, 0, 0);
        for (range, text) in self.in_order() {
            let (Some(kept), Some(old)) =
                (input.get(copied..range.start), input.get(range.clone()))
            else {
                continue;
            };
            bytes.extend_from_slice(kept);
            bytes.extend_from_slice(text);
            let kept = chars(kept, d);
            let change = Change {
                input: input_chars + kept..input_chars + kept + chars(old, d),
                output: output_chars + kept..output_chars + kept + chars(text, d),
            };
            (copied, input_chars, output_chars) = (range.end, change.input.end, change.output.end);
            changes.push(change);
        }
        bytes.extend_from_slice(input.get(copied..).unwrap_or_default());
        Rewritten { bytes, changes }
    }
}

/// One edit, in characters counted from 0.
#[derive(Clone, Debug)]
struct Change {
    input: Range<usize>,
    output: Range<usize>,
}

/// The text to send to PostgreSQL in place of a client's statement.
#[derive(Clone, Debug)]
pub struct Rewritten {
    bytes: Vec<u8>,
    changes: Vec<Change>,
}

impl Rewritten {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Maps an error's position, in characters counted from 1, back to the client's statement.
    /// A position inside new text maps to the start of what that text replaced.
    pub fn original_position(&self, p: usize) -> usize {
        let before = self.changes.partition_point(|change| change.output.start < p);
        match before.checked_sub(1).and_then(|last| self.changes.get(last)) {
            None => p,
            Some(change) if p <= change.output.end => change.input.start + 1,
            Some(change) => change.input.end.saturating_add(p - change.output.end),
        }
    }
}
