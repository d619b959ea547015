use pgbft_sql::{Direction, Isolation, Kind, Modes};

use crate::analyze;

#[track_caller]
fn all_are(kind: Kind, statements: &[&str]) {
    for sql in statements {
        assert_eq!(analyze(sql).kind, kind, "{sql}");
    }
}

fn names(list: &str) -> Vec<String> {
    list.split(' ').map(Into::into).collect()
}

#[test]
fn transaction_control() {
    let none = Modes::default();
    all_are(Kind::Empty, &["", " ; -- a"]);
    all_are(Kind::Begin { modes: none, start: false }, &["begin", ";BEGIN WORK;;"]);
    let modes = Modes {
        uncommitted: false,
        isolation: Some(Isolation::RepeatableRead),
        read_only: Some(true),
        deferrable: Some(false),
    };
    all_are(
        Kind::Begin { modes, start: true },
        &["start transaction read write isolation level repeatable read, read only not deferrable"],
    );
    all_are(Kind::Commit { chain: false }, &["commit", "END TRANSACTION AND NO CHAIN"]);
    all_are(Kind::Rollback { chain: true }, &["abort and chain", "rollback work and chain"]);
    all_are(
        Kind::Release("savepoint".into()),
        &["release savepoint", "release savepoint savepoint"],
    );
    all_are(Kind::RollbackTo("A\"".into()), &[r#"rollback work to savepoint "A""""#]);
    all_are(
        Kind::SetTransaction(Modes {
            isolation: Some(Isolation::ReadCommitted),
            uncommitted: true,
            ..none
        }),
        &[
            "set local transaction isolation level read uncommitted",
            "set transaction_isolation = 'READ UNCOMMITTED'",
        ],
    );
    all_are(
        Kind::SetTransaction(Modes { read_only: Some(false), ..none }),
        &["set transaction read write", "set local transaction_read_only to of"],
    );
    all_are(
        Kind::Malformed,
        &[
            "begin, read only",
            "begin read only,",
            "begin; select 1",
            "start",
            "commit now",
            "commit /*",
            "abort to a",
            "savepoint select",
            "savepoint \"\"",
            "set transaction",
            "fetch 1.5 c",
        ],
    );
}

#[test]
fn names_are_stored_as_postgresql_stores_them() {
    all_are(Kind::Savepoint("aÉ".into()), &["savepoint AÉ", r#"savepoint U&"a!00C9" uescape '!'"#]);
    all_are(Kind::Savepoint("😀".into()), &[r#"savepoint U&"\D83D\DE00""#]);
    all_are(Kind::Listen("é".repeat(31).into()), &[&format!("listen {}", "é".repeat(40))]);
}

#[test]
fn settings() {
    for (sql, changed, local) in [
        ("SET \"TimeZone\" TO 'UTC'", "timezone", false),
        ("set local time zone interval '1' hour", "timezone", true),
        ("set names 'utf8'", "client_encoding", false),
        ("set session schema 'a'", "search_path", false),
        ("set role none", "role", false),
        ("set session authorization a", "session_authorization role", false),
        ("set local session authorization a", "session_authorization role", true),
        ("set xml option content", "xmloption", false),
        ("set local.B = 1", "local.b", false),
        ("set work_mem from current", "work_mem", false),
        ("set transaction_isolation = bogus", "transaction_isolation", false),
        (
            "set session characteristics as transaction read only, isolation level serializable",
            "default_transaction_isolation default_transaction_read_only",
            false,
        ),
    ] {
        all_are(Kind::Set { names: names(changed), local }, &[sql]);
    }
    all_are(
        Kind::Reset { names: names("timezone"), local: false },
        &["reset time zone", "set time zone local", "set timezone = default", "RESET TimeZone"],
    );
    all_are(Kind::Reset { names: names("a.b"), local: true }, &["set local a.b to default"]);
    all_are(Kind::ResetAll, &["reset all"]);
    all_are(Kind::Show("transaction_isolation".into()), &["show transaction isolation level"]);
    all_are(Kind::DiscardAll, &["discard all"]);
    all_are(Kind::DiscardOther, &["discard temp"]);
}

#[test]
fn prepared_statements_and_cursors() {
    all_are(
        Kind::Prepare { name: "transaction".into() },
        &["prepare transaction (int) as select 1"],
    );
    all_are(
        Kind::Execute { name: "p".into() },
        &["execute P(1)", "explain (analyze) execute p", "create table t (a) as execute p"],
    );
    all_are(Kind::Deallocate(None), &["deallocate all", "deallocate prepare all"]);
    all_are(Kind::Close(Some("c".into())), &["close c"]);
    all_are(Kind::Unlisten(None), &["unlisten *"]);
    all_are(
        Kind::Declare {
            name: "c".into(),
            hold: true,
            scroll: Some(false),
            binary: true,
            query: 48..55,
        },
        &["declare c binary no scroll cursor with hold for table t ;"],
    );
    for (words, direction) in [
        ("", Direction::Forward(Some(1))),
        ("from", Direction::Forward(Some(1))),
        ("prior in", Direction::Backward(Some(1))),
        ("last", Direction::Absolute(-1)),
        ("relative -2 from", Direction::Relative(-2)),
        ("-3", Direction::Backward(Some(3))),
        ("backward -3", Direction::Forward(Some(3))),
        ("backward all", Direction::Backward(None)),
        ("all", Direction::Forward(None)),
    ] {
        let kind = Kind::Fetch { name: "next".into(), direction, moves: true };
        all_are(kind, &[&format!("move {words} next")]);
    }
}

#[test]
fn reads_and_writes() {
    all_are(
        Kind::Read,
        &[
            "select 'insert into', t.into, 1 as into, max(update), (delete) from t",
            "with update as (select 1), delete as (values (1)) table update",
            "((select substring(a for 2) from t))",
            "explain insert into t values (1)",
            "explain (analyze off) delete from t",
            "explain (select 1)",
            "copy t (a) to stdout",
            "copy (select * from stdin) to stdout",
            "select app.pg_read_file('x')",
            "selec 1",
        ],
    );
    all_are(
        Kind::Write,
        &[
            "with a as (select 1) update t set b = 1",
            "with a as materialized (delete from t returning *) select * from a",
            "select * from (select * from t for no key update) s",
            "select 1 into temp from t",
            "create global temporary table t ()",
            "select 1 into pg_temp.t",
            "select nextval('s')",
            "insert into temp values (1)",
            "explain (verbose, analyze) update t set a = 1",
            "copy (insert into t values (1) returning *) to stdout",
            "set constraints all deferred",
            "cluster t",
            "alter database d set work_mem = 1",
            "create user mapping",
            "revoke all on function pg_read_file(text) from a",
            "do $$ begin select 1 into temp x; end $$",
        ],
    );
    all_are(
        Kind::CopyIn,
        &["copy s.t (a, b) from stdin with (freeze on)", "copy binary t from stdout"],
    );
    all_are(Kind::Maintenance, &["vacuum analyze t", "analyse", "checkpoint"]);
    all_are(
        Kind::Database,
        &[
            "create database d",
            "drop database if exists d",
            "alter database d rename to e",
            "create database d encoding = 'UTF-8' template template0",
        ],
    );
}

#[test]
fn what_cannot_be_replicated_is_refused() {
    for (sql, cause) in [
        ("prepare transaction 'x'", "prepared transactions"),
        ("commit prepared 'x'", "prepared transactions"),
        ("rollback prepared 'x'", "prepared transactions"),
        ("set transaction snapshot 'x'", "SNAPSHOT"),
        ("copy t from '/f'", "COPY"),
        ("copy (select 1) to program 'cat'", "COPY"),
        ("alter system set a = 1", "ALTER SYSTEM"),
        ("create tablespace t location '/t'", "tablespaces"),
        ("alter database d set tablespace t", "tablespaces"),
        ("load 'x'", "LOAD"),
        ("drop subscription s", "subscriptions"),
        ("create foreign table t () server s", "foreign"),
        ("create user mapping for a server s", "foreign"),
        ("import foreign schema a from server s into b", "foreign"),
        ("select pg_catalog.pg_read_file('x')", "server files"),
        ("insert into t select \"pg_ls_dir\"('.')", "server files"),
        ("drop database \"postgres\"", "postgres"),
        ("create database d template = 'postgres'", "postgres"),
        ("alter database postgres rename to p", "postgres"),
        ("create database d with owner o encoding 'latin1'", "option"),
        ("create database d connection limit -1 oid = 20000", "option"),
        ("create database d tablespace t", "tablespaces"),
        ("reindex (verbose) database d", "REINDEX"),
        ("cluster verbose", "CLUSTER"),
    ] {
        let kind = analyze(sql).kind;
        assert!(matches!(kind, Kind::Refused(r) if r.message.contains(cause)), "{sql}: {kind:?}");
    }
}
