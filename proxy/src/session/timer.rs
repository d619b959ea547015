//! `transaction_timeout`. The proxy keeps the time, since a replica's transaction also waits for
//! the cluster, and one that only reads is open on no replica.

use std::time::Duration;

use pgbft_frames::Report;
use pgbft_protocol::{Login, Setting, Step, TRANSACTION_TIMEOUT};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

use super::{Session, Stop, transaction::Transaction};
use crate::{client::Ended, cluster::Answer};

/// What ALTER ROLE or ALTER DATABASE has stored for the session.
pub const STORED_DEFAULT: &str = "pg_bft.stored_timeout()";
const LAST_FLUSH_TIME_MAX: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Timer(watch::Sender<Option<Instant>>);

/// Dropping it stops the timer.
pub struct Running(Timer);

impl Timer {
    pub fn start(&self, time: Duration) -> Running {
        self.0.send_replace(Some(Instant::now() + time));
        Running(self.clone())
    }

    pub async fn runs_out(&self) {
        let mut deadlines = self.0.subscribe();
        loop {
            let deadline = *deadlines.borrow_and_update();
            tokio::select! {
                biased;
                _ = deadlines.changed() => {}
                () = async { sleep_until(deadline.unwrap_or_else(Instant::now)).await }, if deadline.is_some() => return,
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.0.send_replace(None);
    }
}

pub fn timed_out() -> Report {
    Report::error("25P04", "terminating connection due to transaction timeout")
}

impl Session {
    /// The value at login, which replicas have only if they are sent it.
    pub(super) fn default_timeout(&self) -> Option<Setting> {
        let value = self.defaults.at_login(TRANSACTION_TIMEOUT);
        let value = String::from_utf8_lossy(value).into_owned();
        (!value.is_empty()).then(|| Setting { name: TRANSACTION_TIMEOUT.into(), value })
    }

    /// Call when the setting has changed. As in PostgreSQL, a timer that runs keeps its deadline.
    pub(super) fn follow_timeout(&mut self) {
        let time = self.defaults.time(&self.state.settings, TRANSACTION_TIMEOUT);
        let Some(transaction) = &mut self.transaction else { return };
        match (time, &transaction.timer) {
            (None, _) => transaction.timer = None,
            (Some(time), None) => transaction.timer = Some(self.timer.start(time)),
            (Some(_), Some(_)) => {}
        }
    }

    /// Call after a RESET, which on a replica gives 0.
    pub(super) async fn restore_timeout(&mut self) -> Result<(), Stop> {
        self.follow_timeout();
        match self.default_timeout() {
            Some(setting) => self.mirror(Step::Set(setting), &Answer::default()).await,
            None => Ok(()),
        }
    }

    /// Rolls the transaction back, and sends the replies that the client may have.
    pub(super) async fn time_out(&mut self) -> Ended {
        if self.transaction.take().as_ref().is_some_and(Transaction::withholds) {
            self.output.take_back();
        }
        if self.output.torn {
            return Ended::Stalled;
        }
        let flushed = self.output.flush(&mut self.client, LAST_FLUSH_TIME_MAX).await;
        flushed.err().unwrap_or_else(|| timed_out().into())
    }
}

/// The timeout of a session that logs in with `login` and has the default `stored`, unless it is 0.
/// The replicas have checked every value.
pub fn millis_at_login(login: &Login, stored: &[u8]) -> Option<u32> {
    let options = login.raw_options();
    let is_it = |name: &[u8]| name.eq_ignore_ascii_case(TRANSACTION_TIMEOUT.as_bytes());
    let named = options.iter().rfind(|(name, _)| is_it(name));
    let switches = options.iter().rfind(|(name, _)| name == b"options");
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let value = named
        .map(|(_, value)| text(value))
        .or_else(|| switched(&text(&switches?.1)))
        .unwrap_or_else(|| text(stored));
    millis(&value).filter(|millis| *millis > 0)
}

/// The last value that `-c` or `--` gives it in the startup packet's `options`.
fn switched(switches: &str) -> Option<String> {
    let (mut words, mut word, mut chars) = (Vec::new(), String::new(), switches.chars());
    while let Some(next) = chars.next() {
        match next {
            '\\' => word.extend(chars.next()),
            ' ' | '\t'..='\r' => words.push(std::mem::take(&mut word)),
            _ => word.push(next),
        }
    }
    words.push(word);
    words.iter().rev().find_map(|word| {
        let (name, value) = word.split_once('=')?;
        // Switches that take no value may stand before the `c`, in the same word.
        let name = match name.strip_prefix('-') {
            Some(letters) => letters.split_once(['c', '-'])?.1,
            None => name,
        };
        name.replace('-', "_").eq_ignore_ascii_case(TRANSACTION_TIMEOUT).then(|| value.into())
    })
}

/// Reads a time as PostgreSQL reads an integer setting whose unit is the millisecond.
fn millis(value: &str) -> Option<u32> {
    const UNITS: [(&str, f64); 6] =
        [("us", 0.001), ("ms", 1.0), ("s", 1e3), ("min", 6e4), ("h", 3.6e6), ("d", 8.64e7)];
    let value = value.trim();
    let value = value.strip_prefix('+').unwrap_or(value);
    let integer = |digits, radix| u64::from_str_radix(digits, radix).ok().map(|it| it as f64);
    let number = |text| match (str::get(text, ..2), text.get(2..)) {
        (Some("0x" | "0X"), Some(digits)) => integer(digits, 16),
        _ if text.starts_with('0') => integer(text, 8).or_else(|| text.parse().ok()),
        _ => text.parse().ok(),
    };
    let with_unit = |(place, (unit, size)): (usize, &(&str, f64))| {
        let millis = number(value.strip_suffix(unit)?.trim_end())? * size;
        // A fraction is rounded to the next smaller unit.
        let step = UNITS[place.saturating_sub(1)].1;
        Some(if place == 0 { millis } else { (millis / step).round_ties_even() * step })
    };
    let millis = number(value).or_else(|| UNITS.iter().enumerate().find_map(with_unit))?;
    Some(millis.round_ties_even() as u32)
}
