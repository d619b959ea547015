//! How much one statement's reply may hold. A replica turns any more into the statement's error.

use std::collections::BTreeSet;

use crate::{
    Frame, Report,
    reply::{Change, FRAME_BYTES_MAX},
};

/// Stands in for a frame of the server's that was longer than [`FRAME_BYTES_MAX`].
pub const TOO_LONG_TAG: u8 = b'!';

const CHANGES_MAX: usize = 1024;
const CHANGE_BYTES_MAX: usize = 64 << 10;
/// A result may be this many times as long as a transaction.
const RESULT_SIZE_FACTOR: u64 = 16;

pub struct ReplyLimits {
    bytes_max: u64,
    bytes: u64,
    has_error: bool,
    /// The settings that have changed, and whether locally.
    changed: BTreeSet<(String, bool)>,
}

impl ReplyLimits {
    pub fn new(transaction_bytes_max: u64) -> Self {
        let bytes_max = transaction_bytes_max.saturating_mul(RESULT_SIZE_FACTOR);
        Self { bytes_max, bytes: 0, has_error: false, changed: BTreeSet::new() }
    }

    /// Counts the reply's next frame, or says which limit it passes. There is always room for one
    /// error.
    pub fn admit(&mut self, frame: &Frame) -> Result<(), Report> {
        match frame.tag() {
            b'E' if !std::mem::replace(&mut self.has_error, true) => return Ok(()),
            TOO_LONG_TAG => return Err(row_too_long()),
            b'S' => self.admit_change(frame)?,
            _ => {}
        }
        self.bytes += frame.bytes().len() as u64;
        if self.bytes > self.bytes_max {
            let message = format!("the result is longer than {} bytes", self.bytes_max);
            return Err(Report::error("54000", message)
                .detail(format!("The limit is {RESULT_SIZE_FACTOR} times transaction_bytes_max."))
                .hint("Read it in parts, or raise that in the cluster file."));
        }
        Ok(())
    }

    fn admit_change(&mut self, frame: &Frame) -> Result<(), Report> {
        if frame.body().len() > CHANGE_BYTES_MAX {
            let message =
                format!("a setting's value is longer than {} KiB", CHANGE_BYTES_MAX >> 10);
            return Err(Report::error("54000", message));
        }
        self.changed.extend(Change::parse(frame).map(|change| (change.setting.name, change.local)));
        if self.changed.len() > CHANGES_MAX {
            let message = format!("the statement changes more than {CHANGES_MAX} settings");
            return Err(Report::error("54000", message));
        }
        Ok(())
    }
}

pub fn row_too_long() -> Report {
    Report::error("54000", format!("a row is longer than {} MiB", FRAME_BYTES_MAX >> 20))
        .detail("That is the most that a result, a message or a changed row may take as text.")
        .hint("Split the value among several rows.")
}
