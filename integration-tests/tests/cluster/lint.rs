//! `pgbft lint` as people run it, and its examples on a real cluster.

use std::{fs, path::Path};

use pgbft_integration_tests::{Cluster, Output, pgbft, run};
use pgbft_sql::lint::{Severity, rules};
use serde_json::Value;

const BAD: &str = "SELECT 1;\nINSERT INTO t VALUES (pg_backend_pid());\n";

#[tokio::test]
async fn a_cluster_refuses_each_errors_example_and_commits_every_other_way_out() {
    let manual = include_str!("../../../docs/lint.md");
    let tables = manual.split_once("## Rules").unwrap().1.split("```").nth(1).unwrap();
    let cluster = Cluster::start().await;
    cluster.proxy().rows(tables.strip_prefix("sql").unwrap()).await;
    drift(&cluster).await;
    let proxy = cluster.proxy();
    let psql = async |sql: &str| {
        proxy.psql(format!("\\set ON_ERROR_STOP on\n\\set VERBOSITY sqlstate\n{sql}\n")).await
    };

    let mut wrong = Vec::new();
    for rule in rules().filter(|rule| rule.severity == Severity::Error) {
        let code = match rule.name {
            "transaction-control" => "2D000",
            "syntax-error" | "too-deep" => "42601",
            "too-long" => "54000",
            _ => "0A000",
        };
        let bad = rule.bad.replacen("/* 10,000 more */", &"(".repeat(10_000), 1);
        let bad = bad.replace("/* 10,000 more */", &")".repeat(10_000));
        let Output { code: exit, stderr, .. } =
            psql(&bad.replace("/* 32 MiB more */", &" ".repeat(32 << 20))).await;
        // The proxy hangs up on a long message, which the client may notice before the error.
        let is_refused =
            stderr.contains(code) || (code == "54000" && stderr.contains("connection"));
        if exit == Some(0) || !is_refused {
            wrong.push(format!("{} is not refused with {code}: {stderr}", rule.name));
        }
    }
    let events = "SELECT count(*) FROM events";
    assert_eq!(proxy.value(events).await, "0", "{wrong:#?}");

    for rule in rules() {
        let output = psql(rule.good.unwrap_or(rule.bad)).await;
        if output.code != Some(0) {
            wrong.push(format!("{} does not commit: {}", rule.name, output.stderr));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    let stored =
        "SELECT count(at) > 0, count(amount) > 0, (SELECT count(*) FROM tickets) FROM events";
    cluster.assert_everywhere(stored, &["t|t|2"]).await;
    cluster.assert_identical().await;
}

/// New replicas are so alike that even their transaction ids and sizes can agree. A rolled-back
/// load of a different size on each sets them apart, as time would.
async fn drift(cluster: &Cluster) {
    cluster.settle().await;
    for replica in cluster.live() {
        let load = "BEGIN; INSERT INTO accounts (id) SELECT generate_series(1000, 2000); ROLLBACK;";
        cluster.tamper(replica, &format!("COMMIT; {}", load.repeat(10 * replica))).await;
    }
    cluster.proxy().rows("INSERT INTO accounts (id, owner) VALUES (1, 'Ada'), (2, 'Bo')").await;
}

async fn lint(directory: &Path, arguments: &[&str], input: &str) -> Output {
    let mut command = pgbft();
    command.current_dir(directory).arg("lint").args(arguments);
    run(command, input.as_bytes()).await
}

/// Each finding of `--format json` as `file:line rule`.
fn findings(output: &Output) -> Vec<String> {
    let list: Vec<Value> = serde_json::from_str(&output.stdout).unwrap();
    let place = |f: &Value| format!("{}:{} {}", f["file"], f["line"], f["rule"]).replace('"', "");
    list.iter().map(place).collect()
}

#[tokio::test]
async fn the_exit_code_tells_findings_from_failure() {
    let empty = tempfile::tempdir().unwrap();
    let cases: [(&[&str], &str, i32, &str); 11] = [
        (&["-"], "SELECT now()", 0, "no findings in 1 file"),
        (&["--notes", "-"], "SELECT now()", 0, "note[clock]"),
        (&["-"], "TABLE t LIMIT 1", 1, "warning[unordered-limit]"),
        (&["-"], BAD, 1, "error[server-value]"),
        (&["--exclude", "float-sum,server-value", "-"], BAD, 0, "no findings"),
        (&["--exclude", "server-valeu", "-"], BAD, 2, "similar value exists: 'server-value'"),
        (&["missing.sql", "-"], BAD, 2, "error[server-value]"),
        (&["."], "", 2, "there is no .sql"),
        (&["--explain", "float-sum"], "", 0, "sum(score::numeric)"),
        (
            &["--rewrite", "-"],
            "SELECT localtime AS t",
            0,
            "CAST(pg_catalog.now() AS pg_catalog.time)",
        ),
        (&["--rewrite", "-"], "LOAD 'x'", 1, "/* refused: LOAD"),
    ];
    for (arguments, input, code, text) in cases {
        let output = lint(empty.path(), arguments, input).await;
        let says_it = output.stdout.contains(text) || output.stderr.contains(text);
        assert!(output.code == Some(code) && says_it, "{arguments:?}: {output:?}");
    }
}

#[tokio::test]
async fn a_directory_is_checked_in_the_order_of_its_migrations_with_all_of_its_schema() {
    let project = tempfile::tempdir().unwrap();
    for (path, sql) in [
        ("app/report.SQL", "SELECT sum(x) FROM t;"),
        ("db/V2__t.sql", "CREATE TABLE t (x numeric);\nSELECT sum(x) FROM t;"),
        ("db/V10__float.sql", "ALTER TABLE t ALTER x TYPE real;\nSELECT sum(x) FROM t;"),
        ("db/notes.txt", BAD),
        (".cache/old.sql", BAD),
    ] {
        let path = project.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, sql).unwrap();
    }
    let output = lint(project.path(), &["--format", "json", ".", "-"], BAD).await;
    let expected =
        ["app/report.SQL:1 float-sum", "db/V10__float.sql:2 float-sum", "-:2 server-value"];
    assert_eq!(findings(&output), expected);
}
