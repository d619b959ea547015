use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use pgbft_integration_tests::{
    Database, fails,
    hosts::{Hosts, REPLICAS},
    http_get, rows, run, try_rows, wait_until,
};
use pgbft_protocol::{Cluster, ReplicaId};
use pgbft_transport::{Endpoint, Error};
use tokio::task::JoinHandle;

/// A client that inserts 1, 2, 3 and so on, and must never get an error.
struct Load {
    acknowledged: Arc<AtomicU64>,
    stops: Arc<AtomicBool>,
    task: JoinHandle<()>,
}

impl Load {
    async fn start(proxy: &Database) -> Self {
        let client = proxy.connect().await;
        rows(&client, "CREATE TABLE ledger (id int PRIMARY KEY)").await;
        let (acknowledged, stops): (Arc<AtomicU64>, Arc<AtomicBool>) = Default::default();
        let (count, stopped) = (acknowledged.clone(), stops.clone());
        let task = tokio::spawn(async move {
            while !stopped.load(Relaxed) {
                let id = count.load(Relaxed) + 1;
                rows(&client, &format!("INSERT INTO ledger VALUES ({id})")).await;
                count.store(id, Relaxed);
                // It leaves the cores to the changes.
                tokio::time::sleep(Duration::from_millis(40)).await;
            }
        });
        Self { acknowledged, stops, task }
    }

    async fn goes_on(&self) {
        let before = self.acknowledged.load(Relaxed);
        wait_until("more commits are acknowledged", async || {
            assert!(!self.task.is_finished(), "the client got an error");
            self.acknowledged.load(Relaxed) > before + 2
        })
        .await;
    }

    /// What `SELECT count(*), min(id), max(id)` must give.
    async fn stop(self) -> String {
        self.stops.store(true, Relaxed);
        self.task.await.unwrap();
        format!("{0}|1|{0}", self.acknowledged.load(Relaxed))
    }
}

pub async fn draft(hosts: &Hosts, edit: impl FnOnce(String) -> String) -> String {
    let next = edit(hosts.run("app", &["cluster", "draft"]).await.success());
    fs::write(hosts.path("next.toml"), &next).unwrap();
    next
}

pub async fn draft_new_key(hosts: &Hosts, host: &str) -> String {
    let old_key = String::from(pgbft::read_key(&hosts.path(host).join("key")).unwrap().public());
    let line = hosts.run(host, &["cluster", "new-key"]).await.success();
    draft(hosts, |file| file.replace(&format!("public_key = \"{old_key}\"\n"), &line)).await
}

pub async fn consent(hosts: &Hosts, host: &str) -> String {
    let next = fs::read(hosts.path("next.toml")).unwrap();
    run(hosts.command(host, &["cluster", "consent", "-"]), &next).await.success()
}

pub async fn enact(hosts: &Hosts, [first, second, third]: [&str; 3]) {
    assert!(consent(hosts, first).await.contains("1 of the 3 consents"));
    assert!(consent(hosts, second).await.contains("2 of the 3 consents"));
    assert!(consent(hosts, third).await.contains("is in force"));
}

/// `file` with `entry` in place of the one that is called `name`.
pub fn with_entry(file: &str, name: &str, entry: &str) -> String {
    let named = |part: &&str| part.contains(&format!("name = \"{name}\""));
    file.replace(file.split("\n\n").find(named).unwrap(), entry)
}

