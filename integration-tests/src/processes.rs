//! Signalling the processes that a test started.

use std::fs;

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

/// A process that has already ended is no error.
pub fn signal(pid: u32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
}

/// The state and the parent of a process, on Linux.
fn stat(pid: u32) -> Option<(String, u32)> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = text.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.to_owned(), fields.next()?.parse().ok()?))
}

pub fn is_running(pid: u32) -> bool {
    // Its first thread is a zombie before the others have let go of its files.
    let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
    stat(pid).is_some_and(|(state, _)| state != "Z" || threads > 1)
}

/// `root` and its descendants. Each gets `first` before its children are listed.
pub fn family(root: u32, first: Option<Signal>) -> Vec<u32> {
    first.into_iter().for_each(|first| signal(root, first));
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children: Vec<u32> = pids.filter(|pid| stat(*pid).is_some_and(|s| s.1 == root)).collect();
    let descendants = children.into_iter().flat_map(|child| family(child, first));
    [root].into_iter().chain(descendants).collect()
}
