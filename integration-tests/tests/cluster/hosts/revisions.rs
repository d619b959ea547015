//! What was signed under any revision of the cluster file, checked on any host.

use std::fs;

use pgbft_integration_tests::{
    Output,
    hosts::{Hosts, REPLICAS},
    rows, value, wait_until,
};
use pgbft_protocol::{
    Attestation, Cluster, Digest, Evidence, LogEntry, Position, Receipt, ReplicaId, Revision,
    SecretKey, encode,
    printed::{self, RECEIPT_LABEL},
};

use super::{
    changes::{draft, draft_new_key, enact, with_entry},
    mistakes::assert_says,
};

const SIGNED: [&str; 6] = ["verify", "receipt-0", "receipt-1", "receipt-3", "evidence", "archive"];

fn key(hosts: &Hosts, host: &str) -> SecretKey {
    pgbft::read_key(&hosts.path(host).join("key")).unwrap()
}

/// Commits, adds that to the archive, and keeps its receipt under `name`.
async fn commit(hosts: &Hosts, name: &str) -> Receipt {
    let client = hosts.proxy("app").connect().await;
    rows(&client, "INSERT INTO notes VALUES (1)").await;
    let receipt = value(&client, "SHOW pgbft.receipt").await;
    fs::write(hosts.path(name), &receipt).unwrap();
    hosts.run("app", &["archive", "archive"]).await.success();
    printed::parse(RECEIPT_LABEL, receipt.as_bytes()).unwrap()
}

/// Verifies `receipt` as it would be if `signers` had signed it.
async fn verify_as(
    hosts: &Hosts,
    host: &str,
    mut receipt: Receipt,
    signers: [(u16, &SecretKey); 2],
) -> Output {
    let commitment = &mut receipt.commitment;
    let sign = |(id, key): (u16, &SecretKey)| {
        (ReplicaId(id), key.sign(commitment.cluster, commitment.value).signature)
    };
    commitment.signatures = signers.map(sign).into();
    fs::write(hosts.path("made"), printed::print(RECEIPT_LABEL, &receipt)).unwrap();
    hosts.run(host, &["verify", "made"]).await
}

async fn replace(hosts: &mut Hosts, [old, new]: [&str; 2], consenting: [&str; 3]) {
    let entry = hosts.init(new).await;
    let file = draft(hosts, |file| with_entry(&file, old, &entry)).await;
    enact(hosts, consenting).await;
    hosts.install(new, &file);
    hosts.start(&[new]).await;
    hosts.wait_for_end(old).await;
}

async fn consent_refuses_what_would_not_start(hosts: &Hosts) {
    let good = draft(hosts, |file| file.replace("= 21600", "= 600")).await;
    let line = |start: &str| good.lines().rfind(|line| line.starts_with(start)).unwrap();
    let same_port = "address = \"db3.example.org:7000\"\nlog_address = \"log.example.org:7000\"";
    let addresses = format!("{}\n{}", line("address"), line("log_address"));
    for (old, new, cause) in [
        ("# auto_repair", "auto_repiar", "\"auto_repiar\" is no setting"),
        ("# auto_repair = true", "auto_repair = \"yes\"", "must be true or false"),
        ("# log_kept = 128", "log_kept = 0", "0 is not in 1.."),
        ("# max_connections = 1000", "max_connections = 70000", "--max-connections"),
        ("# log_format = \"json\"", "log_format = \"xml\"", "--log-format"),
        ("[settings]", "[[settings]]", "[[settings]]"),
        (line("address"), "address = \"0.0.0.0:7000\"", "nobody can dial replica 3"),
        (line("log_address"), "log_address = \"127.0.0.1:0\"", "nobody can dial replica 3"),
        (&addresses, same_port, "listen twice on port 7000"),
        (line("public_key"), &format!("public_key = \"02{}\"", "0".repeat(62)), "copy it again"),
    ] {
        fs::write(hosts.path("next.toml"), good.replace(old, new)).unwrap();
        let error = hosts.run("db0", &["cluster", "consent", "next.toml"]).await.failure();
        assert_says(&error, &["next.toml", cause]);
    }
    assert!(!hosts.run("db1", &["status"]).await.success().contains("consents"));
}

