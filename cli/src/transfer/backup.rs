//! `pgbft backup`: writes a server's roles and databases to a directory.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use indicatif::HumanBytes;

use super::{
    address::Address,
    choose, count,
    manifest::{Archive, Manifest, Stored},
    programs::{ProgramsOption, Running},
    progress::Progress,
    script::Script,
    server::{Database, Kind, Server, State},
};
use crate::files;

const EXAMPLES: &str = "\
Examples:
  pgbft backup --from postgresql://postgres@127.0.0.1:6432 monday
      Back up a whole cluster, through its proxy
  pgbft backup --from 'postgresql://postgres@old-host?sslmode=verify-full' --database shop shop
      Take one database and all roles from plain PostgreSQL, to move them in

The password comes from PGPASSWORD, ~/.pgpass or the URL. Writes can go on meanwhile.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Options {
    /// A proxy or plain PostgreSQL, and a superuser there
    #[arg(long, value_name = "URL")]
    from: String,
    /// Only this database; can be repeated [default: all]
    #[arg(long = "database", value_name = "NAME")]
    databases: Vec<String>,
    /// Leave out passwords, for a hosted server that lets nobody read them
    #[arg(long)]
    no_role_passwords: bool,
    #[command(flatten)]
    programs: ProgramsOption,
    /// Where to write the backup; it must be new or empty
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(options: Options) -> Result<()> {
    let (address, directory) = (Address::parse(&options.from)?, &options.directory);
    let is_used = directory.read_dir().is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!is_used, "{directory:?} is not empty; name a new directory");
    let server = Server::reach(options.programs.find()?, address)?;
    ensure!(
        server.facts.is_superuser || options.no_role_passwords,
        "only a superuser can read passwords; log in as one, or give --no-role-passwords"
    );
    if server.facts.kind == Kind::Replica {
        complain!("this is one replica's own server, so no other verifies what it says");
    }
    let databases = wanted(&server, &options.databases)?;

    files::create_private_directory(directory)?;
    fs::set_permissions(directory, Permissions::from_mode(0o700))
        .with_context(|| format!("cannot make {directory:?} private"))?;
    let bytes = write(&server, &databases, !options.no_role_passwords, directory)
        .with_context(|| format!("the backup is incomplete; delete {directory:?}"))?;
    say!("The backup is complete: {} in {directory:?}.", HumanBytes(bytes));
    Ok(())
}

fn wanted<'a>(server: &'a Server, chosen: &[String]) -> Result<Vec<&'a Database>> {
    let all = server.databases.iter().filter(|database| database.name != "template0").collect();
    let mut wanted = Vec::new();
    for database @ Database { name, .. } in choose(all, chosen, |it| &it.name)? {
        ensure!(
            database.is_open,
            "database {name:?} allows no connections; allow them, or choose others with --database"
        );
        match server.state(name)? {
            State::Unfinished(_) => bail!("database {name:?} holds an unfinished restore"),
            State::Empty if name == "template1" && chosen.is_empty() => {}
            State::Empty | State::InUse => wanted.push(database),
        }
    }
    Ok(wanted)
}

fn write(server: &Server, wanted: &[&Database], passwords: bool, directory: &Path) -> Result<u64> {
    let mut databases = Vec::new();
    for (index, database) in wanted.iter().enumerate() {
        let archive = archive(server, database, directory, &format!("{}.dump", index + 1));
        databases.push(archive.with_context(|| format!("database {:?}", database.name))?);
    }
    // The roles come last, so that one that was made meanwhile and owns something is among them.
    let mut command = server.programs.command("pg_dumpall");
    server.address.aim(&mut command, None);
    command.args(["--roles-only", "--quote-all-identifiers"]);
    command.args((!passwords).then_some("--no-role-passwords"));
    let roles = store(command, "copying the roles".into(), directory, "roles.sql")?;
    let bytes = roles.bytes + databases.iter().map(|it| it.stored.bytes).sum::<u64>();
    Manifest { roles, databases }.write(directory)?;
    Ok(bytes)
}

fn archive(server: &Server, database: &Database, directory: &Path, file: &str) -> Result<Archive> {
    let Database { name, locale, .. } = database;
    let mut command = server.programs.command("pg_dump");
    server.address.aim(&mut command, Some(name));
    command.args(["--format=custom", "--compress=1"]);
    let stored = store(command, format!("copying {name:?}"), directory, file)?;

    let progress = Progress::start(format!("reading back {name:?}"), None)?;
    let mut script = Script::of_archive(&server.programs, &stored.path(directory))?;
    let (mut rows, mut row) = (0, Vec::new());
    while script.next()?.is_some() {
        while script.row(&mut row)? {
            rows += 1;
            progress.reach(script.bytes_read);
        }
    }
    drop(progress);
    say!("Database {name:?}: {}.", count(rows, "row"));
    Ok(Archive {
        name: name.clone(),
        locale: locale.clone(),
        stored,
        script_bytes: script.bytes_read,
    })
}

fn store(mut command: Command, stage: String, directory: &Path, file: &str) -> Result<Stored> {
    command.arg("--encoding=UTF8");
    let (mut program, output) = Running::start(command)?;
    let stored = Stored::create(directory, file, output, &Progress::start(stage, None)?)?;
    for warning in program.finish()?.lines() {
        complain!("{warning}");
    }
    Ok(stored)
}
