use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use pgbft_integration_tests::{
    hosts::{Hosts, REPLICAS},
    http_get, newer_postgres, pgbft, run, wait_until,
};

#[track_caller]
pub fn assert_says(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "{words:?} in: {text}");
}

fn files(directory: &Path) -> BTreeMap<PathBuf, blake3::Hash> {
    let of = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), blake3::hash(&fs::read(&path).unwrap()))].into(),
    };
    directory.read_dir().unwrap().flat_map(|entry| of(entry.unwrap().path())).collect()
}

#[tokio::test]
async fn a_mistake_in_the_cluster_file_names_its_line_and_the_fix() {
    let hosts = Hosts::found().await;
    let good = fs::read_to_string(hosts.path("db0/cluster.toml")).unwrap();
    let lines: Vec<_> = good.lines().collect();
    let nth = |start: &str, n| {
        (0..lines.len()).filter(|at| lines[*at].starts_with(start)).nth(n).unwrap()
    };
    let (key, address, setting) = (nth("public_key", 2), nth("address", 2), nth("# log_kept", 0));
    for (at, line, fix) in [
        (address, "adress = \"db2:6433\"", "expected one of"),
        (address, "address = \"db2\"", "a host and a port"),
        (address, lines[nth("address", 0)], "two ports of its own"),
        (address + 1, lines[address], "duplicate key"),
        (key, lines[nth("public_key", 1)], "its own key"),
        (key, "public_key = \"abc\"", "64 hexadecimal digits"),
        (key, &format!("public_key = \"02{}\"", "0".repeat(62)), "copy it again"),
        (nth("version", 0), "version = 3\nnovelty = 1", "upgrade pgbft"),
        (setting, "log_keep = 1", "log_kept"),
        (setting, "log_kept = 0", "0 is not in 1.."),
        (setting, "pg_bin = \"/tmp\"", "is no setting"),
    ] {
        let mut bad = lines.clone();
        bad[at] = line;
        hosts.install("db0", &bad.join("\r\n"));
        let error = hosts.run("db0", &["agent"]).await.failure();
        assert_says(&error, &["cluster.toml", &format!("line {}", at + 1), fix]);
    }
    let last = nth("[[replica]]", 3);
    hosts.install("db0", &[&lines[..last], &lines[last + 5..]].concat().join("\n"));
    let line = format!("line {}", nth("name", 2) + 1);
    assert_says(&hosts.run("db0", &["agent"]).await.failure(), &[&line, "not 3", "add or remove"]);

    hosts.install("db0", &good);
    assert_says(&hosts.run("db0", &["proxy"]).await.failure(), &["pgbft agent"]);
    assert_says(&hosts.run("app", &["agent"]).await.failure(), &["pgbft proxy"]);
    let error = hosts.run("app", &["init", "cluster", "db0/key"]).await.failure();
    assert!(error.contains("private key") && !error.contains("secret_key"), "{error}");
    fs::set_permissions(hosts.path("db0/key"), fs::Permissions::from_mode(0o644)).unwrap();
    assert_says(&hosts.run("db0", &["agent"]).await.failure(), &["chmod 600"]);
    assert_eq!(files(&hosts.path("db0")).len(), 2);

    let mut completions = pgbft();
    completions.args(["completions", "bash"]);
    assert_says(&run(completions, b"").await.success(), &["consent", "--metrics-listen"]);
}

