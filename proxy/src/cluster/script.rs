//! What a write transaction has run so far, within the limits of a record.

use pgbft_frames::Spool;
use pgbft_protocol::{Blob, Expect, RECORD_BYTES_MAX, Step};

/// Leaves room in a record for its context.
const SCRIPT_BYTES_MAX: usize = RECORD_BYTES_MAX - (2 << 20);
/// Each COPY that is too long for the record holds a file open.
const COPIES_MAX: usize = 4096;

/// The steps of a transaction so far, with the replies that the client has had.
#[derive(Clone, Default)]
pub struct Script {
    pub(super) steps: Vec<(Step, Expect)>,
    /// The data of each step whose COPY is a stored blob.
    pub(super) copies: Vec<(usize, Spool)>,
    pub(super) bytes: usize,
    copy_bytes: u64,
    /// A step did not fit, so the transaction can only read.
    overflowed: bool,
    /// Correct replicas may differ on one of its statements.
    pub blameless: bool,
}

impl Script {
    /// Notes a step that was answered without the coordinator, and that it must run if the
    /// transaction comes to write.
    pub fn note(&mut self, step: Step, expect: Expect) {
        self.overflowed |= !self.has_room(&step, u64::MAX);
        if !self.overflowed {
            self.push(step, expect, None);
        }
    }

    pub(super) fn size(step: &Step) -> usize {
        borsh::object_length(step).unwrap_or(RECORD_BYTES_MAX) + size_of::<(Step, Expect)>()
    }

    pub(super) fn has_room(&self, step: &Step, bytes_max: u64) -> bool {
        let bytes = self.bytes + Self::size(step);
        let copy_bytes = self.copy_bytes + step.copy().map_or(0, Blob::bytes);
        !self.overflowed
            && bytes <= SCRIPT_BYTES_MAX
            && bytes as u64 + copy_bytes <= bytes_max
            && self.copies.len() < COPIES_MAX
    }

    pub(super) fn push(&mut self, step: Step, expect: Expect, copy: Option<Spool>) {
        self.bytes += Self::size(&step);
        self.copy_bytes += copy.as_ref().map_or(0, Spool::bytes);
        self.copies.extend(copy.map(|copy| (self.steps.len(), copy)));
        self.steps.push((step, expect));
    }

    /// A new coordinator does not run the skipped steps, so the record must not list them.
    pub(super) fn without_skipped(self) -> Self {
        let mut script =
            Self { blameless: self.blameless, overflowed: self.overflowed, ..Self::default() };
        let mut copies = self.copies.into_iter().peekable();
        for (index, (step, expect)) in self.steps.into_iter().enumerate() {
            let copy = copies.next_if(|(of, _)| *of == index).map(|(_, copy)| copy);
            if expect != Expect::Skip {
                script.push(step, expect, copy);
            }
        }
        script
    }
}
