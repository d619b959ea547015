//! Running one server.

use std::{
    fs::{self, File},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::Signal;

use super::{Installation, create_data_directories, data_version};
use crate::{files, process::Process};

/// Marks a server as started by pgbft, in `postmaster.opts` and in the titles of its processes.
const NAME_SETTING: &str = "cluster_name=pgbft";

pub enum Listen<'a> {
    /// Only on a Unix socket in this directory, whose path needs no quoting.
    Socket(&'a Path),
    Loopback,
}

pub struct Server<'a> {
    pub name: &'a str,
    pub data: &'a Path,
    pub listen: Listen<'a>,
    pub port: u16,
    pub settings: &'a [(&'a str, &'a str)],
    pub log: &'a Path,
    /// Every process of the server holds this open. The caller has locked it, which shows that no
    /// process of an earlier run is left.
    pub lock: &'a File,
}

impl Server<'_> {
    pub fn spawn(&self, postgres: &Installation) -> Result<Process> {
        self.forget_last_run();
        let data = postgres.account.reach(self.data)?;
        let (addresses, sockets) = match self.listen {
            Listen::Socket(directory) => ("", Some(postgres.account.reach(directory)?)),
            Listen::Loopback => ("127.0.0.1", None),
        };
        let mut command = postgres.server("postgres");
        command.arg("-D").arg(&data.path).args(["-c", NAME_SETTING]);
        for (name, value) in self.settings {
            command.arg("-c").arg(format!("{name}={value}"));
        }
        command.args(["-h", addresses, "-p", &self.port.to_string(), "-k"]);
        command.arg(sockets.as_ref().map_or(Path::new(""), |sockets| &sockets.path));
        command.stdin(self.lock.try_clone()?);
        Process::spawn(self.name, command, self.log, Signal::SIGINT)
    }

    /// Returns once it accepts connections.
    pub async fn start(&self, postgres: &Installation) -> Result<Process> {
        let mut process = self.spawn(postgres)?;
        Self::ready(&mut process, self.data).await.map(|()| process)
    }

    /// Like [`start`](Self::start), but data that it cannot start on is set aside.
    pub async fn start_or_replace(&self, postgres: &Installation) -> Result<Process> {
        let (error, label) = match data_version(self.data).filter(|it| *it != postgres.version) {
            Some(old) => (anyhow!("its data is of version {old}"), old.to_string()),
            None => match self.start(postgres).await {
                Ok(process) => return Ok(process),
                Err(error) => (error, "damaged".into()),
            },
        };
        let now = pgbft_protocol::Clock::of(std::time::SystemTime::now());
        let aside = self.data.with_extension(format!("{label}-{now}"));
        complain!("{error:#}; {} gets new data, and the old goes to {aside:?}", self.name);
        if self.data.exists() {
            fs::rename(self.data, &aside)?;
        }
        self.start_anew(postgres).await
    }

    /// Like [`start`](Self::start), for a data directory that is empty or missing.
    pub async fn start_anew(&self, postgres: &Installation) -> Result<Process> {
        // What an interrupted initdb leaves must not pass for data.
        let draft = self.data.with_extension("new");
        let _ = fs::remove_dir_all(&draft);
        create_data_directories(postgres, std::slice::from_ref(&draft), self.log, self.lock)
            .await?;
        fs::rename(&draft, self.data).with_context(|| format!("cannot make {:?}", self.data))?;
        File::open(self.data.parent().unwrap_or(self.data))?.sync_all()?;
        self.start(postgres).await
    }

    /// After a crash, PostgreSQL refuses to start if anything has the process id in its lock
    /// files, even a zombie. A server that someone started by hand keeps its lock files.
    fn forget_last_run(&self) {
        let options = files::read_text(&self.data.join("postmaster.opts"));
        if options.is_ok_and(|options| options.contains(NAME_SETTING)) {
            let _ = fs::remove_file(self.data.join("postmaster.pid"));
            if let Listen::Socket(directory) = self.listen {
                let _ = fs::remove_file(directory.join(format!(".s.PGSQL.{}.lock", self.port)));
            }
        }
    }

    /// Waits until `process`, the server of `data`, accepts connections.
    pub async fn ready(process: &mut Process, data: &Path) -> Result<()> {
        loop {
            // The first line is the process id and the eighth is the state.
            let text = fs::read(data.join("postmaster.pid")).unwrap_or_default();
            let text = String::from_utf8_lossy(&text);
            if text.lines().next() == Some(&process.pid().to_string())
                && text.lines().nth(7).is_some_and(|state| state.trim() == "ready")
            {
                return Ok(());
            }
            if !process.is_running() {
                return Err(process.ended().await);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
