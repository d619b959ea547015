//! An engine that stops by itself says why.

use std::fs;

use pgbft_ordering::{omnipaxos, simplex};

use crate::cluster::Cluster;

#[tokio::test]
async fn a_panic_in_the_library_is_the_failure_of_either_engine() {
    let cluster = Cluster::stopped(3);
    for (id, start) in [simplex::start_named, omnipaxos::start_named].into_iter().enumerate() {
        // Commonware panics if it cannot make this a directory.
        fs::create_dir(cluster.directory(id)).unwrap();
        fs::write(cluster.directory(id).join("runtime"), "").unwrap();
        let mut running = start(cluster.config(id), &[]).unwrap();
        assert_eq!(running.deliveries.recv().await, None);
        let failure = running.log.failure().unwrap_or_default();
        assert!(failure.contains("panicked: failed to acquire storage directory"), "{failure}");
    }
}