#[tokio::test]
async fn members_change_under_load_and_only_with_a_quorums_consent() {
    let mut hosts = Hosts::found().await;
    hosts.start(&[&REPLICAS[..], &["app"]].concat()).await;
    let load = Load::start(&hosts.proxy("app")).await;
    adds_and_revokes_a_proxy(&mut hosts).await;
    load.goes_on().await;
    let first_file = replaces_a_replica(&mut hosts).await;
    load.goes_on().await;

    // The coordinator gets a new key, and keeps its data.
    draft_new_key(&hosts, "db0").await;
    enact(&hosts, ["db1", "db4", "db0"]).await;
    wait_until("the old key is gone", async || !hosts.path("db0/key.next").exists()).await;
    hosts.wait_until_ready(&["db0"]).await;
    load.goes_on().await;
    assert!(!hosts.log("db0").contains("repair"));

    // A replica moves while it is down.
    hosts.stop("db2").await;
    let entry = hosts.init("db2").await;
    let file = draft(&hosts, |file| with_entry(&file, "db2", &entry)).await;
    enact(&hosts, ["db0", "db1", "db4"]).await;
    hosts.install("db2", &file);
    hosts.start(&["db2"]).await;

    for host in ["db0", "db1", "db2", "db4"] {
        hosts.stop(host).await;
        load.goes_on().await;
        hosts.start(&[host]).await;
    }
    let (expected, sql) = (load.stop().await, "SELECT count(*), min(id), max(id) FROM ledger");
    assert!(hosts.run("db1", &["audit"]).await.success().contains("All 4 replicas agree"));
    assert_eq!(hosts.direct("db4").value(sql).await, expected);
    let (_, metrics) = http_get(&hosts.metrics_address("db1"), "/metrics").await;
    assert!(metrics.contains("pgbft_agent_cluster_revision 5\n"), "{metrics}");

    // The proxy's own file is still the first, of whose addresses and keys only one is left.
    hosts.stop("app").await;
    hosts.start(&["app"]).await;
    assert_eq!(hosts.proxy("app").value(sql).await, expected);

    // With the old key running in place of the new one, two of four are too few.
    let client = hosts.proxy("app").connect().await;
    hosts.stop("db4").await;
    hosts.stop("db0").await;
    fs::remove_dir_all(hosts.path("db3/agent")).unwrap();
    fs::remove_dir_all(hosts.path("db3/postgres")).unwrap();
    hosts.install("db3", &first_file);
    hosts.spawn("db3", &[]);
    wait_until("the old key is refused", async || hosts.log("db3").contains("peer refused")).await;
    let refused = try_rows(&client, "INSERT INTO ledger VALUES (0)").await.unwrap_err();
    assert_eq!(refused.code().code(), "57P03");
}

async fn adds_and_revokes_a_proxy(hosts: &mut Hosts) {
    let entry = hosts.init("shop").await;
    let file = draft(hosts, |file| file + "\n" + &entry).await;
    let error = hosts.run("app", &["cluster", "consent", "next.toml"]).await.failure();
    assert!(error.contains("only the replicas"), "{error}");
    assert!(consent(hosts, "db3").await.contains("\"shop\" with roles [\"*\"], not absent"));
    assert!(hosts.run("db1", &["status"]).await.success().contains("from replicas [3]"));
    hosts.run("db3", &["cluster", "withdraw"]).await.success();

    hosts.install("shop", &file);
    hosts.spawn("shop", &[]);
    wait_until("the proxy is refused", async || hosts.log("shop").contains("peer refused")).await;
    // What is put in force is not quite the draft that it began with.
    draft(hosts, |_| file.replace("= 1073741824", "= 100000")).await;
    enact(hosts, ["db0", "db1", "db2"]).await;
    assert!(consent(hosts, "db3").await.contains("already in force"));
    hosts.wait_until_ready(&["shop"]).await;
    let agreed = || fs::read_to_string(hosts.path("shop/spool/agreed.toml")).unwrap_or_default();
    wait_until("the proxy has the real file", async || agreed().contains("= 100000")).await;
    let large = "INSERT INTO ledger SELECT -generate_series(1, 20000)";
    fails(&hosts.proxy("app").connect().await, large, "54000").await;
    let client = hosts.proxy("shop").connect().await;
    rows(&client, "CREATE TABLE orders (id int); INSERT INTO orders VALUES (1)").await;

    rows(&client, "BEGIN; INSERT INTO orders VALUES (2)").await;
    draft(hosts, |file| with_entry(&file, "shop", "")).await;
    enact(hosts, ["db1", "db2", "db3"]).await;
    assert!(client.batch_execute("COMMIT").await.is_err());
    assert_eq!(hosts.wait_for_end("shop").await, Some(1));
    assert!(hosts.log("shop").contains("revokes this proxy"));
    assert_eq!(hosts.proxy("app").rows("TABLE orders").await, ["1"]);
    assert_is_refused(hosts, "shop", &file).await;
}

