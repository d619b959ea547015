//! Running psql, pg_dump, pg_dumpall and pg_restore, with the user's own `PG*` settings.

use std::{
    fs::File,
    io::{Read, Seek, SeekFrom},
    path::PathBuf,
    process::{Child, ChildStdin, ChildStdout, Command, Stdio},
};

use anyhow::{Context, Result, anyhow};

use crate::{audit::printable, postgres::Installation};

const ERROR_BYTES_MAX: u64 = 4096;

#[derive(clap::Args)]
pub struct ProgramsOption {
    /// The directory of psql, pg_dump, pg_dumpall and pg_restore [default: search PATH]
    #[arg(long, value_name = "DIR", env = "PGBFT_PG_BIN")]
    pg_bin: Option<PathBuf>,
}

pub struct Programs {
    /// Empty for those on PATH.
    bin: PathBuf,
    pub version: String,
    /// Whether psql has `\restrict`.
    pub restricts: bool,
}

impl ProgramsOption {
    pub fn find(self) -> Result<Programs> {
        let found = match self.pg_bin {
            Some(bin) => Programs::at(bin),
            None => Programs::at(PathBuf::new())
                .or_else(|| Programs::at(Installation::find(None, None).ok()?.bin().into())),
        };
        found.context(
            "pg_restore was not found; install PostgreSQL's client programs \
             (\"apt install postgresql-client\"), or name their directory with --pg-bin",
        )
    }
}

impl Programs {
    fn at(bin: PathBuf) -> Option<Self> {
        let ask = |option| {
            let output = Command::new(bin.join("pg_restore")).arg(option).output().ok()?;
            String::from_utf8(output.stdout).ok().filter(|_| output.status.success())
        };
        let (version, restricts) = (ask("--version")?, ask("--help")?.contains("--restrict-key"));
        Some(Self { bin, version, restricts })
    }

    pub fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.bin.join(name));
        command.stdin(Stdio::null());
        command
    }
}

/// A program whose output is being read. Dropping it ends the program.
pub struct Running {
    child: Child,
    errors: File,
}

impl Running {
    pub fn start(mut command: Command) -> Result<(Self, ChildStdout)> {
        let errors = tempfile::tempfile().context("cannot make a temporary file; check TMPDIR")?;
        let child = command.stdout(Stdio::piped()).stderr(errors.try_clone()?).spawn();
        let mut child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let output = child.stdout.take().context("a program has no output")?;
        Ok((Self { child, errors }, output))
    }

    pub fn input(&mut self) -> Result<ChildStdin> {
        self.child.stdin.take().context("a program has no input")
    }

    /// Waits for the program, and returns its warnings. The error is in its own words too.
    pub fn finish(&mut self) -> Result<String> {
        let (status, mut bytes) = (self.child.wait()?, Vec::new());
        let length = self.errors.metadata()?.len();
        self.errors.seek(SeekFrom::Start(length.saturating_sub(ERROR_BYTES_MAX)))?;
        self.errors.read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes).replace('\t', "  ");
        let text = text.lines().map(printable).collect::<Vec<_>>().join("\n");
        match status.success() {
            true => Ok(text),
            false if text.is_empty() => Err(anyhow!("a PostgreSQL program ended with {status}")),
            false => Err(anyhow!(text)),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
