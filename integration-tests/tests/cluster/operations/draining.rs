use nix::sys::signal::Signal;
use pgbft_integration_tests::{Cluster, Dialogue, Proxy, Wire};
use tokio::net::TcpStream;

use super::{assert_ended, say};

/// Longer than a test would wait.
const LONG_DRAIN: [(&str, &str); 1] = [("PGBFT_DRAIN_SECONDS", "3600")];

pub async fn transactions_finish(cluster: &Cluster) {
    let mut proxy = Proxy::start_with(cluster, &[], &LONG_DRAIN).await;
    let (database, holder) = (&proxy.database, &mut Wire::log_in(&cluster.proxy()).await);
    let mut unknown = Wire::dial(database).await;
    let (mut idle, mut block, mut waiter) =
        tokio::join!(Wire::log_in(database), Wire::log_in(database), Wire::log_in(database));
    say(&mut block, "BEGIN; INSERT INTO notes VALUES (100)").await;
    say(holder, "BEGIN; INSERT INTO notes VALUES (101)").await;
    waiter.play(&Dialogue::default().send_query("INSERT INTO notes VALUES (101)")).await;
    proxy.wait_for_metric("pgbft_writers", 2).await;

    proxy.signal(Signal::SIGTERM);
    assert_ended(&mut idle, "57P01").await;
    assert_ended(&mut unknown, "57P03").await;
    assert_eq!(proxy.page("GET /readyz").await, (503, "draining\n".into()));
    assert_eq!(proxy.page("GET /healthz").await.0, 200);
    assert!(TcpStream::connect(("127.0.0.1", database.port())).await.is_err());

    say(&mut block, "INSERT INTO notes VALUES (102); COMMIT").await;
    assert_ended(&mut block, "57P01").await;
    say(holder, "ROLLBACK").await;
    assert_eq!(waiter.until(b"Z").await, ["C INSERT 0 1\\x00", "Z I"]);
    assert_ended(&mut waiter, "57P01").await;
    assert_eq!(proxy.exit_code().await, Some(0));
    let sql = "SELECT count(*) FROM notes WHERE id BETWEEN 100 AND 102";
    assert_eq!(cluster.proxy().value(sql).await, "3");
}

pub async fn a_drain_is_bounded(cluster: &Cluster) {
    for signals in [&[Signal::SIGTERM][..], &[Signal::SIGTERM; 2], &[Signal::SIGINT]] {
        let times_out = signals == [Signal::SIGTERM];
        // The flag outranks the variable.
        let options = Vec::from_iter(times_out.then(|| "--drain-seconds=1".to_owned()));
        let mut proxy = Proxy::start_with(cluster, &options, &LONG_DRAIN).await;
        let (mut idle, mut block) =
            tokio::join!(Wire::log_in(&proxy.database), Wire::log_in(&proxy.database));
        say(&mut block, "BEGIN; INSERT INTO notes VALUES (110)").await;
        for (index, signal) in signals.iter().enumerate() {
            if index > 0 {
                assert_ended(&mut idle, "57P01").await;
            }
            proxy.signal(*signal);
        }
        if times_out {
            assert_ended(&mut block, "57P01").await;
        }
        assert_eq!(proxy.exit_code().await, Some(0), "{signals:?}");
    }
    cluster.proxy().rows("INSERT INTO notes VALUES (110)").await;
}

pub async fn dev_drains_too(cluster: &mut Cluster) {
    let database = cluster.proxy();
    let (mut idle, mut block) = tokio::join!(Wire::log_in(&database), Wire::log_in(&database));
    say(&mut block, "BEGIN; INSERT INTO notes VALUES (120)").await;
    let finish = async move {
        assert_ended(&mut idle, "57P01").await;
        say(&mut block, "COMMIT").await;
    };
    tokio::join!(cluster.stop_by(Signal::SIGTERM), finish);
}