#[tokio::test]
async fn hosts_that_differ_say_so_and_foreign_data_is_left_alone() {
    let mut hosts = Hosts::found().await;
    let good = fs::read_to_string(hosts.path("db0/cluster.toml")).unwrap();
    let windows =
        format!("\u{feff}{}", good.replace("# log_format", "log_format").replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(hosts.path("db1/cluster.toml"), utf16).unwrap();
    hosts.install("db2", &windows);
    hosts.install("db3", &good.replace("= 21600", "= 600"));
    hosts.spawn("db2", &["--log-format=text"]);
    hosts.start(&["db0", "db1", "db3"]).await;
    hosts.wait_until_ready(&REPLICAS).await;
    assert!(hosts.log("db1").starts_with('{') && !hosts.log("db2").starts_with('{'));
    assert_says(
        &hosts.run("db0", &["agent", "--metrics-listen=127.0.0.1:0"]).await.failure(),
        &["in use"],
    );

    for host in ["db0", "db3"] {
        let said = async || hosts.log(host).contains("has a different cluster file");
        wait_until("the hosts say that their files differ", said).await;
    }
    let status = hosts.run("app", &["status"]).await.success();
    assert_says(&status, &["(db3)", "Replica 3 has a different cluster file", "600, not 21600"]);
    let (_, metrics) = http_get(&hosts.metrics_address("db0"), "/metrics").await;
    assert_says(&metrics, &["pgbft_agent_peers_differing 1\n"]);

    hosts.stop("db3").await;
    hosts.install("db3", &good.replace("roles = [\"*\"]", "roles = [\"web\"]"));
    let error = hosts.run("db3", &["agent"]).await.failure();
    assert_says(&error, &["not \"app\" with roles [\"web\"]", "pgbft cluster consent"]);
    let foreign = good.replace(&good[good.find("id = ").unwrap()..][..14], "id = \"00000000");
    let checkpoint = hosts.path("db3/agent/checkpoint");
    let stored = fs::read(&checkpoint).unwrap();
    let newer = [&[99][..], blake3::hash(&[99]).as_bytes()].concat();
    for (file, bytes, cause) in
        [(&good, &newer, "newer pgbft"), (&foreign, &stored, "another cluster")]
    {
        hosts.install("db3", file);
        fs::write(&checkpoint, bytes).unwrap();
        let before = files(&hosts.path("db3"));
        assert_says(&hosts.run("db3", &["agent"]).await.failure(), &[cause]);
        assert_eq!(files(&hosts.path("db3")), before);
    }
    fs::rename(hosts.path("db3/agent"), hosts.path("db3/aside")).unwrap();
    assert_says(&hosts.run("db3", &["status"]).await.success(), &["the same cluster file"]);
    fs::rename(hosts.path("db3/aside"), hosts.path("db3/agent")).unwrap();

    hosts.install("db3", &good);
    let settings = hosts.path("db3/postgres/postgresql.auto.conf");
    fs::write(&settings, "fsync = off\n").unwrap();
    assert_says(&hosts.run("db3", &["agent"]).await.failure(), &["ALTER SYSTEM SET fsync = 'on'"]);
    fs::write(&settings, "TimeZone = 'Asia/Tokyo'\n").unwrap();
    let error = hosts.run("db3", &["agent"]).await.failure();
    assert_says(
        &error,
        &["TimeZone \"Asia/Tokyo\" here, and \"UTC\"", "--allow-server-differences"],
    );
    hosts.spawn("db3", &["--allow-server-differences"]);
    hosts.wait_until_ready(&["db3"]).await;
    let status = hosts.run("db0", &["status"]).await.success();
    assert_says(&status, &["Replica 3's PostgreSQL has TimeZone \"Asia/Tokyo\""]);
}

#[tokio::test]
async fn mixed_versions_cannot_be_turned_off_while_the_versions_differ() {
    let mut hosts = Hosts::found_with(&REPLICAS, &["--mixed-versions"]).await;
    hosts.spawn("db0", &[]);
    hosts.spawn("db1", &[&format!("--pg-bin={}", newer_postgres().display())]);
    let answer = async || hosts.run("app", &["cluster", "show"]).await.code == Some(0);
    wait_until("both replicas answer", answer).await;
    super::changes::draft(&hosts, |file| file.replace("mixed_versions = true", "")).await;
    let error = hosts.run("db0", &["cluster", "consent", "next.toml"]).await.failure();
    assert_says(&error, &["different major versions", "keep mixed_versions = true"]);
}
