//! A cluster file, which another organisation may have written.
#![no_main]

use pgbft_protocol::Cluster;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match Cluster::parse(text) {
        Ok(cluster) => assert_eq!(Cluster::parse(&cluster.to_toml().unwrap()).unwrap(), cluster),
        Err(error) => drop(error.line_in(text)),
    }
});