#[tokio::test]
async fn what_was_signed_under_any_revision_is_valid_on_every_host_and_no_forgery_is() {
    let mut hosts = Hosts::found().await;
    let first = fs::read_to_string(hosts.path("db0/cluster.toml")).unwrap();
    hosts.install("db2", &first.replace("# log_format", "log_format").replace('\n', "\r"));
    hosts.start(&[&REPLICAS[..], &["app"]].concat()).await;
    assert!(hosts.log("db2").starts_with('{'));
    consent_refuses_what_would_not_start(&hosts).await;

    let (founding, old) = (Cluster::parse(&first).unwrap(), REPLICAS.map(|it| key(&hosts, it)));
    hosts.proxy("app").rows("CREATE TABLE notes (id int)").await;
    let early = commit(&hosts, "receipt-0").await;
    let attest = |(replica, key): (u16, &SecretKey)| {
        let (inventory, method) = (Digest([(replica / 3) as u8; 32]), Digest::default());
        key.sign(
            founding.id,
            Attestation { replica: ReplicaId(replica), height: 1, inventory, method },
        )
    };
    let evidence = LogEntry::Evidence(Evidence((0..).zip(&old).map(attest).collect()));
    fs::write(hosts.path("evidence"), evidence.encode()).unwrap();

    replace(&mut hosts, ["db3", "db4"], ["db0", "db1", "db2"]).await;
    let fresh = commit(&hosts, "receipt-1").await;
    let new = key(&hosts, "db4");
    for host in ["db0", "db4", "app"] {
        verify_as(&hosts, host, fresh.clone(), [(2, &old[2]), (3, &new)]).await.success();
    }
    // Someone who has only the first file cannot check that, and says why.
    fs::create_dir(hosts.path("reader")).unwrap();
    hosts.install("reader", &first);
    let outside = async |hosts: &Hosts, arguments: &[&str]| {
        let mut command = hosts.command("app", arguments);
        command.env("PGBFT_DIR", hosts.path("reader"));
        pgbft_integration_tests::run(command, b"").await
    };
    let error = outside(&hosts, &["verify", "made"]).await.failure();
    assert_says(&error, &["replica 3 signed it with an unknown key", "revision 0", "--earlier"]);
    assert!(!error.contains("changed") && !error.contains("forge"), "{error}");

    // A proxy is down for one revision, and a replica joins after all of them.
    draft_new_key(&hosts, "db0").await;
    hosts.stop("app").await;
    enact(&hosts, ["db1", "db2", "db0"]).await;
    wait_until("the old key is gone", async || !hosts.path("db0/key.next").exists()).await;
    hosts.wait_until_ready(&["db0"]).await;
    let rotated = key(&hosts, "db0");
    verify_as(&hosts, "app", fresh.clone(), [(0, &rotated), (3, &new)]).await.success();
    hosts.start(&["app"]).await;
    replace(&mut hosts, ["db1", "db5"], ["db0", "db2", "db4"]).await;
    let last = commit(&hosts, "receipt-3").await;

    let stranger = SecretKey::generate();
    let error = verify_as(&hosts, "app", last.clone(), [(2, &old[2]), (3, &stranger)]).await;
    assert_says(&error.failure(), &["it is forged", "any key that the cluster has had"]);
    let kept = async || (0..4).all(|it| hosts.path(&format!("app/spool/revisions/{it}")).exists());
    wait_until("the proxy has every revision", kept).await;
    one_replica_cannot_invent_a_revision(&hosts, &early).await;
    draft(&hosts, |file| file.replace("roles = [\"*\"]", "roles = [\"web\"]")).await;
    enact(&hosts, ["db0", "db2", "db4"]).await;
    let kept = async || hosts.path("app/spool/revisions/4").exists();
    wait_until("a proxy with few rights has the revision too", kept).await;

    for host in ["app", "db0", "db2", "db4", "db5"] {
        hosts.stop(host).await;
    }
    for host in ["app", "db0", "db2", "db4", "db5"] {
        let said = hosts.run(host, &SIGNED).await.success();
        assert_says(&said, &["replicas [3] signed for other data", "whole from position 1 to"]);
        let retired = [(1, &old[1]), (3, &old[3])];
        let said = verify_as(&hosts, host, early.clone(), retired).await.success();
        assert_says(&said, &["under revision 0", "has since been replaced"]);
        let error = verify_as(&hosts, host, last.clone(), retired).await.failure();
        assert_says(&error, &["it is forged", "a key that was replaced"]);
    }
    outside(&hosts, &[&SIGNED[..], &["--earlier=db5/agent/revisions"]].concat()).await.success();
}

async fn one_replica_cannot_invent_a_revision(hosts: &Hosts, receipt: &Receipt) {
    let file = fs::read_to_string(hosts.path("db4/cluster.toml")).unwrap();
    let (mut invented, keys) =
        (Cluster::parse(&file).unwrap(), [(); 2].map(|()| SecretKey::generate()));
    invented.replicas[0].public_key = keys[0].public();
    invented.replicas[1].public_key = keys[1].public();
    let revision = Revision { cluster: invented.into(), since: Some(Position(1)) };
    let body = encode(&(1_u8, revision));
    let paths = ["db0", "db2", "db4", "db5"].map(|it| hosts.path(it).join("agent/revisions/1"));
    let genuine = fs::read(&paths[0]).unwrap();
    paths.iter().for_each(|path| fs::remove_file(path).unwrap());
    fs::write(&paths[0], [&body, &blake3::hash(&body).as_bytes()[..]].concat()).unwrap();
    let refused = verify_as(hosts, "db5", receipt.clone(), [(0, &keys[0]), (1, &keys[1])]).await;
    assert_says(&refused.failure(), &["does not match", "revisions 0, 2 to 3"]);
    paths.iter().for_each(|path| fs::write(path, &genuine).unwrap());
}
