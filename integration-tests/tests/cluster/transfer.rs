//! `pgbft backup` and `pgbft restore`: moving in, backing up, restoring and moving out.

use std::{
    cell::Cell,
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use pgbft_integration_tests::{
    Cluster, Contents, Database, Output, Plain, Setup, pgbft, rows, run, value,
};

const ODD: &str = include_str!("transfer/odd.sql");
const SCHEMA: &str = include_str!("../../clients/dump/schema.sql");
const USE: &str = include_str!("../../clients/dump/use.sql");
const ODD_DATABASE: &str = "host=a/b 'c' \"d\" é";
/// What `Contents` leaves out.
const SETTINGS: &str = "
    SELECT concat_ws(' ', datname, datdba::regrole, datcollate, datacl,
        shobj_description(oid, 'pg_database')) FROM pg_database
    UNION ALL SELECT concat_ws(' ', datname, setrole::regrole, setconfig)
    FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase
    UNION ALL SELECT concat_ws(' ', rolname, rolconnlimit, shobj_description(oid, 'pg_authid'))
    FROM pg_roles WHERE rolname !~ '^pg_' ORDER BY 1";
const NAMES: &str = "SELECT datname FROM pg_database UNION SELECT rolname FROM pg_roles
    UNION SELECT nspname FROM pg_namespace WHERE nspname !~ '^pg_' ORDER BY 1";
const WRITE: &str = "WITH debit AS (INSERT INTO a_debits DEFAULT VALUES RETURNING id)
    INSERT INTO z_credits SELECT id FROM debit";

fn url(server: &Database) -> String {
    format!("postgresql://postgres:se%2Fcret@127.0.0.1:{}", server.port())
}

async fn transfer(arguments: [&str; 3], directory: &Path, more: &[&str]) -> Output {
    let mut command = pgbft();
    command.args(arguments).arg(directory).args(more);
    let output = run(command, b"").await;
    assert!(!format!("{output:?}").contains("cret"), "a password is shown: {output:?}");
    output
}

async fn backup(server: &Database, directory: &Path, more: &[&str]) -> Output {
    transfer(["backup", "--from", &url(server)], directory, more).await
}

async fn restore(server: &Database, directory: &Path, more: &[&str]) -> Output {
    transfer(["restore", "--to", &url(server)], directory, more).await
}

async fn psql(database: &Database, script: &str) -> String {
    let start = "\\set ON_ERROR_STOP 1\n\\encoding UTF8\n";
    database.psql(format!("{start}{script}")).await.success()
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

async fn assert_same(expected: &Database, got: &Database) {
    let (ours, theirs) = tokio::join!(Contents::of(expected), Contents::of(got));
    assert_eq!(ours.differences(&theirs), [""; 0]);
    assert_eq!(expected.rows(SETTINGS).await, got.rows(SETTINGS).await);
}

/// Moves in with a failure in the middle of a table, and a stray write before the second try.
async fn move_in_haltingly(proxy: &Database, directory: &Path) {
    let stopping = format!("{}?options=-ctest.stop%3Dyes", url(proxy));
    let error = transfer(["restore", "--to", &stopping], directory, &[]).await.failure();
    assert_says(&error, &["wide_id_check", "run the same command again"]);
    let loaded: u32 = proxy.value("SELECT count(*) FROM wide").await.parse().unwrap();
    assert!((1..800).contains(&loaded), "{loaded} rows were committed");
    let error = backup(proxy, &directory.with_extension("early"), &[]).await.failure();
    assert_says(&error, &["holds an unfinished restore"]);

    proxy.rows("INSERT INTO wide VALUES (0)").await;
    let error = restore(proxy, directory, &["--database", "postgres"]).await.failure();
    assert_says(&error, &["\"public.wide\" has 901 rows, and the backup has 900"]);
    proxy.rows("DELETE FROM wide WHERE id = 0").await;
    let report = restore(proxy, directory, &[]).await.success();
    assert_says(&report, &["\"postgres\": 905 rows", "now has its password", "is complete"]);
}

async fn back_up_under_writes(proxy: &Database, directory: &Path) {
    let (client, is_over) = (proxy.connect().await, Cell::new(false));
    let writes = async {
        while !is_over.get() {
            rows(&client, WRITE).await;
            rows(&client, &format!("BEGIN; {WRITE}; ROLLBACK")).await;
        }
    };
    let copies = async {
        backup(proxy, directory, &[]).await.success();
        is_over.set(true);
    };
    tokio::join!(writes, copies);
}

/// Nothing that pgbft cannot take gets as far as a change.
async fn check_obstacles(source: &Database, cluster: &Cluster, directory: &Path) {
    psql(
        source,
        r#"SET password_encryption = md5; CREATE ROLE old LOGIN PASSWORD 'x';
        CREATE DATABASE latin TEMPLATE template0 ENCODING LATIN1 LOCALE 'C';
        CREATE DATABASE unfit;
        \c latin
        \encoding UTF8
        CREATE TABLE words AS SELECT 'Zoë' AS word;
        CREATE TABLE pids (pid int DEFAULT pg_backend_pid());
        \c unfit
        SELECT lo_from_bytea(0, 'large');
        CREATE FOREIGN DATA WRAPPER wrapper;
        CREATE SERVER far FOREIGN DATA WRAPPER wrapper;
        CREATE USER MAPPING FOR old SERVER far OPTIONS (password 'se/cret');
        CREATE FOREIGN TABLE rates (rate int) SERVER far;
        CREATE FUNCTION watch() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
        CREATE EVENT TRIGGER watch ON sql_drop EXECUTE FUNCTION watch();"#,
    )
    .await;
    backup(source, directory, &["--database", "latin", "--database", "unfit"]).await.success();
    let (proxy, before) = (&cluster.proxy(), cluster.proxy().rows(NAMES).await);
    let error = restore(proxy, directory, &["--accept-changes"]).await.failure();
    let obstacles = ["1 large object", "CREATE FOREIGN TABLE public.rates", "CREATE EVENT TRIGGER"];
    for obstacle in obstacles {
        assert_says(&error, &[&format!("cannot restore: database \"unfit\": {obstacle}")]);
    }
    let error = restore(proxy, directory, &["--database", "latin"]).await.failure();
    let changes = ["\"old\" has an MD5 password", "LATIN1 becomes UTF8", "`pg_backend_pid()`"];
    assert_says(&error, &changes);
    let accepted = ["--database", "latin", "--accept-changes"];
    restore(proxy, directory, &[&accepted[..], &["--check"]].concat()).await.success();

    let replica = cluster.direct(0);
    let tokio_postgres::config::Host::Unix(socket) = &replica.config.get_hosts()[0] else {
        panic!("a replica listens on TCP");
    };
    let direct =
        format!("postgresql://postgres@?host={}&port={}", socket.display(), replica.port());
    let error = transfer(["restore", "--to", &direct], directory, &accepted).await.failure();
    assert_says(&error, &["restore through a proxy"]);
    assert_eq!(proxy.rows(NAMES).await, before);

    restore(proxy, directory, &accepted).await.success();
    assert_eq!(proxy.clone().named("latin").value("TABLE words").await, "Zoë");
}

#[tokio::test]
async fn a_server_moves_in_is_backed_up_and_restored_and_moves_out() {
    let temporary = tempfile::tempdir().unwrap();
    let [moving_in, nightly, moving_out, unfit] =
        ["in", "night ly", "out", "unfit"].map(|name| temporary.path().join(name));
    let (first, last) = tokio::join!(Plain::start(), Plain::start());
    let (original, result) = (first.database(), last.database());
    psql(&original, ODD).await;
    psql(&original.clone().named(ODD_DATABASE), "CREATE TABLE d AS SELECT date '2024-02-01'").await;
    // pgbft would store the keywords in another form.
    let schema =
        SCHEMA.replace("CURRENT_TIMESTAMP", "now()").replace("CURRENT_DATE", "now()::date");
    psql(&original.clone().named("library"), &schema).await;
    backup(&original, &moving_in, &[]).await.success();

    let cluster = Cluster::start().await;
    move_in_haltingly(&cluster.proxy(), &moving_in).await;
    cluster.settle().await;
    assert_same(&original, &cluster.direct(1)).await;
    cluster.proxy().rows("ALTER DATABASE library SET pgbft.ordered_reads = off").await;
    back_up_under_writes(&cluster.proxy(), &nightly).await;
    check_obstacles(&Plain::start().await.database(), &cluster, &unfit).await;
    drop(cluster);

    // From the moment that `postgres` has its password back, this one asks for it.
    let cluster = Cluster::start_with(Setup::with(&["--passwords", "if-set"])).await;
    restore(&cluster.proxy(), &nightly, &[]).await.success();
    assert!(cluster.proxy().try_connect().await.is_err());
    backup(&cluster.proxy(), &moving_out, &[]).await.success();
    cluster.assert_identical().await;
    drop(cluster);

    assert_says(&restore(&result, &moving_out, &[]).await.stderr, &["pgbft.ordered_reads"]);
    let client = result.connect().await;
    let balance = "SELECT count(*) > 0, count(*) = (SELECT count(*) FROM z_credits),
        max(id) < nextval('a_debits_id_seq') FROM a_debits";
    assert_eq!(value(&client, balance).await, "t|t|t");
    rows(&client, "TRUNCATE a_debits, z_credits").await;
    assert_same(&original, &result).await;
    let [expected, got] = [&original, &result].map(|server| server.clone().named("library"));
    assert_eq!(psql(&got, USE).await, psql(&expected, USE).await);
}

/// A copy of the backup `from`, with `file` changed or, for `None`, removed.
fn damaged(from: &Path, file: &str, change: fn(Vec<u8>) -> Option<Vec<u8>>) -> PathBuf {
    let to = from.with_extension("damaged");
    fs::create_dir_all(&to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
    match change(fs::read(from.join(file)).unwrap()) {
        Some(bytes) => fs::write(to.join(file), bytes).unwrap(),
        None => fs::remove_file(to.join(file)).unwrap(),
    }
    to
}

fn replaced(bytes: Vec<u8>, old: &str, new: &str) -> Option<Vec<u8>> {
    Some(String::from_utf8(bytes).unwrap().replace(old, new).into())
}

#[tokio::test]
async fn a_damaged_backup_or_an_unfit_target_is_refused_before_any_change() {
    let temporary = tempfile::tempdir().unwrap();
    let directory = &temporary.path().join("backup");
    let (first, second) = tokio::join!(Plain::start(), Plain::start());
    let (source, target) = (&first.database(), &second.database());
    psql(source, "CREATE ROLE clerk; CREATE ROLE shared PASSWORD 'old'; CREATE DATABASE shop;")
        .await;
    let shop = "CREATE TABLE t AS SELECT 1; SELECT lo_from_bytea(7, repeat('ab', 1000000)::bytea)";
    psql(&source.clone().named("shop"), shop).await;
    let error = backup(source, directory, &["--database", "shopp"]).await.failure();
    assert_says(&error, &["there is no database \"shopp\""]);
    backup(source, directory, &["--database", "shop"]).await.success();
    assert_eq!(directory.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    assert_says(&backup(source, directory, &[]).await.failure(), &["is not empty"]);

    psql(target, "CREATE ROLE shared; CREATE DATABASE shop TEMPLATE template0 LOCALE 'C'").await;
    let (shop, before) = (&target.clone().named("shop"), target.rows(NAMES).await);
    type Change = fn(Vec<u8>) -> Option<Vec<u8>>;
    let cases: [(&str, Change, &str); 7] = [
        ("backup.json", |_| None, "is not a complete backup"),
        ("backup.json", |it| Some(it[..it.len() / 2].into()), "backup.json\" is damaged"),
        ("backup.json", |it| replaced(it, "shop", "ship"), "is damaged: its checksum differs"),
        ("backup.json", |it| replaced(it, "\"format\": 1", "\"format\": 2"), "upgrade pgbft"),
        ("roles.sql", |it| replaced(it, "clerk", "clark"), "is damaged: its checksum differs"),
        ("1.dump", |it| Some(it[..it.len() - 1].into()), "1.dump\" is damaged: it has"),
        ("1.dump", |_| None, "1.dump\": No such file"),
    ];
    for (file, change, reason) in cases {
        let copy = damaged(directory, file, change);
        assert_says(&restore(target, &copy, &["--accept-changes"]).await.failure(), &[reason]);
    }
    assert_says(&restore(target, directory, &[]).await.failure(), &["its collation", "'C'"]);
    shop.rows("CREATE FUNCTION mine() RETURNS int RETURN 1").await;
    let error = restore(target, directory, &["--accept-changes"]).await.failure();
    assert_says(&error, &["database \"shop\": it is not empty"]);
    assert_eq!(target.rows(NAMES).await, before);

    shop.rows("DROP FUNCTION mine").await;
    let windows = damaged(directory, "backup.json", |it| replaced(it, "\n", "\r\n"));
    restore(target, &windows, &["--accept-changes"]).await.success();
    assert_eq!(shop.value("SELECT *, length(lo_get(7)) FROM t").await, "1|2000000");
    let passwords = "SELECT rolname, rolpassword FROM pg_authid WHERE oid >= 16384 ORDER BY 1";
    assert_eq!(target.rows(passwords).await, ["clerk|NULL", "shared|NULL"]);
}
