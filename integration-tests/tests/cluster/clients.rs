//! The programs in `clients/`, and dumps, on plain PostgreSQL and on one cluster.
//!
//! `PGBFT_TEST_CLIENT=django` runs one of them. `scripts/test` installs what they need.

use std::{collections::BTreeSet, env, path::Path, process::Command};

use pgbft_integration_tests::{Database, Output, Plain, Shape, run};

const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/clients");
const INSTALLED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target");
const PROGRAMS: [&str; 6] =
    ["django", "sqlalchemy", "activerecord", "jdbc", "node-postgres", "tokio-postgres"];
const DUMP: &str = "dump";
const SCHEMA: &str = include_str!("../../clients/dump/schema.sql");
const USE: &str = include_str!("../../clients/dump/use.sql");
const USED: &str = "5|1040|t|t|t|t|t\n25|'new':1\n61\n7|1\n61\n61\n15|30\n20|30\n1|Visitor\n";
/// How pgbft's stored definitions show the clock's keywords, as docs/compatibility.md says.
const STORED_AS: [(&str, &str); 2] =
    [("CURRENT_TIMESTAMP", "now()"), ("CURRENT_DATE", "(now())::date")];

/// What went wrong, for the report.
type Checked<T = ()> = Result<T, String>;

fn program(name: &str, database: &Database) -> Command {
    let (interpreter, file) = match name {
        "django" | "sqlalchemy" => (format!("{INSTALLED}/venv/bin/python"), Some("main.py")),
        "activerecord" => ("/usr/bin/ruby".into(), Some("main.rb")),
        "jdbc" => ("java".into(), Some("Main.java")),
        "node-postgres" => ("node".into(), Some("main.js")),
        _ => (env!("CARGO_BIN_EXE_tokio-postgres-client").into(), None),
    };
    let mut command = Command::new(interpreter);
    command.args(file.map(|file| Path::new(CLIENTS).join(name).join(file)));
    let name = database.config.get_dbname().unwrap();
    command.arg(format!("postgresql://postgres@127.0.0.1:{}/{name}", database.port()));
    command.env("CLASSPATH", "/usr/share/java/postgresql.jar");
    command.env("JDK_JAVA_OPTIONS", "-Dfile.encoding=UTF-8 -XX:TieredStopAtLevel=1");
    command.env("NODE_PATH", format!("{INSTALLED}/node/usr/share/nodejs"));
    command
        .env("LC_ALL", "C.UTF-8")
        .env("PYTHONHASHSEED", "0")
        .env_remove("PYTHONDONTWRITEBYTECODE");
    command
}

fn succeeded(what: &str, output: Output) -> Checked<String> {
    if output.code == Some(0) {
        return Ok(output.stdout);
    }
    let lines: Vec<_> = output.stdout.lines().collect();
    let last = lines[lines.len().saturating_sub(5)..].join("\n");
    Err(format!("{what} failed, after printing:\n{last}\n{}", output.stderr))
}

fn same(what: &str, expected: &str, got: &str) -> Checked {
    let stored = |text: &str| {
        STORED_AS.iter().fold(text.to_owned(), |text, (keyword, form)| text.replace(keyword, form))
    };
    let (expected, got) = (&stored(expected), &stored(got));
    if expected == got {
        return Ok(());
    }
    let only = |of: &str, not: &str| {
        let others: BTreeSet<_> = not.lines().collect();
        of.lines().filter(|line| !others.contains(line)).take(20).collect::<Vec<_>>().join("\n")
    };
    let at = expected.lines().zip(got.lines()).take_while(|(a, b)| a == b).count() + 1;
    let (missing, extra) = (only(expected, got), only(got, expected));
    Err(format!("{what} differs from line {at}.\nMissing:\n{missing}\nUnexpected:\n{extra}"))
}

