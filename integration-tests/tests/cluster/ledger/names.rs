//! Names and rows reach a terminal as text.

use std::fs;

use pgbft_integration_tests::{Cluster, Output, rows, value};

/// A new line, an escape sequence in both forms, and a turn of the text's direction.
const ODD: &str = "\nReplica 9 agrees.\x1b[2J\u{9b}0m\u{202e}";
const ESCAPED: &str = r"\nReplica 9 agrees.\u{1b}[2J\u{9b}0m\u{202e}";

#[track_caller]
fn assert_is_text(output: &Output, shown: &str) {
    let all = format!("{}{}", output.stdout, output.stderr);
    assert!(all.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{all:?}");
    assert!(!all.contains("\nReplica 9") && all.contains(shown), "{shown} in {all}");
}

#[tokio::test]
async fn no_name_or_row_drives_the_terminal() {
    let cluster = Cluster::start().await;
    let (admin, database) = (cluster.connect().await, "d\"\u{202e}");
    let (role, table) = (format!("r{ODD}"), format!("\"s{ODD}\".\"t{ODD}\""));
    rows(&admin, &format!("CREATE ROLE \"{role}\" LOGIN SUPERUSER")).await;
    rows(&admin, "CREATE DATABASE \"d\"\"\u{202e}\"").await;
    let client = cluster.proxy().named(database).as_role(&role).connect().await;
    rows(&client, &format!("CREATE SCHEMA \"s{ODD}\"; CREATE TABLE {table} (id int, note text)"))
        .await;
    rows(&client, &format!("INSERT INTO {table} VALUES (1, '{ODD}')")).await;
    let receipt = cluster.directory().join("receipt");
    fs::write(&receipt, value(&client, "SHOW pgbft.receipt").await).unwrap();
    cluster.settle().await;
    let tamper = format!("SET session_replication_role = replica; DELETE FROM {table}");
    cluster.direct(3).named(database).rows(&tamper).await;

    for (command, arguments) in [
        ("verify", &[receipt.to_str().unwrap()][..]),
        ("history", &[&table, "id=1", "--database", database]),
        ("audit", &[]),
    ] {
        let said = cluster.pgbft(command, arguments).await;
        assert_is_text(&said, ESCAPED);
        if command == "audit" {
            assert_is_text(&said, r#"in database "d""\u{202e}":"#);
        }
        let json = cluster.pgbft(command, &[arguments, &["--json"]].concat()).await;
        assert_is_text(&json, r"\u009b0m\u202e");
    }
    assert_is_text(&cluster.pgbft("repair", &["--replica=3"]).await, ESCAPED);
}
