//! The README's demonstration, as it is written there.

use std::{env, path::Path, process::Command};

use pgbft_integration_tests::{Cluster, run};

#[tokio::test]
async fn the_demonstration_outvotes_and_names_the_edited_replica_on_every_major() {
    let readme = include_str!("../../../README.md");
    let section = readme.split_once("## Make a replica lie").unwrap().1;
    let mut script = section.split("```").nth(1).unwrap().strip_prefix("sh").unwrap().to_owned();
    // Only the places change, so that it meets this test's cluster and no other.
    for (default, ours) in [
        ("-p 6432", r#"-p "$PORT""#),
        ("~/.local/share/pgbft/dev", r#""$PGBFT_DIR""#),
        ("target/release/pgbft", r#""$PGBFT""#),
    ] {
        assert!(script.contains(default), "no {default} in {script}");
        script = script.replace(default, ours);
    }

    let mut cluster = Cluster::start().await;
    // A reader's pause between two lines lets the replica apply the first.
    let (first, rest) = script.trim().split_once('\n').unwrap();
    shell(&cluster, first).await;
    cluster.settle().await;
    let output = shell(&cluster, rest).await;
    let lines: Vec<Vec<_>> = output.lines().map(|line| line.split_whitespace().collect()).collect();
    assert!(lines.contains(&vec!["100"]), "{output}");
    assert!(lines.iter().any(|words| words.starts_with(&["0", "suspect"])), "{output}");
    assert_eq!(cluster.coordinator().await, 1);
    assert_eq!(cluster.direct(0).value("SELECT balance FROM accounts").await, "1000000");

    assert!(cluster.pgbft("audit", &[]).await.stdout.contains("1000000"));
    cluster.repair(0).await;
    cluster.assert_everywhere("SELECT balance FROM accounts", &["100"]).await;
}

async fn shell(cluster: &Cluster, script: &str) -> String {
    let psql = cluster.proxy().client_program("psql");
    let programs = Path::new(psql.get_program()).parent().unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).env("PSQLRC", "/dev/null");
    shell.env("PATH", format!("{}:{}", programs.display(), env::var("PATH").unwrap()));
    shell.env("PORT", cluster.proxy().port().to_string()).env("PGBFT_DIR", cluster.directory());
    shell.env("PGBFT", cluster.command("status").get_program());
    run(shell, b"").await.success()
}
