//! Running a program to its end.

use std::{
    env,
    path::PathBuf,
    process::{Command, Stdio},
};

use tokio::io::AsyncWriteExt;

use crate::wait::PATIENCE;

#[derive(Debug, PartialEq, Eq)]
pub struct Output {
    /// `None` if a signal ended the program.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// What a program that must succeed printed.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// The errors of a program that must fail.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(self.code.is_some_and(|code| code != 0), "{self:?}");
        self.stderr
    }
}

pub(crate) fn binary() -> PathBuf {
    // Test binaries are in `deps`, beside the package's own.
    env::current_exe().unwrap().parent().unwrap().with_file_name("pgbft-under-test")
}

/// The freshly built `pgbft`.
pub fn pgbft() -> Command {
    Command::new(binary())
}

/// Runs `command` with `input` as its standard input.
pub async fn run(mut command: Command, input: &[u8]) -> Output {
    let shown = format!("{command:?}");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let child = tokio::process::Command::from(command).kill_on_drop(true).spawn();
    let mut child = child.unwrap_or_else(|error| panic!("cannot run {shown}: {error}"));
    let mut stdin = child.stdin.take().unwrap();
    // A program may end without reading all of its input.
    let feed = async move { stdin.write_all(input).await.ok() };
    let both = async { tokio::join!(feed, child.wait_with_output()).1.unwrap() };
    let output = tokio::time::timeout(5 * PATIENCE, both).await;
    let output = output.unwrap_or_else(|_| panic!("gave up waiting for {shown}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Output {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}
