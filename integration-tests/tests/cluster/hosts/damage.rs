//! A file of an agent's that is empty, cut short or garbled is either mended at the next start, or
//! named with a remedy that works.

use std::{fs, path::Path};

use pgbft_integration_tests::{
    hosts::{Hosts, REPLICAS},
    wait_until,
};

use super::{
    changes::{consent, draft_new_key},
    mistakes::assert_says,
};

type Harm = fn(&[u8]) -> Vec<u8>;

const EMPTY: Harm = |_| Vec::new();
const CUT: Harm = |bytes| bytes[..bytes.len().min(60) / 2].into();
const GARBLED: Harm = |bytes| bytes.iter().map(|byte| !byte).collect();

fn harm(path: &Path, harm: Harm) {
    fs::write(path, harm(&fs::read(path).unwrap_or(vec![7; 99]))).unwrap();
}

async fn repair(hosts: &mut Hosts, host: &str) {
    hosts.run(host, &["repair"]).await.success();
    hosts.start(&[host]).await;
}

/// It has three replicas, so with one stopped, each of the others must have all the history.
#[tokio::test]
async fn each_damaged_file_is_mended_at_the_start_or_by_the_repair_that_it_asks_for() {
    let mut hosts = Hosts::found_with(&REPLICAS[..3], &["--profile=omnipaxos"]).await;
    hosts.start(&["db0", "db1", "db2", "app"]).await;
    hosts.proxy("app").rows("CREATE TABLE notes AS SELECT generate_series(1, 9000) AS id").await;
    // From here on, its own cluster file does not list its key.
    draft_new_key(&hosts, "db2").await;
    consent(&hosts, "db0").await;
    consent(&hosts, "db2").await;
    wait_until("the old key is gone", async || !hosts.path("db2/key.next").exists()).await;
    hosts.wait_until_ready(&["db2"]).await;
    hosts.proxy("app").rows("DELETE FROM notes WHERE id = 1").await;
    let agent = hosts.path("db2/agent");

    for (name, mended) in [("profile", EMPTY), ("checkpoint", CUT), ("log-1/paxos", GARBLED)] {
        hosts.stop("db2").await;
        let (path, good) = (agent.join(name), fs::read(agent.join(name)).unwrap());
        for way in [EMPTY, CUT, GARBLED] {
            fs::write(&path, way(&good)).unwrap();
            let error = hosts.run("db2", &["agent"]).await.failure();
            assert_says(&error, &[name, "is damaged", "\"pgbft repair\""]);
        }
        fs::write(&path, mended(&good)).unwrap();
        harm(&agent.join("aliases"), mended);
        repair(&mut hosts, "db2").await;
        assert!(!hosts.log("db2").contains("made anew"));
    }

    let blob = agent.join("blobs").read_dir().unwrap().next().unwrap().unwrap().path();
    let mendable = [blob, agent.join("revisions/0"), agent.join("revisions/1")];
    let good = mendable.clone().map(|path| fs::read(path).unwrap());
    for way in [EMPTY, CUT, GARBLED] {
        hosts.stop("db2").await;
        mendable.iter().for_each(|path| harm(path, way));
        for name in ["batches/000000000000", "founding", "lock", "repair.progress"] {
            harm(&agent.join(name), way);
        }
        hosts.start(&["db2"]).await;
        let is_whole = async || mendable.clone().map(|path| fs::read(path).unwrap()) == good;
        wait_until("the files are whole again", is_whole).await;
    }
    assert_says(&hosts.run("app", &["audit"]).await.success(), &["All 3 replicas agree"]);
    hosts.stop("db0").await;
    let said = hosts.run("app", &["history", "notes", "id=1"]).await.success();
    assert_says(&said, &["insert  (1)", "delete  (1)"]);
}