/// Returns the file that the old replica began with.
async fn replaces_a_replica(hosts: &mut Hosts) -> String {
    let first = fs::read_to_string(hosts.path("db3/cluster.toml")).unwrap();
    let entry = hosts.init("db4").await;
    let file = draft(hosts, |file| with_entry(&file, "db3", &entry)).await;
    enact(hosts, ["db0", "db1", "db2"]).await;
    hosts.install("db4", &file);
    hosts.start(&["db4"]).await;
    assert_eq!(hosts.wait_for_end("db3").await, Some(1));
    assert!(hosts.log("db3").contains("it was replaced"));
    assert_is_refused(hosts, "db3", &first).await;
    first
}

/// No replica takes a link from the key of `host`, which `file` lists.
async fn assert_is_refused(hosts: &Hosts, host: &str, file: &str) {
    let key = pgbft::read_key(&hosts.path(host).join("key")).unwrap();
    let endpoint = Endpoint::new(Cluster::parse(file).unwrap().into(), &key).unwrap();
    for replica in 0..3 {
        let refused =
            async || matches!(endpoint.connect(ReplicaId(replica)).await, Err(Error::Refused(_)));
        wait_until("the key is refused", refused).await;
    }
}

#[tokio::test]
async fn a_replica_that_missed_a_change_of_keys_or_lost_its_data_comes_back() {
    let mut hosts = Hosts::found().await;
    hosts.start(&[&REPLICAS[..], &["app"]].concat()).await;
    let app = hosts.proxy("app");
    app.rows("CREATE TABLE notes (id int); INSERT INTO notes VALUES (1)").await;
    hosts.stop("db3").await;
    app.rows("INSERT INTO notes VALUES (2)").await;
    let file = draft_new_key(&hosts, "db1").await;
    // An operator who installs the next file too early harms nothing.
    hosts.stop("db2").await;
    hosts.install("db2", &file);
    hosts.start(&["db2"]).await;
    enact(&hosts, ["db0", "db2", "db1"]).await;
    // Of the keys that it knows, only one replica's is left to tell it so.
    hosts.wait_until_ready(&["db1"]).await;
    app.rows("UPDATE notes SET id = id").await;
    hosts.stop("db2").await;
    hosts.install("db3", &file);
    hosts.start(&["db3"]).await;
    assert_eq!(hosts.direct("db3").value("SELECT sum(id) FROM notes").await, "3");
    hosts.start(&["db2"]).await;

    hosts.stop("db0").await;
    fs::write(hosts.path("db0/postgres/global/pg_control"), "damaged").unwrap();
    assert!(hosts.run("db0", &["agent"]).await.failure().contains("\"pgbft repair\""));
    let error = hosts.run("db0", &["repair", "--replica=1"]).await.failure();
    assert!(error.contains("own host"), "{error}");
    assert!(hosts.run("db0", &["repair"]).await.success().contains("as soon as you start it"));
    hosts.start(&["db0"]).await;
    let tamper = "SET session_replication_role = replica; UPDATE notes SET id = 9";
    hosts.direct("db0").rows(tamper).await;
    assert!(hosts.run("db0", &["repair"]).await.success().contains("rows removed 2, added 2"));
    assert!(hosts.run("app", &["audit"]).await.success().contains("All 4 replicas agree"));
}

/// Puts in force a file in which `host` has a new key.
async fn rotate_key(hosts: &mut Hosts, host: &str, [first, second]: [&str; 2]) {
    draft_new_key(hosts, host).await;
    assert!(consent(hosts, first).await.contains("1 of the 2 consents"));
    assert!(consent(hosts, second).await.contains("is in force"));
    let switched = async || !hosts.path(host).join("key.next").exists();
    wait_until("the old key is gone", switched).await;
    hosts.wait_until_ready(&[host]).await;
}

