use std::cell::Cell;

use pgbft_integration_tests::{Database, compose::Compose, wait_until};

const REPLICAS: [&str; 4] = ["db0", "db1", "db2", "db3"];
/// With what a shell, psql, SQL and a password file each treat specially.
const PASSWORD: &str = r#"it's a:\ "$secret""#;

#[tokio::test]
async fn pgbench_loses_nothing_to_a_partition_or_to_restarts() {
    let compose = Compose::up(PASSWORD).await;
    compose.wait_until_healthy("proxy").await;
    assert_eq!(compose.exec("db0", &["id", "-un"]).await.success(), "pgbft\n");
    assert_eq!(compose.exec("proxy", &["psql", "-Atc", "SELECT 1"]).await.success(), "1\n");
    let url = format!("postgresql://postgres@{}/postgres", compose.address().await);
    let mut proxy = Database::at(&url);
    assert!(proxy.try_connect().await.is_err());
    proxy.config.password(PASSWORD);
    proxy.pgbench(&["-i"]).await.success();

    let (committed, is_done) = (Cell::new(0), Cell::new(false));
    let load = async {
        while !is_done.get() {
            let run = proxy.pgbench(&["-n", "-c4", "-t5", "--rate=20", "--max-tries=10"]).await;
            let report = run.success();
            assert!(report.contains("actually processed: 20/20\n"), "{report}");
            committed.set(committed.get() + 20);
        }
    };
    let goes_on = async || {
        let before = committed.get();
        wait_until("a whole run commits", async || committed.get() >= before + 40).await;
    };
    let faults = async {
        goes_on().await;
        let cut = REPLICAS[status(&compose).await["coordinator"].as_u64().unwrap() as usize];
        let (network, container) = (compose.network(), compose.container(cut).await);
        compose.docker(&["network", "disconnect", &network, &container]).await.success();
        goes_on().await;
        wait_for_healthy(&compose, 3).await;
        compose
            .docker(&["network", "connect", "--alias", cut, &network, &container])
            .await
            .success();
        wait_for_healthy(&compose, 4).await;
        for replica in REPLICAS {
            let container = compose.container(replica).await;
            compose.docker(&["stop", "--time=45", &container]).await.success();
            let code =
                compose.docker(&["inspect", "--format={{.State.ExitCode}}", &container]).await;
            assert_eq!(code.success(), "0\n");
            compose.docker(&["start", &container]).await.success();
            compose.wait_until_healthy(replica).await;
        }
        goes_on().await;
        is_done.set(true);
    };
    tokio::join!(load, faults);

    let books = "SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts),
        sum(delta) = (SELECT sum(bbalance) FROM pgbench_branches) FROM pgbench_history";
    assert_eq!(proxy.value(books).await, format!("{}|t|t", committed.get()));
    assert!(
        compose.exec("db1", &["pgbft", "audit"]).await.success().contains("All 4 replicas agree")
    );
    wait_for_healthy(&compose, 4).await;
}

async fn status(compose: &Compose) -> serde_json::Value {
    let json = compose.exec("proxy", &["pgbft", "status", "--json"]).await.success();
    serde_json::from_str(&json).unwrap()
}

async fn wait_for_healthy(compose: &Compose, count: usize) {
    wait_until(&format!("{count} replicas are healthy"), async || {
        let status = status(compose).await;
        let replicas = status["replicas"].as_array().unwrap();
        replicas.iter().filter(|replica| replica["state"] == "healthy").count() == count
    })
    .await;
}
