//! Keeps the server's `transaction_timeout` from ending a connection.
//!
//! A replica's transaction also waits for votes and for the log, so only the proxy can keep the
//! client's time. The client must still see its own value. The server starts its timer when the
//! setting gets a value, unless the timer is running. So it is *defused*: started with the longest
//! time there is, just before the setting gets the client's. Between transactions the setting is 0.

use pgbft_frames::Report;
use pgbft_protocol::{TIMER_RAN_OUT, TRANSACTION_TIMEOUT};

use super::{
    Broken, Function,
    connection::{Connection, Label},
};

const FIRST_VERSION: u32 = 17;
/// In milliseconds: nearly 25 days.
const LONGEST: &str = "2147483647";

pub fn exists_in(server_version: &[u8]) -> bool {
    let major = server_version.split(|byte| !byte.is_ascii_digit()).next().unwrap_or_default();
    String::from_utf8_lossy(major).parse().is_ok_and(|major: u32| major >= FIRST_VERSION)
}

pub fn is_its_setting(name: &str) -> bool {
    name.eq_ignore_ascii_case(TRANSACTION_TIMEOUT)
}

pub fn is_unknown(error: &Report) -> bool {
    error.code() == b"42704" && mentions(error.message(), TRANSACTION_TIMEOUT)
}

pub fn ran_out(error: &Report) -> bool {
    error.code() == b"25P04"
}

/// Makes a login's options end with the setting at 0, which outranks the role's and the database's.
/// The server takes the last `options` first, and still checks any value of the client's.
pub fn turn_off(options: &mut Vec<(Vec<u8>, Vec<u8>)>) {
    let switches = options.iter().rfind(|(name, _)| name == b"options");
    let mut defused = format!("-c {TRANSACTION_TIMEOUT}={LONGEST} ").into_bytes();
    defused.extend(switches.iter().flat_map(|(_, switches)| switches));
    options.retain(|(name, _)| name != b"options");
    options.push((b"options".into(), defused));
    options.push((TRANSACTION_TIMEOUT.into(), b"0".into()));
}

/// Queue it just before the setting gets a value.
pub fn queue_defusing(connection: &mut Connection) {
    queue_stop(connection);
    queue_value(connection, LONGEST);
}

/// Queue it after `sql`, which may have started the timer by other means than SET.
pub fn queue_defusing_after(connection: &mut Connection, sql: &[u8]) {
    if connection.has_timer && (mentions(sql, TRANSACTION_TIMEOUT) || mentions(sql, "set_config")) {
        let again = format!(
            "SELECT pg_bft.real_set_config('{TRANSACTION_TIMEOUT}', value, false)
             FROM pg_catalog.unnest(ARRAY['0', '{LONGEST}',
               pg_catalog.current_setting('{TRANSACTION_TIMEOUT}')]) value"
        );
        connection.queue_own(again.as_bytes(), None);
    }
}

/// Stops it, whatever has started it.
pub fn queue_stop(connection: &mut Connection) {
    queue_value(connection, "0");
}

fn queue_value(connection: &mut Connection, value: &str) {
    if connection.has_timer {
        let arguments = [TRANSACTION_TIMEOUT.as_bytes(), value.as_bytes()];
        connection.queue_function(Function::Set, &arguments, Label::Own);
    }
}

/// A routine with a SET of its own can still start the timer. If that runs out, it is the
/// statement's result, and no fault of this replica's.
pub fn as_result(broken: Broken) -> Result<Report, Broken> {
    match broken {
        Broken::Terminated(error) if ran_out(&error) => {
            Ok(Report::error(TIMER_RAN_OUT, error.message()).severity("FATAL"))
        }
        _ => Err(broken),
    }
}

/// `word` has an underscore, which is looked for first: a statement can be megabytes long.
fn mentions(text: &[u8], word: &str) -> bool {
    let before = word.find('_').unwrap_or(0);
    let around = |at: usize| text.get(at.checked_sub(before)?..)?.get(..word.len());
    let mut places = memchr::memchr_iter(b'_', text).filter_map(around);
    places.any(|place| place.eq_ignore_ascii_case(word.as_bytes()))
}
