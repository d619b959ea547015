//! Two scratch servers that all tests share, each test in a database of its own.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::OnceCell;

use crate::install::install;
use crate::session::{KEY, Session};

/// Runs a server until standard input closes, which it does however the tests end.
const SUPERVISOR: &str = r#"
    trap '"$1/pg_ctl" -s -D "$2/data" -m immediate stop; rm -rf "$2"' EXIT
    set -e
    "$1/initdb" -N -A trust -U postgres -E UTF8 --locale C.UTF-8 -D "$2/data" >/dev/null
    "$1/pg_ctl" -s -D "$2/data" -l "$2/log" start -o "-k $2 -c listen_addresses= -c fsync=off \
        -c track_functions=all -c autovacuum=off -c max_connections=300" </dev/null >/dev/null
    echo ready
    read -r _"#;

pub struct Server {
    pub directory: PathBuf,
    _supervisor: Child,
}

pub fn binaries() -> PathBuf {
    if let Some(chosen) = std::env::var_os("PGBFT_PG_BIN") {
        return chosen.into();
    }
    let debian = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = debian.map(|v| v.path().join("bin")).filter(|b| b.join("initdb").exists()).max();
    newest.unwrap_or_else(|| output("pg_config", &["--bindir"]).into())
}

fn output(program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).output().expect(program);
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

fn supervise(directory: &Path) -> Child {
    let mut command = Command::new("sh");
    command.args(["-c", SUPERVISOR, "sh"]).arg(binaries()).arg(directory);
    if directory.metadata().unwrap().uid() == 0 {
        let id = |flag| output("id", &[flag, "postgres"]).parse().unwrap();
        let (user, group) = (id("-u"), id("-g"));
        chown(directory, Some(user), Some(group)).unwrap();
        command.uid(user).gid(group);
    }
    command.current_dir("/").process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped());
    command.spawn().unwrap()
}

impl Server {
    /// `skew` uses up OIDs, so that no object has the same one on both servers.
    async fn start(skew: u32) -> Self {
        let directory = tempfile::tempdir().unwrap().keep();
        let mut supervisor = supervise(&directory);
        let stdout = tokio::process::ChildStdout::from_std(supervisor.stdout.take().unwrap());
        let ready = BufReader::new(stdout.unwrap()).lines().next_line().await.unwrap();
        assert_eq!(ready.as_deref(), Some("ready"), "PostgreSQL did not start");

        let server = Self { directory, _supervisor: supervisor };
        let admin = server.connect("postgres", "postgres").await;
        admin.run(&format!("SELECT lo_unlink(lo_create(0)) FROM generate_series(1, {skew})")).await;
        admin
            .run("CREATE ROLE app LOGIN; CREATE ROLE writer LOGIN IN ROLE pg_write_all_data")
            .await;
        admin.run("CREATE DATABASE installed").await;
        install(&server.connect("installed", "postgres").await.client, &KEY).await.unwrap();
        server
    }

    pub async fn both() -> &'static (Self, Self) {
        static SERVERS: OnceCell<(Server, Server)> = OnceCell::const_new();
        SERVERS.get_or_init(|| async { tokio::join!(Self::start(0), Self::start(7777)) }).await
    }

    pub async fn connect(&self, database: &str, user: &str) -> Session {
        let mut config = tokio_postgres::Config::new();
        Session::connect(config.host_path(&self.directory).dbname(database).user(user)).await
    }

    pub async fn create_database(&self, template: &str) -> String {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}", COUNT.fetch_add(1, Ordering::Relaxed));
        let create =
            format!("CREATE DATABASE {name} OWNER app TEMPLATE {template} STRATEGY file_copy");
        self.connect("postgres", "postgres").await.run(&create).await;
        name
    }
}
