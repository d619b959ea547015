use std::{fs, path::PathBuf, process::Command};

use nix::sys::signal::Signal;
use pgbft_integration_tests::{Cluster, Dialogue, Proxy, Wire, fails, rows, run, wait_until};

const STATUS: &str = "SHOW pgbft.status";

fn in_checkout(path: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "..", path].iter().collect()
}

/// `scripts/test` unpacks it, unless it is installed.
fn promtool(arguments: &[&str]) -> Command {
    let unpacked = in_checkout("target/prometheus/usr/bin/promtool");
    let mut command = Command::new(if unpacked.exists() { unpacked } else { "promtool".into() });
    command.args(arguments).current_dir(in_checkout("deploy"));
    command
}

/// The names of the proxy's metrics in `text`.
fn names(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("pgbft_") && !word.starts_with("pgbft_agent"))
}

#[tokio::test]
async fn the_alert_rules_pass_their_tests() {
    run(promtool(&["check", "rules", "--lint-fatal", "alerts.yml"]), b"").await.success();
    run(promtool(&["test", "rules", "alerts.test.yml"]), b"").await.success();
}

#[tokio::test]
async fn every_option_of_a_proxy_has_a_variable() {
    let mut command = pgbft_integration_tests::pgbft();
    command.args(["proxy", "--help"]);
    let help = run(command, b"").await.success();
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    let variables: Vec<_> = flags.map(|flag| flag.replace('-', "_").to_uppercase()).collect();
    assert!(variables.len() > 10, "{help}");
    for variable in variables {
        assert!(help.contains(&format!("[env: PGBFT_{variable}=")), "{variable}: {help}");
    }
}

pub async fn metrics_follow_the_work(cluster: &Cluster) {
    let proxy = Proxy::start(cluster, &[]).await;
    assert_eq!(proxy.page("GET /healthz").await, (200, "alive\n".into()));
    assert_eq!(proxy.page("GET /readyz").await, (200, "ready\n".into()));
    assert_eq!(proxy.page("POST /readyz").await.0, 405);
    assert_eq!(proxy.page("GET /").await.0, 404);

    let client = proxy.database.connect().await;
    rows(&client, "INSERT INTO notes VALUES (1, 'true')").await;
    fails(&client, "INSERT INTO notes VALUES (1)", "23505").await;
    rows(&client, "BEGIN; INSERT INTO notes VALUES (2); ROLLBACK").await;
    fails(&client, "INSERT INTO notes VALUES (pg_backend_pid())", "0A000").await;
    let liar = (cluster.coordinator().await + 1) % 4;
    cluster.tamper(liar, "UPDATE notes SET note = 'fake'").await;
    let mismatches = format!("pgbft_mismatches_total{{replica=\"{liar}\"}}");
    let mut reads = 0;
    wait_until("the liar is outvoted", async || {
        assert_eq!(rows(&client, "SELECT note FROM notes").await, ["true"]);
        reads += 1;
        proxy.metric(&mismatches).await == 1
    })
    .await;
    cluster.tamper(liar, "UPDATE notes SET note = 'true'").await;
    let position = cluster.settle().await;
    proxy.wait_for_metric("pgbft_replica_position{replica=\"3\"}", position).await;
    let suspect = format!("pgbft_replica_state{{replica=\"{liar}\",state=\"suspect\"}}");
    for (series, value) in [
        ("pgbft_commits_total", 1),
        ("pgbft_aborts_total{cause=\"error\"}", 1),
        ("pgbft_aborts_total{cause=\"rollback\"}", 1),
        ("pgbft_aborts_total{cause=\"nondeterministic\"}", 1),
        ("pgbft_phase_seconds_count{phase=\"login\"}", 1),
        ("pgbft_phase_seconds_count{phase=\"read\"}", reads),
        ("pgbft_phase_seconds_count{phase=\"seal\"}", 2),
        ("pgbft_phase_seconds_count{phase=\"commit\"}", 3),
        ("pgbft_client_connections", 1),
        ("pgbft_writers", 0),
        ("pgbft_replica_up{replica=\"3\"}", 1),
        ("pgbft_replica_lag_batches{replica=\"3\"}", 0),
        ("pgbft_ready", 1),
        (&suspect, 1),
    ] {
        assert_eq!(proxy.metric(series).await, value, "{series}");
    }

    let (_, page) = proxy.page("GET /metrics").await;
    run(promtool(&["check", "metrics"]), page.as_bytes()).await.success();
    assert!(page.starts_with(
        "# HELP pgbft_commits_total Write transactions committed through this proxy.\n\
         # TYPE pgbft_commits_total counter\npgbft_commits_total 1\n"
    ));
    let dropped = "counter\npgbft_dropped_messages_total{replica=\"0\"} 0\n";
    assert!(page.contains(dropped), "{page}");
    let types: String = page.split_inclusive('\n').filter(|it| it.starts_with("# TYPE")).collect();
    let read = |path| fs::read_to_string(in_checkout(path)).unwrap();
    for (text, within) in
        [(&read("deploy/alerts.yml"), &types), (&types, &read("docs/monitoring.md"))]
    {
        names(text).for_each(|name| assert!(names(within).any(|it| it == name), "{name}"));
    }
}

