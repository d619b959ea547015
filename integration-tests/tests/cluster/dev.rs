//! `pgbft dev` and `pgbft status`: starting, stopping, losing processes, and bad input.

use std::{
    fs,
    net::TcpListener,
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::Path,
    process::Command,
};

use nix::{
    sys::signal::Signal,
    unistd::{User, geteuid},
};
use pgbft_integration_tests::{Cluster, Contents, Plain, Setup, pgbft, run, wait_until};

const CREATE: &str = "CREATE TABLE notes (id int PRIMARY KEY)";

async fn insert(cluster: &Cluster, id: usize) {
    cluster.proxy().rows(&format!("INSERT INTO notes VALUES ({id})")).await;
}

/// Checks that `notes` holds the ids below `count`, through the proxy and on every live replica.
async fn assert_notes(cluster: &Cluster, count: usize) {
    let expected: Vec<_> = (0..count).map(|id| id.to_string()).collect();
    assert_eq!(cluster.proxy().rows("SELECT id FROM notes ORDER BY id").await, expected);
    cluster.assert_identical().await;
}

async fn with_one_note(setup: Setup) -> Cluster {
    let cluster = Cluster::start_with(setup).await;
    cluster.proxy().rows(CREATE).await;
    insert(&cluster, 0).await;
    cluster
}

/// Checks that `command` fails with one line that has each of `words`.
async fn assert_refused(mut command: Command, arguments: &[&str], words: &[&str]) {
    command.args(arguments);
    let error = run(command, b"").await.failure();
    assert_eq!(error.lines().count(), 1, "{error}");
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}

fn dev_in(directory: &Path) -> Command {
    let mut command = pgbft();
    command.arg("dev").arg("--dir").arg(directory);
    command
}

#[tokio::test]
async fn a_taken_port_gets_one_line() {
    let directory = tempfile::tempdir().unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let words = [&port, "already in use", "--port"];
    assert_refused(dev_in(directory.path()), &["--port", &port], &words).await;
}

#[tokio::test]
async fn a_missing_postgres_or_a_wrong_size_gets_one_line_and_makes_nothing() {
    let empty = tempfile::tempdir().unwrap();
    let directory = empty.path().join("cluster");
    let arguments = ["--port=0", "--pg-bin", empty.path().to_str().unwrap()];
    assert_refused(dev_in(&directory), &arguments, &["not found", "install", "--pg-bin"]).await;
    assert_refused(dev_in(&directory), &["--port=0", "--replicas=5"], &["3f+1", "not 5"]).await;
    assert!(!directory.exists());
}

#[tokio::test]
async fn a_directory_that_is_not_ours_is_refused_and_left_alone() {
    // With this port, a directory that is wrongly accepted fails the test instead of hanging it.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = ["--port", &taken.local_addr().unwrap().port().to_string()];
    for (name, words) in [("thesis.txt", "not a pgbft cluster"), ("dev.lock", "upgrade pgbft")] {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join(name);
        fs::write(&file, "precious").unwrap();
        assert_refused(dev_in(directory.path()), &port, &[words, "--dir"]).await;
        assert_refused(dev_in(&file), &port, &["cannot use", "--dir"]).await;
        assert_eq!(directory.path().read_dir().unwrap().count(), 1);
        assert_eq!(fs::read_to_string(file).unwrap(), "precious");
    }
}

#[tokio::test]
async fn nothing_listens_beyond_loopback_without_a_password() {
    // The files do not exist, so not even a broken guard would come to listen.
    let files = ["proxy", "--cluster=/dev/null/a", "--key=/dev/null/b", "--spool-dir=/dev/null/c"];
    for (options, flag) in [
        (["--listen=0.0.0.0:0", "--passwords=never"], "--listen"),
        (["--listen=0.0.0.0:0", "--passwords=if-set"], "--listen"),
    ] {
        assert_refused(pgbft(), &[&files[..], &options].concat(), &[flag, "loopback"]).await;
    }
}