/// Puts in force a file with `db9` in place of `db1`, whose agent then ends.
async fn replace_second(hosts: &mut Hosts, [first, second]: [&str; 2]) {
    let entry = hosts.init("db9").await;
    let file = draft(hosts, |file| with_entry(&file, "db1", &entry)).await;
    consent(hosts, first).await;
    assert!(consent(hosts, second).await.contains("is in force"));
    hosts.install("db9", &file);
    assert_eq!(hosts.wait_for_end("db1").await, Some(1));
}

#[tokio::test]
async fn one_of_three_replicas_gets_a_new_key_and_is_replaced_under_load() {
    let mut hosts = Hosts::found_with(&REPLICAS[..3], &["--profile=omnipaxos"]).await;
    hosts.start(&["db0", "db1", "db2", "app"]).await;
    let load = Load::start(&hosts.proxy("app")).await;
    rotate_key(&mut hosts, "db0", ["db1", "db0"]).await;
    load.goes_on().await;
    replace_second(&mut hosts, ["db0", "db2"]).await;
    hosts.start(&["db9"]).await;
    load.goes_on().await;
    let (expected, sql) = (load.stop().await, "SELECT count(*), min(id), max(id) FROM ledger");
    assert!(hosts.run("app", &["audit"]).await.success().contains("All 3 replicas agree"));
    assert_eq!(hosts.direct("db9").value(sql).await, expected);
}

#[tokio::test]
async fn one_of_two_replicas_gets_a_new_key_and_is_replaced_with_all_the_history() {
    let mut hosts = Hosts::found_with(&REPLICAS[..2], &["--profile=detect"]).await;
    hosts.start(&["db0", "db1", "app"]).await;
    let app = hosts.proxy("app");
    app.rows("CREATE TABLE notes AS SELECT generate_series(1, 9000) AS id").await;
    let serves = async || {
        let write = async || match app.try_connect().await {
            Ok(client) => try_rows(&client, "UPDATE notes SET id = 0 WHERE id = 1").await.is_ok(),
            Err(_) => false,
        };
        wait_until("service resumes", write).await;
    };
    // With no trust in the other, a replica gets back the history that it lost.
    hosts.stop("db1").await;
    fs::write(hosts.path("db1/agent/checkpoint"), "damaged").unwrap();
    fs::remove_dir_all(hosts.path("db1/agent/batches")).unwrap();
    hosts.run("db1", &["repair"]).await.success();
    hosts.start(&["db1"]).await;
    let archived = hosts.run("app", &["archive", "early"]).await.success();
    assert_eq!(archived, "Archived positions 1 to 1.\n");

    rotate_key(&mut hosts, "db0", ["db1", "db0"]).await;
    // The last commit has a vote by the old key, which no longer vouches for it.
    hosts.direct("db1").rows("SET session_replication_role = replica; DELETE FROM notes").await;
    assert!(hosts.run("db1", &["repair"]).await.success().contains("added 9000"));
    serves().await;

    replace_second(&mut hosts, ["db0", "db1"]).await;
    hosts.run("db9", &["repair", "--trust-peer"]).await.success();
    hosts.start(&["db9"]).await;
    serves().await;
    assert!(hosts.run("app", &["audit"]).await.success().contains("replicas agree"));
    let archived = hosts.run("app", &["archive", "archive"]).await.success();
    assert!(archived.starts_with("Archived positions 1 to"), "{archived}");
    hosts.stop("db0").await;
    hosts.run("db9", &["verify", "early"]).await.success();
    hosts.start(&["db0"]).await;
    let changes = hosts.run("app", &["history", "notes", "id=1"]).await.success();
    assert!(changes.contains("insert  (1)") && changes.contains("delete  (1)"), "{changes}");
}