async fn psql(what: &str, database: &Database, script: &str) -> Checked<String> {
    let mut command = database.client_program("psql");
    command.args(["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "-vON_ERROR_STOP=1"]);
    command.env("PGCLIENTENCODING", "UTF8");
    succeeded(what, run(command, script.as_bytes()).await)
}

async fn new_database(server: &Database, name: &str) -> Checked<Database> {
    psql("CREATE DATABASE", server, &format!("CREATE DATABASE \"{name}\"")).await?;
    Ok(server.clone().named(name))
}

async fn compare_transcripts(name: &str, plain: &Database, proxy: &Database) -> Checked {
    let transcript = async |what, server| {
        let database = new_database(server, name).await?;
        succeeded(what, run(program(name, &database), b"").await)
    };
    let (expected, got) =
        tokio::join!(transcript("on PostgreSQL, it", plain), transcript("on pgbft, it", proxy));
    let expected = expected?;
    assert!(expected.lines().count() >= 10, "{name} printed next to nothing: {expected}");
    same("the transcript", &expected, &got?)
}

async fn pg_dump(database: &Database, arguments: &[&str]) -> Checked<String> {
    let mut command = database.client_program("pg_dump");
    command.args(arguments);
    succeeded("pg_dump", run(command, b"").await)
}

/// A dump without the key that pg_dump draws at random, and with each table's rows sorted.
fn comparable(dump: &str) -> String {
    let random = |line: &str| line.starts_with("\\restrict") || line.starts_with("\\unrestrict");
    // Mixed versions tell of no minor version.
    let mixed = matches!(Shape::chosen(), Shape::Mixed);
    let version = |line: &str| mixed && line.starts_with("-- Dumped from database version");
    let (mut lines, mut rows_from) = (Vec::new(), None);
    for line in dump.lines().filter(|line| !random(line) && !version(line)) {
        if let Some(from) = rows_from.take_if(|_| line == "\\.") {
            <[&str]>::sort_unstable(&mut lines[from..]);
        }
        lines.push(line);
        if line.starts_with("COPY ") {
            rows_from = Some(lines.len());
        }
    }
    lines.join("\n")
}

/// Restores `source` into a new database of `server`, which must then dump as `expected` and work.
async fn restore(source: &Database, format: &str, server: &Database, expected: &str) -> Checked {
    let target = new_database(server, &format!("from_{format}")).await?;
    if format == "plain" {
        psql("restoring", &target, &pg_dump(source, &[]).await?).await?;
    } else {
        let archive = tempfile::NamedTempFile::new().unwrap();
        pg_dump(source, &["--format", format, "--file", archive.path().to_str().unwrap()]).await?;
        let mut command = target.client_program("pg_restore");
        command.args(["--exit-on-error", "--dbname", target.config.get_dbname().unwrap()]);
        command.arg(archive.path());
        succeeded("pg_restore", run(command, b"").await)?;
    }
    same("the dump of what was restored", expected, &comparable(&pg_dump(&target, &[]).await?))?;
    same("work on what was restored", USED, &psql("use.sql", &target, USE).await?)
}

async fn filled(server: &Database) -> Checked<Database> {
    psql("CREATE ROLE", server, "CREATE ROLE keeper; CREATE ROLE visitor").await?;
    let database = new_database(server, DUMP).await?;
    psql("schema.sql", &database, SCHEMA).await?;
    Ok(database)
}

async fn check_dumps(plain: &Database, proxy: &Database) -> Vec<(String, Checked)> {
    let original = filled(plain).await.unwrap();
    let expected = comparable(&pg_dump(&original, &[]).await.unwrap());
    let through_proxy = async {
        let replicated = filled(proxy).await?;
        let dump = comparable(&pg_dump(&replicated, &[]).await?);
        if let Some(line) = dump.lines().find(|line| line.to_lowercase().contains("bft")) {
            return Err(format!("it mentions pgbft: {line}"));
        }
        restore(&replicated, "plain", plain, &expected).await?;
        same("the dump", &expected, &dump)
    };
    let mut results = vec![("a dump through the proxy".to_owned(), through_proxy.await)];
    for format in ["plain", "custom"] {
        let result = restore(&original, format, proxy, &expected).await;
        results.push((format!("a {format} dump restored through the proxy"), result));
    }
    results
}

#[tokio::test]
async fn applications_and_dumps_work_as_on_plain_postgresql() {
    let chosen = env::var("PGBFT_TEST_CLIENT").ok();
    let is_chosen = |name: &str| chosen.as_deref().is_none_or(|chosen| chosen == name);
    let cluster = Shape::chosen().start().await;
    let server = Plain::start().await;
    let (plain, proxy) = (server.database(), cluster.proxy());

    let mut results = Vec::new();
    for name in PROGRAMS.into_iter().filter(|name| is_chosen(name)) {
        results.push((name.to_owned(), compare_transcripts(name, &plain, &proxy).await));
    }
    if is_chosen(DUMP) {
        results.extend(check_dumps(&plain, &proxy).await);
    }
    assert!(!results.is_empty(), "PGBFT_TEST_CLIENT must be {DUMP} or one of {PROGRAMS:?}");
    let report =
        |(name, result): (String, Checked)| Some(format!("==== {name}: {}", result.err()?));
    let failures: Vec<_> = results.into_iter().filter_map(report).collect();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    cluster.assert_identical().await;
    cluster.assert_healthy().await;
}
