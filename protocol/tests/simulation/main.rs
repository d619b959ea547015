//! A seeded simulation of a cluster under delay, loss, partitions, restarts and f adversaries.
//!
//! Records, batches, votes, certificates, the history, the roster, evidence and the proxy's rule for
//! outcomes are the real code, with real signatures. The database is a row of balances, the log is
//! one list that each replica reads at its own pace, and the tasks around them are models.
//! `PGBFT_SEED=7` runs one seed, and `PGBFT_SEEDS=5000` that many.
#![cfg(test)]

mod bank;
mod checker;
mod client;
mod liar;
mod replica;
mod world;

use world::World;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect(name))
}

fn simulate(replicas: u8, seeds: u64) {
    let all = 0..variable("PGBFT_SEEDS").unwrap_or(seeds);
    let (mut commits, mut fences) = (0, 0);
    let seeds = variable("PGBFT_SEED").map_or(all, |seed| seed..seed + 1);
    for seed in seeds.clone() {
        let world = World::run(replicas, seed);
        let verdict = checker::check(&world);
        let summary = verdict
            .unwrap_or_else(|broken| panic!("PGBFT_SEED={seed}, {replicas} replicas: {broken}"));
        (commits, fences) = (commits + summary.commits, fences + summary.fences);
    }
    println!("{replicas} replicas, seeds {seeds:?}: {commits} commits, {fences} fences");
    assert!(commits > 0 && (fences > 0 || seeds.count() < 50), "the adversaries were idle");
}

#[test]
fn the_guarantees_hold_with_one_faulty_replica() {
    simulate(4, 240);
}

#[test]
fn the_guarantees_hold_with_two() {
    simulate(7, 60);
}

#[test]
fn a_seed_replays_exactly() {
    let log = |seed| World::run(4, seed).net.log;
    assert!(log(1) == log(1) && log(1) != log(2));
}
