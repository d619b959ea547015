//! When failures that no replica has verified add up to a complaint about the coordinator.
//!
//! A coordinator could hide behind such errors. But a client can bring about each of them too, and
//! that must not cost a correct coordinator its epoch.

use std::time::Instant;

use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{EXITED_ON_ERROR, Epoch, TIMER_RAN_OUT};

use super::Replicas;

/// This many failed transactions in a row count as not being served.
const FAILURES_MAX: u32 = 16;

/// What an error of the coordinator's says about it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    None,
    /// Another coordinator would be as full.
    Overload,
    /// It may have waited for another transaction, or ended its connection. No replay shows either.
    Uncheckable,
    /// If it is the statement's own error, followers get it too.
    Checkable,
}

impl Blame {
    /// `timed_out` says that the statement had all of its `statement_timeout`.
    pub fn of(error: &Report, timed_out: bool) -> Self {
        match error.code() {
            b"53200" | b"53300" | b"53400" => Self::Overload,
            b"40P01" => Self::Uncheckable,
            b"57014" if timed_out => Self::Uncheckable,
            code if error.is_fatal()
                && [TIMER_RAN_OUT, EXITED_ON_ERROR].iter().any(|it| it.as_bytes() == code) =>
            {
                Self::Uncheckable
            }
            b"55P03" => Self::None,
            _ if error.is_transient() => Self::Checkable,
            _ => Self::None,
        }
    }
}

/// What has gone wrong since the replicas last confirmed a record.
#[derive(Default)]
pub struct Failures {
    count: Mutex<u32>,
    /// When the coordinator of this epoch first and last gave an error that cannot be checked.
    uncheckable: Mutex<Option<(Epoch, Instant, Instant)>>,
}

impl Replicas {
    /// A faulty coordinator could give such errors for ever, so it has only as long as it could
    /// stall a statement.
    pub(super) fn note_uncheckable(&self, epoch: Epoch) {
        let mut span = self.failures.uncheckable.lock();
        let time_max = self.limits.stall_time_max;
        let unbroken = span.filter(|(of, _, last)| *of == epoch && last.elapsed() < time_max);
        let first = unbroken.map_or_else(Instant::now, |(_, first, _)| first);
        *span = Some((epoch, first, Instant::now()));
        if first.elapsed() > time_max {
            *span = None;
            self.complain(epoch);
        }
    }

    /// Whether one more failure would bring a complaint.
    pub(super) fn is_out_of_patience(&self) -> bool {
        *self.failures.count.lock() + 1 >= FAILURES_MAX
    }

    pub(super) fn note_outcome(&self, epoch: Epoch, confirmed: bool) {
        if confirmed {
            *self.failures.uncheckable.lock() = None;
        }
        let mut count = self.failures.count.lock();
        *count = if confirmed { 0 } else { *count + 1 };
        if *count == FAILURES_MAX {
            *count = 0;
            self.complain(epoch);
        }
    }
}