#[tokio::test]
async fn misuse_of_an_existing_cluster_gets_one_line_and_harms_nothing() {
    let mut cluster = with_one_note(Setup::default()).await;
    assert_refused(cluster.command("dev"), &["--port=0"], &["in use", "--dir"]).await;
    assert!(cluster.directory().join("dev.json").exists());
    cluster.stop().await;

    assert_refused(cluster.command("status"), &[], &["no cluster is running", "pgbft dev"]).await;
    let arguments = ["--port=0", "--replicas=7"];
    assert_refused(cluster.command("dev"), &arguments, &["has 4 replicas", "--replicas"]).await;

    let file = cluster.directory().join("cluster.toml");
    let text = fs::read_to_string(&file).unwrap();
    fs::remove_file(&file).unwrap();
    assert_refused(cluster.command("dev"), &["--port=0"], &["cluster.toml", "missing"]).await;

    fs::write(&file, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    cluster.resume().await;
    assert_notes(&cluster, 1).await;
}

#[tokio::test]
async fn a_new_cluster_is_healthy_private_and_like_plain_postgres() {
    let cluster = with_one_note(Setup::default()).await;
    let port = cluster.proxy().port();
    assert!(cluster.output().contains(&format!("psql -h 127.0.0.1 -p {port} -U postgres")));
    assert!(cluster.metrics().await.contains("# TYPE pgbft_"));
    assert_eq!(cluster.states().await, ["healthy"; 4]);
    let table = run(cluster.command("status"), b"").await.success();
    assert_eq!(table.matches("healthy").count(), 4, "{table}");

    let settings = "SELECT current_setting('listen_addresses'), current_setting('TimeZone'),
        current_setting('server_encoding'), 'B' < 'a'";
    assert_eq!(cluster.direct(3).value(settings).await, "|UTC|UTF8|t");
    if geteuid().is_root() {
        // Only the cluster's own permissions are to stand in the way.
        for open in cluster.directory().ancestors().take(2) {
            fs::set_permissions(open, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
        }
        for user in ["nobody", "postgres"].into_iter().filter_map(|n| User::from_name(n).unwrap()) {
            let mut psql = cluster.direct(0).client_program("psql");
            psql.uid(user.uid.as_raw()).gid(user.gid.as_raw()).current_dir("/");
            assert!(run(psql, b"").await.failure().contains("Permission denied"));
        }
    }

    let plain = Plain::start().await;
    plain.database().psql(format!("{CREATE}; INSERT INTO notes VALUES (0);")).await.success();
    let oracle = Contents::of(&plain.database()).await;
    assert_eq!(cluster.assert_identical().await.differences(&oracle), [""; 0]);

    cluster.tamper(1, "UPDATE notes SET id = 9").await;
    let differences = Contents::of(&cluster.direct(1)).await.differences(&oracle);
    assert!(matches!(&differences[..], [one] if one.contains("public.notes")), "{differences:?}");
}

#[tokio::test]
async fn any_directory_name_works_for_any_user() {
    for ordinary_user in [true, false] {
        let mut directory = Path::new("it's a \"dir\", 100% $odd").join("long".repeat(30));
        if cfg!(target_os = "linux") {
            directory.push(std::ffi::OsStr::from_bytes(b"caf\xe9"));
        }
        let setup = Setup { directory, ordinary_user, ..Setup::default() };
        let mut cluster = with_one_note(setup).await;
        cluster.restart().await;
        assert_notes(&cluster, 1).await;
    }
}

#[tokio::test]
async fn data_survives_every_way_of_stopping() {
    let mut cluster = with_one_note(Setup::default()).await;
    cluster.restart().await;
    insert(&cluster, 1).await;

    cluster.stop_by(Signal::SIGTERM).await;
    let old = cluster.cluster_file().replicas;
    // If something else has taken one already, so much the better.
    let _taken = [old[0].address, old[2].log_address].map(TcpListener::bind);
    cluster.resume().await;
    assert_ne!(cluster.cluster_file().replicas[0].address, old[0].address);
    insert(&cluster, 2).await;

    cluster.kill_dev();
    cluster.resume().await;
    insert(&cluster, 3).await;

    cluster.kill_everything();
    cluster.resume().await;
    insert(&cluster, 4).await;
    assert_notes(&cluster, 5).await;
}

#[tokio::test]
async fn an_interrupted_first_start_begins_again() {
    let mut cluster = Cluster::stopped(Setup::default()).await;
    let begun = cluster.directory().join("replica-0/postgres/PG_VERSION");
    cluster.spawn();
    wait_until("initdb has begun", async || begun.exists()).await;
    cluster.kill_dev();
    cluster.resume().await;
    cluster.proxy().rows(CREATE).await;
    insert(&cluster, 0).await;
    assert_notes(&cluster, 1).await;
}

#[tokio::test]
async fn commits_continue_with_each_agent_killed_in_turn() {
    let mut cluster = with_one_note(Setup::default()).await;
    for replica in 0..4 {
        cluster.kill_agent(replica).await;
        insert(&cluster, replica + 1).await;
        assert_eq!(cluster.states().await[replica], "down");
        assert_notes(&cluster, replica + 2).await;
        cluster.restart().await;
        assert_notes(&cluster, replica + 2).await;
    }
}

#[tokio::test]
async fn seven_replicas_commit_with_two_coordinators_killed() {
    let mut cluster = with_one_note(Setup { replicas: 7, ..Setup::default() }).await;
    for id in 1..=2 {
        cluster.settle().await;
        cluster.kill_agent(cluster.coordinator().await).await;
        insert(&cluster, id).await;
    }
    assert_eq!(cluster.states().await.iter().filter(|state| *state == "down").count(), 2);
    assert_notes(&cluster, 3).await;
}
