use std::process::Stdio;

use pgbft_integration_tests::{Cluster, Database, Proxy, fails, pgbft, rows, wait_until};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpStream,
};

fn own_logs() -> impl Iterator<Item = String> {
    (0..4).map(|id| format!("agent-{id}")).chain(["proxy".into()])
}

pub async fn hold_no_data(cluster: &Cluster) {
    let proxy = Proxy::start(cluster, &[]).await;
    let client = proxy.database.connect().await;
    rows(&client, "CREATE TABLE names (name text UNIQUE CHECK (name <> 'hush-check'), pid int)")
        .await;
    rows(&client, "INSERT INTO names VALUES ('hush-row')").await;
    rows(&client, "CREATE ROLE reader LOGIN PASSWORD 'hush-password'").await;
    for (sql, code) in [
        ("INSERT INTO names VALUES ('hush-row')", "23505"),
        ("INSERT INTO names VALUES ('hush-check')", "23514"),
        ("SELECT name::int FROM names", "22P02"),
        ("ALTER ROLE reader PASSWORD 'hush-typo' hush", "42601"),
        ("DO $$BEGIN RAISE WARNING 'hush-warning'; RAISE 'hush-error'; END$$", "P0001"),
    ] {
        let error = fails(&client, sql, code).await;
        assert!(format!("{error:?}").contains("hush"), "{error:?}");
    }
    fails(&client, "INSERT INTO names VALUES ('hush-differs', pg_backend_pid())", "0A000").await;
    let error = client.query("SELECT $1::text::int", &[&"hush-parameter"]).await.unwrap_err();
    assert!(error.as_db_error().unwrap().message().contains("hush"));
    let mut reader = proxy.database.clone().as_role("reader");
    reader.config.password("hush-password");
    reader.connect().await;
    reader.config.password("hush-wrong");
    reader.try_connect().await.unwrap_err();

    cluster.settle().await;
    assert!(proxy.log().contains("refused a login"));
    quote_a_name_once(cluster).await;
    let names = own_logs().chain((0..4).map(|id| format!("postgres-{id}")));
    for log in names.map(|name| cluster.log(&name)).chain([proxy.log()]) {
        let leaks = ["hush", "SCRAM-SHA-256$", "INSERT INTO names"];
        assert!(!log.is_empty() && !leaks.iter().any(|leak| log.contains(leak)), "{log}");
    }
}

async fn quote_a_name_once(cluster: &Cluster) {
    let name = "a \"b\"\\\n\u{1b}[2Jé";
    for format in ["json", "text"] {
        let (spool, mut command) = (tempfile::tempdir().unwrap(), pgbft());
        command.args([
            "proxy",
            "--listen=127.0.0.1:0",
            "--cluster=cluster.toml",
            "--key=proxy/key",
        ]);
        command.args(["--passwords=always", "--log-format", format, "--spool-dir"]);
        command.arg(spool.path().join("spool")).current_dir(cluster.directory());
        command.env("PGBFT_LOG", "pgbft=info").stderr(Stdio::piped());
        let mut proxy = tokio::process::Command::from(command).kill_on_drop(true).spawn().unwrap();
        let mut log = BufReader::new(proxy.stderr.take().unwrap()).lines();
        let mut line_with = async |words: &str| loop {
            let line = log.next_line().await.unwrap().expect("the proxy has ended");
            if line.contains(words) {
                return line;
            }
        };
        let accepting = line_with("accepting clients").await;
        let port = accepting.split("127.0.0.1:").nth(1).unwrap().split('"').next().unwrap();
        let url = format!("postgresql://x:wrong@127.0.0.1:{port}/postgres");
        let listens = async || TcpStream::connect(format!("127.0.0.1:{port}")).await.is_ok();
        wait_until("the proxy listens", listens).await;
        let refusal = Database::at(&url).as_role(name).try_connect().await.unwrap_err();
        assert_eq!(refusal.code().map(|it| it.code()), Some("28P01"), "{refusal:?}");
        let line = line_with("refused a login").await;
        match format {
            "json" => {
                assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["role"], name)
            }
            _ => assert!(line.contains(&format!("role={name:?}")), "{line}"),
        }
    }
}

pub fn are_json(cluster: &Cluster) {
    for log in own_logs().map(|name| cluster.log(&name)) {
        assert!(!log.is_empty());
        for line in log.lines() {
            let event: serde_json::Value = serde_json::from_str(line).expect(line);
            let fields = ["timestamp", "level", "target", "message"];
            assert!(fields.iter().all(|field| event[field].is_string()), "{line}");
        }
    }
}
