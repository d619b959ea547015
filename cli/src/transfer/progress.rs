//! A bar on a terminal. Elsewhere, a line for each stage, and more while a stage lasts.

use std::{
    sync::mpsc::{RecvTimeoutError, Sender, channel},
    thread,
    time::Duration,
};

use anyhow::Result;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

use crate::audit::printable;

const TICK: Duration = Duration::from_millis(200);
const LINE_INTERVAL: Duration = Duration::from_secs(10);

pub struct Progress {
    bar: ProgressBar,
    stage: String,
    _stops_lines: Sender<()>,
}

impl Progress {
    pub fn start(stage: String, total_bytes: Option<u64>) -> Result<Self> {
        let (bar, template) = match total_bytes {
            Some(total) => (ProgressBar::new(total.max(1)), "{bar:30} {percent:>3}%"),
            None => (ProgressBar::no_length(), "{spinner} {bytes:>10}"),
        };
        let style =
            ProgressStyle::with_template(&format!("{template} {{elapsed:>3}}  {{wide_msg}}"));
        let bar = bar.with_style(style?).with_message(stage.clone());
        let ((stops_lines, stopped), shown) = (channel(), bar.clone());
        if bar.is_hidden() {
            complain!("{stage}");
            thread::spawn(move || {
                while stopped.recv_timeout(LINE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    match shown.length().and_then(|all| (100 * shown.position()).checked_div(all)) {
                        Some(percent) => complain!("{percent:>3}% {}", shown.message()),
                        None => complain!("{} {}", HumanBytes(shown.position()), shown.message()),
                    }
                }
            });
        } else {
            bar.enable_steady_tick(TICK);
        }
        Ok(Self { bar, stage, _stops_lines: stops_lines })
    }

    pub fn doing(&self, what: &str) {
        self.bar.set_message(format!("{}: {}", self.stage, printable(what)));
    }

    pub fn reach(&self, bytes: u64) {
        self.bar.set_position(bytes);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
