//! Receipts, archives, and the history of a row.

mod names;
mod repairs;

use std::{fs, path::Path};

use pgbft_integration_tests::{Cluster, Output, Shape, fails, pgbft, rows, run, value};
use pgbft_protocol::{
    ClusterId, Receipt,
    printed::{self, RECEIPT_LABEL},
};

/// With a copy of the cluster file, and nothing else of the cluster's.
async fn offline(directory: &Path, arguments: &[&str]) -> Output {
    let mut command = pgbft();
    command.args(arguments).args(["--cluster", "keys.toml"]).current_dir(directory);
    run(command, b"").await
}

async fn check_receipt(directory: &Path, receipt: &str) {
    let verify = async |text: &str| {
        fs::write(directory.join("receipt"), text).unwrap();
        offline(directory, &["verify", "receipt"]).await
    };
    let edited = |edit: &dyn Fn(&mut Receipt)| {
        let mut receipt = printed::parse(RECEIPT_LABEL, receipt.as_bytes()).unwrap();
        edit(&mut receipt);
        printed::print(RECEIPT_LABEL, &receipt)
    };
    let recast = |it: &mut Receipt| {
        std::sync::Arc::make_mut(it.transaction.as_mut().unwrap())
            .record
            .value
            .context
            .login
            .role = "x".into();
    };
    for (text, reason) in [
        (edited(&|it| it.commitment.value.head.position.0 += 1), "does not match"),
        (
            edited(&|it| {
                it.commitment.signatures = it.commitment.signatures.pop_last().into_iter().collect()
            }),
            "of 1 replicas, and needs 2",
        ),
        (edited(&|it| it.commitment.cluster = ClusterId::generate()), "another cluster's"),
        (edited(&recast), "not the one that the replicas signed"),
        (receipt[..receipt.len() - 8].into(), "damaged"),
    ] {
        let error = verify(&text).await.failure();
        assert!(error.contains(reason), "{reason}: {error}");
    }
    assert_eq!(
        verify(&format!("{receipt}\n{receipt}")).await.success().matches("is valid").count(),
        2
    );
    let error = verify(&format!("{receipt}\n(1 row)\n{}", edited(&recast))).await.failure();
    assert!(error.contains("number 2 of 2: "), "{error}");
    let (start, rest) = receipt.split_at(70);
    let said =
        verify(&format!("\u{feff} pgbft.receipt\r\n-----\r\n {start}\r\n{rest}\r\n(1 row)\r\n"))
            .await
            .success();
    assert!(said.contains("role      clerk") && said.contains("public.accounts (1,70)"), "{said}");
}

