//! Child processes that end with their parent, however it ends.
//!
//! Each child leads a process group of its own, so that Ctrl-C reaches only the parent, which
//! stops its children in order. The group also holds a watcher: a shell that waits on a pipe from
//! the parent. If the parent is killed, the pipe closes and the watcher signals the group.

use std::{
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    os::unix::{fs::OpenOptionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

/// How long a child may take to stop before it is killed.
const STOP_TIME_MAX: Duration = Duration::from_secs(20);
/// A longer log is set aside when its process next starts.
const LOG_BYTES_KEPT: u64 = 16 << 20;

/// Dropping it sends SIGINT and waits for the child to end.
pub struct Process {
    name: String,
    pid: u32,
    child: tokio::process::Child,
    watcher: std::process::Child,
    interrupted: Option<Instant>,
    log: PathBuf,
    log_start: u64,
}

pub fn open_log(path: &Path) -> Result<File> {
    if path.metadata().is_ok_and(|log| log.len() > LOG_BYTES_KEPT) {
        fs::rename(path, path.with_extension("log.old"))?;
    }
    let log = File::options().create(true).append(true).mode(0o600).open(path);
    log.with_context(|| format!("cannot write {path:?}"))
}

impl Process {
    /// Starts `command` with its output in `log`. It gets `if_orphaned` if this process is killed.
    pub fn spawn(
        name: &str,
        mut command: Command,
        log: &Path,
        if_orphaned: Signal,
    ) -> Result<Self> {
        let output = open_log(log)?;
        let log_start = output.metadata()?.len();
        command.stdout(output.try_clone()?).stderr(output).process_group(0);
        let program = command.get_program().to_owned();
        let child = tokio::process::Command::from(command).kill_on_drop(true).spawn();
        let child = child.with_context(|| format!("cannot run {program:?}"))?;
        let pid = child.id().context("a new process has no id")?;
        let watcher = Command::new("/bin/sh")
            .args(["-c", &format!("read -r line; kill -{} 0", if_orphaned as i32)])
            .process_group(pid.cast_signed())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .context("cannot run /bin/sh")?;
        let (name, log) = (name.to_owned(), log.to_owned());
        Ok(Self { name, pid, child, watcher, interrupted: None, log, log_start })
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for the child to end. Unless it succeeded, the error gives its last words.
    pub async fn finish(&mut self) -> Result<()> {
        let status = self.child.wait().await?;
        if status.success() {
            return Ok(());
        }
        let output = self.output();
        let line = |marks: &[&str]| output.lines().rfind(|l| marks.iter().any(|m| l.contains(m)));
        let cause = line(&["FATAL:", "PANIC:", "error: ", "pgbft: "]).or(output.lines().last());
        Err(match cause.filter(|_| status.code().is_some()) {
            Some(cause) => anyhow!("{} failed: {}", self.name, cause.trim_start_matches("pgbft: ")),
            None => anyhow!("{} ended ({status})", self.name),
        })
    }

    /// Waits for the end of a child that is meant to keep running, and describes it.
    pub async fn ended(&mut self) -> anyhow::Error {
        self.finish().await.err().unwrap_or_else(|| anyhow!("{} stopped", self.name))
    }

    /// The last 64 KiB that this run of the child wrote.
    pub fn output(&self) -> String {
        let mut bytes = Vec::new();
        let _ = File::open(&self.log).and_then(|mut log| {
            let start = log.metadata()?.len().saturating_sub(64 << 10).max(self.log_start);
            log.seek(SeekFrom::Start(start))?;
            log.take(64 << 10).read_to_end(&mut bytes)
        });
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Asks the child to stop, so that several can stop at once before each is dropped.
    pub fn interrupt(&mut self) {
        if self.interrupted.is_none() {
            self.interrupted = Some(Instant::now());
            self.signal(Signal::SIGINT);
            self.signal(Signal::SIGCONT);
        }
    }

    fn signal(&mut self, signal: Signal) {
        // Until the child is reaped, no other process can have its id.
        if self.is_running() {
            let _ = kill(Pid::from_raw(self.pid.cast_signed()), signal);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.interrupt();
        while self.is_running() && self.interrupted.is_some_and(|at| at.elapsed() < STOP_TIME_MAX) {
            std::thread::sleep(Duration::from_millis(5));
        }
        if self.is_running() {
            complain!("{} did not stop in {STOP_TIME_MAX:?}, so it was killed", self.name);
            self.signal(Signal::SIGKILL);
        }
        let _ = self.watcher.kill();
        let _ = self.watcher.wait();
    }
}
