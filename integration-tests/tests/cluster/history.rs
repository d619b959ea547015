//! Random list-append transactions through two proxies, judged by a checker in the manner of Elle.
//!
//! `scripts/check-isolation` runs it for longer, and with every fault at every level.

pub mod check;
pub mod workload;

use pgbft_integration_tests::{Proxy, Shape};

use self::{
    check::{Anomaly, Level, check},
    workload::{Fault, Workload},
};

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect(name))
}

#[tokio::test]
async fn no_history_has_a_cycle_that_its_level_forbids() {
    use {Fault::*, Level::*};
    let long = variable("PGBFT_TEST_TRANSACTIONS");
    let (mut seed, transactions) = (variable("PGBFT_TEST_SEED").unwrap_or(1), long.unwrap_or(120));
    let every = [ReadCommitted, RepeatableRead, Serializable];
    let runs: Vec<_> = match long {
        Some(_) => {
            [Healthy, Tampered, Killed].iter().flat_map(|f| every.map(|l| (l, *f))).collect()
        }
        None => vec![
            (Serializable, Healthy),
            (ReadCommitted, Healthy),
            (RepeatableRead, Tampered),
            (Serializable, Tampered),
            (Serializable, Killed),
        ],
    };
    let mut cluster = Shape::chosen().start().await;
    let second = Proxy::start(&cluster, &[]).await;
    let mut run = async |level, fault| {
        if cluster.live().len() < cluster.size() {
            cluster.restart().await;
        }
        seed += 1;
        let workload = Workload { level, fault, seed, transactions };
        let history = workload.run(&mut cluster, &second.database).await;
        println!("{workload:?}: {}", history.summary());
        assert_eq!(check(&history, level), Ok(()), "{workload:?}");
        history
    };

    // This shows that the checker can see what it looks for.
    let mut skewed = false;
    for _ in 0..20 {
        skewed = skewed
            || matches!(
                check(&run(RepeatableRead, Healthy).await, Serializable),
                Err(Anomaly::Cycle(_))
            );
    }
    assert!(skewed, "REPEATABLE READ never showed write skew");
    // Two replicas mask nothing, and `profiles` tests what they do instead.
    let masks = Shape::chosen() != Shape::Detect;
    for (level, fault) in runs.into_iter().map(|(l, f)| (l, if masks { f } else { Healthy })) {
        run(level, fault).await;
    }
}