async fn check_archive(directory: &Path) {
    let mut files: Vec<_> =
        directory.join("archive").read_dir().unwrap().map(|it| it.unwrap().path()).collect();
    files.sort();
    let [first, second, third, _lock] = &files[..] else { panic!("{files:?}") };
    let text = fs::read_to_string(first).unwrap();
    let lines: Vec<_> = text.lines().collect();
    // The first entry has no blob, and the second has.
    let flipped = |line: &str, at: usize| {
        format!(
            "{}{}{}",
            &line[..at],
            if &line[at..=at] == "A" { "B" } else { "A" },
            &line[at + 1..]
        )
    };
    let with = |at: usize, new: &[&str]| [&lines[..at], new, &lines[at + 1..]].concat().join("\n");
    for (edited, reason) in [
        (with(1, &[&flipped(lines[1], 30)]), "entry 1 is changed"),
        (with(1, &[&flipped(lines[1], lines[1].len() - 40)]), "entry 1 is changed"),
        (with(3, &[&flipped(lines[3], 99)]), "entry 2 is changed"),
        (with(1, &[]), "entry 1 is dropped"),
        (with(1, &[]) + "\n" + lines[1], "entry 1 is out of order"),
        (with(0, &[&flipped(lines[0], 90)]), "its seal is refused"),
    ] {
        fs::write(first, edited).unwrap();
        let error = offline(directory, &["verify", "archive"]).await.failure();
        assert!(error.contains(reason), "{reason}: {error}");
    }
    fs::write(second, fs::read_to_string(second).unwrap().replace('\n', "\r")).unwrap();
    fs::write(first, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    let said = offline(directory, &["verify", "archive", "receipt"]).await.success();
    assert!(said.contains("whole from position 1 to 4"), "{said}");
    for (file, reason) in [(second, "from 3 to 3 are dropped"), (third, "lacks entry 3")] {
        fs::remove_file(file).unwrap();
        let error = offline(directory, &["verify", "archive", "receipt"]).await.failure();
        assert!(error.contains(reason), "{reason}: {error}");
    }
}

async fn what_is_signed_is_checked_offline(cluster: &Cluster) {
    let directory = tempfile::tempdir().unwrap();
    let (directory, client) = (directory.path(), cluster.connect().await);
    fs::copy(cluster.directory().join("cluster.toml"), directory.join("keys.toml")).unwrap();
    let archive = async || {
        cluster.pgbft("archive", &[directory.join("archive").to_str().unwrap()]).await.success()
    };
    fails(&client, "SHOW pgbft.receipt", "55000").await;
    rows(&client, "CREATE ROLE clerk LOGIN; CREATE TABLE accounts (id int PRIMARY KEY, balance int); GRANT ALL ON accounts TO clerk").await;
    rows(&client, "INSERT INTO accounts SELECT id, 100 FROM generate_series(1, 3000) id").await;
    assert_eq!(archive().await, "Archived positions 1 to 2.\n");
    let clerk = cluster.proxy().as_role("clerk").connect().await;
    rows(&clerk, "BEGIN; UPDATE accounts SET balance = balance - 30 WHERE id = 1; COMMIT").await;
    let receipt: String = clerk.query_one("SHOW pgbft.receipt", &[]).await.unwrap().get(0);
    archive().await;
    rows(&client, "DELETE FROM accounts WHERE id = 1").await;
    assert_ne!(value(&client, "SHOW pgbft.receipt").await, receipt);
    archive().await;
    assert_eq!(archive().await, "The archive is up to date.\n");

    let live = cluster.pgbft("history", &["Accounts", "id=1"]).await.success();
    assert_eq!(
        offline(directory, &["history", "accounts", "1", "--archive=archive"]).await.success(),
        live
    );
    let changes: Vec<_> =
        live.lines().skip(1).map(|line| line.split_once("Z  ").unwrap().1).collect();
    assert_eq!(
        changes,
        [
            "postgres  insert  (1,100)",
            "clerk  update  (1,100) -> (1,70)",
            "postgres  delete  (1,70)"
        ]
    );
    check_receipt(directory, &receipt).await;
    check_archive(directory).await;
}

async fn a_receipt_holds_only_what_its_role_may_read(cluster: &Cluster) {
    let (admin, clerk) =
        (cluster.connect().await, cluster.proxy().as_role("clerk").connect().await);
    rows(&admin, "CREATE SCHEMA own AUTHORIZATION clerk").await;
    rows(
        &clerk,
        "CREATE FUNCTION own.row_security_active(oid) RETURNS bool RETURN false;
        SET search_path = own, pg_catalog, public",
    )
    .await;
    for (change, whole) in [
        ("CREATE POLICY one ON accounts USING (id = 2)", true),
        ("ALTER TABLE accounts ENABLE ROW LEVEL SECURITY", false),
        (
            "ALTER TABLE accounts DISABLE ROW LEVEL SECURITY;
          REVOKE SELECT ON accounts FROM clerk; GRANT SELECT (id) ON accounts TO clerk",
            false,
        ),
    ] {
        rows(&admin, change).await;
        rows(&clerk, &format!("UPDATE accounts SET balance = {} WHERE id = 2", change.len())).await;
        for (client, whole) in [(&admin, true), (&clerk, whole)] {
            let text = value(client, "SHOW pgbft.receipt").await;
            let receipt: Receipt = printed::parse(RECEIPT_LABEL, text.as_bytes()).unwrap();
            assert_eq!(receipt.transaction.is_some(), whole, "{change}");
        }
    }
}

async fn a_receipt_says_what_it_leaves_out(cluster: &Cluster) {
    let (client, file) = (cluster.connect().await, cluster.directory().join("receipt"));
    for (sql, expected) in [
        ("UPDATE accounts SET balance = 1", "rows      are too many"),
        ("TRUNCATE accounts", "reset     public.accounts"),
    ] {
        rows(&client, sql).await;
        fs::write(&file, value(&client, "SHOW pgbft.receipt").await).unwrap();
        let said = cluster.pgbft("verify", &[file.to_str().unwrap()]).await.success();
        assert!(said.contains(expected), "{said}");
    }
}

async fn a_row_is_followed_through_partitions_and_under_any_quoting(cluster: &Cluster) {
    let (client, archive) = (cluster.connect().await, cluster.directory().join("all"));
    for sql in [
        r#"CREATE TABLE parts (gone int, id int, year int) PARTITION BY LIST (year); ALTER TABLE parts DROP gone;
        CREATE TABLE "order" (year int, id int); ALTER TABLE parts ATTACH PARTITION "order" DEFAULT;
        CREATE TABLE first PARTITION OF parts FOR VALUES IN (1)"#,
        "INSERT INTO parts VALUES (5, 2), (2, 5)",
        "UPDATE parts SET year = 1",
    ] {
        rows(&client, sql).await;
    }
    let changes = |said: String| {
        let rows = said.lines().filter(|line| !line.contains("reset"));
        Vec::from_iter(rows.map(|line| line.split_once("postgres  ").unwrap().1.to_owned()))
    };
    let said = cluster.pgbft("history", &["parts", "id=5"]).await;
    assert!(said.stderr.contains("a column before \"id\" has been dropped"), "{}", said.stderr);
    assert_eq!(changes(said.success()), ["insert  (2,5)", "delete  (2,5)", "insert  (5,1)"]);
    let archive = archive.to_str().unwrap();
    cluster.pgbft("archive", &[archive]).await.success();
    for name in ["Order", r#""public"."order""#] {
        let said = cluster.pgbft("history", &[name, "2=5", "--archive", archive]).await.success();
        assert_eq!(changes(said), ["insert  (2,5)", "delete  (2,5)"]);
    }
}

#[tokio::test]
async fn receipts_and_archives_are_checked_offline_and_damage_is_named() {
    let cluster = Shape::chosen().start().await;
    what_is_signed_is_checked_offline(&cluster).await;
    a_receipt_holds_only_what_its_role_may_read(&cluster).await;
    a_receipt_says_what_it_leaves_out(&cluster).await;
    a_row_is_followed_through_partitions_and_under_any_quoting(&cluster).await;
}