pub async fn status_is_a_table(cluster: &Cluster) {
    let (position, client) = (cluster.settle().await, cluster.connect().await);
    let status = cluster.status().await;
    let row = |replica: &pgbft_integration_tests::ReplicaStatus| {
        let role = if status.coordinator == Some(replica.id) { "coordinator" } else { "follower" };
        format!("{}|{}|{role}|{position}|0|{}|0", replica.id, replica.state, status.epoch.unwrap())
    };
    let expected: Vec<_> = status.replicas.iter().map(row).collect();
    for sql in [STATUS, "show PGBFT.Status;", "BEGIN; SHOW \"pgbft.status\"; COMMIT"] {
        assert_eq!(rows(&client, sql).await, expected, "{sql}");
    }

    // Described first, and then read in binary.
    let statement = client.prepare(STATUS).await.unwrap();
    let columns: Vec<_> = statement.columns().iter().map(|column| column.name()).collect();
    assert_eq!(
        columns,
        ["replica", "state", "role", "position", "lag", "epoch", "dropped_messages"]
    );
    let text = |row: &tokio_postgres::Row| {
        let (id, state, role): (i32, &str, &str) = (row.get(0), row.get(1), row.get(2));
        let numbers = [3, 4, 5, 6].map(|column| row.get::<_, i64>(column).to_string());
        format!("{id}|{state}|{role}|{}", numbers.join("|"))
    };
    let binary = client.query(&statement, &[]).await.unwrap();
    assert_eq!(binary.iter().map(text).collect::<Vec<_>>(), expected);

    let dialogue = Dialogue::default().parse("", STATUS, &[]).bind("", "", &[]).describe('P', "");
    let dialogue = dialogue.execute("", 3).execute("", 0).sync();
    let lines = Wire::log_in(&cluster.proxy()).await.play(&dialogue).await;
    assert_eq!(lines.iter().map(|line| &line[..1]).collect::<String>(), ">12TDDDsDCZ");
}

pub async fn an_outage_shows(cluster: &Cluster) {
    let proxy = Proxy::start(cluster, &[]).await;
    let (client, coordinator) = (proxy.database.connect().await, cluster.coordinator().await);
    let (epoch, next) = (proxy.metric("pgbft_epoch").await, (coordinator + 1) % 4);
    cluster.signal_agent(coordinator, Signal::SIGSTOP);
    rows(&client, "INSERT INTO notes VALUES (3)").await;
    let rotations = proxy.metric("pgbft_rotations_total").await;
    assert!(rotations > 0 && proxy.metric("pgbft_epoch").await > epoch);

    cluster.signal_agent(next, Signal::SIGSTOP);
    let reason = "no quorum: a commit needs 3 replicas, and 2 can serve\n";
    let unready = async || proxy.page("GET /readyz").await == (503, reason.into());
    wait_until("the proxy is not ready", unready).await;
    assert_eq!(proxy.page("GET /healthz").await.0, 200);
    assert_eq!(proxy.metric(&format!("pgbft_replica_up{{replica=\"{next}\"}}")).await, 0);
    let table = rows(&client, STATUS).await;
    assert!(table[next].starts_with(&format!("{next}|down|")), "{table:?}");
    assert!(table[next].ends_with("|NULL"), "{table:?}");
    assert_eq!(client.query(STATUS, &[]).await.unwrap().len(), 4);

    [coordinator, next].into_iter().for_each(|it| cluster.signal_agent(it, Signal::SIGCONT));
    wait_until("the proxy is ready", async || proxy.page("GET /readyz").await.0 == 200).await;
}
