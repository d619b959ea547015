//! The client statements that one connection keeps parsed.

use std::collections::HashMap;

use pgbft_frames::Report;
use pgbft_protocol::Digest;

const STATEMENTS_MAX: usize = 256;

#[derive(Default)]
pub struct Statements {
    names: HashMap<Digest, u64>,
    serial: u64,
    /// Forgotten here, and still to be closed on the server.
    stale: Vec<u64>,
}

impl Statements {
    /// The name for `key`, and whether it has yet to be parsed under that name.
    pub fn name(&mut self, key: Digest) -> (String, bool) {
        if let Some(serial) = self.names.get(&key) {
            return (name(*serial), false);
        }
        if self.names.len() == STATEMENTS_MAX {
            self.forget_all();
        }
        self.serial += 1;
        self.names.insert(key, self.serial);
        (name(self.serial), true)
    }

    pub fn forget(&mut self, key: Digest) {
        self.stale.extend(self.names.remove(&key));
    }

    pub fn forget_all(&mut self) {
        self.stale.extend(self.names.drain().map(|(_, serial)| serial));
    }

    pub fn take_stale(&mut self) -> Vec<String> {
        self.stale.drain(..).map(name).collect()
    }
}

fn name(serial: u64) -> String {
    format!("pgbft:{serial}")
}

/// Each connection names a kept statement differently, so errors call it the unnamed one.
pub fn without_name(error: Report) -> Report {
    let message = String::from_utf8_lossy(error.message()).into_owned();
    match message.split_once("\"pgbft:").filter(|_| error.code() == b"08P01") {
        Some((before, after)) => {
            let after = after.trim_start_matches(|c: char| c.is_ascii_digit());
            error.with(b'M', format!("{before}\"{after}"))
        }
        None => error,
    }
}
