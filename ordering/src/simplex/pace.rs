//! The clock that consensus times leaders by.
//!
//! It runs only while something waits to be ordered, so an idle log needs no heartbeat blocks. It
//! slows down as terms fail in a row, so that no network or disk is too slow for the timeouts.

use std::time::{Duration, SystemTime};

use tokio::sync::watch;

pub const TICK: Duration = Duration::from_millis(50);
const SLOWDOWN_MAX: u64 = 32;

pub struct Pace {
    clock: watch::Sender<SystemTime>,
    skipped_ticks: u64,
}

impl Pace {
    pub fn new() -> (Self, watch::Receiver<SystemTime>) {
        let (clock, reader) = watch::channel(SystemTime::now());
        (Self { clock, skipped_ticks: 0 }, reader)
    }

    /// A tick passed with work waiting. Returns whether the clock moved.
    pub fn tick(&mut self, failed_terms: u64) -> bool {
        self.skipped_ticks += 1;
        let moves = self.skipped_ticks >= failed_terms.min(SLOWDOWN_MAX);
        if moves {
            self.skipped_ticks = 0;
            self.clock.send_modify(|now| *now += TICK);
        }
        moves
    }
}
