//! What `start` refuses, and what it repairs.

use std::{fs, net::TcpListener, path::Path};

use pgbft_ordering::{Config, simplex};

use crate::cluster::{Cluster, secret_key};

fn assert_refused(config: Config, cause: &str) {
    let message = simplex::start(config).err().expect("it started").to_string();
    assert!(message.contains(cause) && !message.contains('\n'), "{message}");
}

/// Checks that `start` names the cause while `path` is edited, and then puts the file back.
fn assert_edit_refused(config: Config, path: &Path, edit: impl Fn(&mut Vec<u8>), cause: &str) {
    let original = fs::read(path).unwrap();
    let mut edited = original.clone();
    edit(&mut edited);
    fs::write(path, edited).unwrap();
    assert_refused(config, cause);
    fs::write(path, original).unwrap();
}

async fn used_cluster() -> Cluster {
    let mut cluster = Cluster::started(4);
    for n in 0..5 {
        cluster.order(0, n.to_string()).await;
    }
    cluster.stop_all();
    cluster
}

#[tokio::test]
async fn a_taken_port_or_directory_and_a_wrong_key_are_refused() {
    let mut cluster = Cluster::stopped(4);
    let taken = TcpListener::bind(cluster.members[0].address).unwrap();
    assert_refused(cluster.config(0), "cannot listen on");
    drop(taken);
    assert_refused(Config { secret_key: secret_key(1), ..cluster.config(0) }, "secret key");
    assert_refused(Config { members: Vec::new(), ..cluster.config(0) }, "members");
    cluster.start(0);
    assert_refused(Config { directory: cluster.directory(0), ..cluster.config(1) }, "is using it");
}

#[tokio::test]
async fn a_foreign_newer_or_damaged_directory_is_refused() {
    let mut cluster = used_cluster().await;
    let directory = cluster.directory(0);
    let (journal, chain) = (directory.join("journal"), directory.join("chain"));
    assert_refused(Config { cluster_id: [8; 32], ..cluster.config(0) }, "another cluster");
    assert_refused(Config { directory: directory.clone(), ..cluster.config(1) }, "another replica");
    let newer = |file: &mut Vec<u8>| {
        file[8] = 2;
        let checksum = crc32fast::hash(&file[..76]);
        file[76..80].copy_from_slice(&checksum.to_le_bytes());
    };
    assert_edit_refused(cluster.config(0), &journal, newer, "newer pgbft");
    assert_edit_refused(cluster.config(0), &journal, Vec::clear, "damaged");
    // In the first frame's salt and body, and in a frame that has whole frames after it.
    for offset in [512, 512 + 18, 1024 + 18] {
        assert_edit_refused(cluster.config(0), &journal, |file| file[offset] ^= 1, "damaged");
    }
    for path in [&journal, &chain] {
        fs::rename(path, directory.join("aside")).unwrap();
        assert_refused(cluster.config(0), "is missing");
        fs::rename(directory.join("aside"), path).unwrap();
    }
    // A start syncs the chain, so from here on none of it may be missing.
    cluster.start(0);
    cluster.stop(0);
    assert_edit_refused(cluster.config(0), &chain, |file| file.truncate(100), "cut short");
    assert_edit_refused(cluster.config(0), &chain, |f| *f.last_mut().unwrap() ^= 1, "checksum");
    assert_edit_refused(cluster.config(0), &directory.join("index"), |f| f.fill(0xfe), "damaged");
}

#[tokio::test]
async fn torn_tails_are_dropped_and_fetched_again() {
    let mut cluster = used_cluster().await;
    let edit = |name: &str, edit: &dyn Fn(&mut Vec<u8>)| {
        let path = cluster.directory(0).join(name);
        let mut content = fs::read(&path).unwrap();
        edit(&mut content);
        fs::write(&path, content).unwrap();
    };
    edit("journal", &|file| {
        let end = file.iter().rposition(|&byte| byte != 0).unwrap();
        file[end] = 0;
    });
    edit("chain", &|file| file.truncate(file.len() / 2));
    edit("index", &|file| file.truncate(3));
    cluster.delivered[0].clear();
    (0..4).for_each(|id| cluster.start(id));
    cluster.order(0, "after").await;
    assert_eq!(cluster.entries(0), ["0", "1", "2", "3", "4", "after"]);
}
