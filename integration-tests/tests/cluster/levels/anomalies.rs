//! The anomalies that Martin Kleppmann's Hermitage suite looks for, and the read-only anomaly.

use futures::{StreamExt, stream::FuturesUnordered};
use pgbft_integration_tests::{Cluster, Database, rows, try_rows, value, wait_until};

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

/// Each line is a step of session a, b or c. At first x is 1 and y is 2. An anomaly has happened if
/// no step fails, and each gives the rows after its arrow.
const ANOMALIES: [(&str, &str); 13] = [
    (
        "G0",
        "a x=10; b x=20; a y=10; a COMMIT; b y=20; b COMMIT; c SELECT count(DISTINCT n) FROM t -> 2",
    ),
    ("G1a", "a x=10; b x -> 10; a ROLLBACK; b COMMIT"),
    ("G1b", "a x=10; b x -> 10; a x=11; a COMMIT; b COMMIT"),
    ("G1c", "a x=10; b y=20; a y -> 20; b x -> 10; a COMMIT; b COMMIT"),
    ("OTV", "a x=10; a y=10; b x=20; a COMMIT; c x -> 10; b y=20; c y -> 2; b COMMIT; c COMMIT"),
    (
        "PMP",
        "a SELECT count(*) FROM t WHERE n > 5 -> 0; b INSERT INTO t VALUES ('z', 9); b COMMIT;
         a SELECT count(*) FROM t WHERE n > 6 -> 1; a COMMIT",
    ),
    (
        "PMP, writing",
        "a UPDATE t SET n = n + 1; b DELETE FROM t WHERE n = 2; a COMMIT;
         b SELECT count(*) FROM t WHERE n = 2 -> 1; b COMMIT",
    ),
    ("P4", "a x -> 1; b x -> 1; a x=2; b x=2; a COMMIT; b COMMIT"),
    ("G-single", "a x -> 1; b x=10; b y=20; b COMMIT; a y -> 20; a COMMIT"),
    (
        "G-single, after a write",
        "a INSERT INTO t VALUES ('z', 9); a x -> 1; b x=10; b y=20; b COMMIT; a y -> 20; a COMMIT",
    ),
    ("G2-item", "a y -> 2; b x -> 1; a x=10; b y=20; a COMMIT; b COMMIT"),
    (
        "G2",
        "a SELECT count(*) FROM t WHERE n > 5 -> 0; b SELECT count(*) FROM t WHERE n > 5 -> 0;
         a INSERT INTO t VALUES ('v', 8); b INSERT INTO t VALUES ('w', 9); a COMMIT; b COMMIT",
    ),
    ("Read-only", "a y -> 2; b y=20; b COMMIT; c x -> 1; c y -> 20; c COMMIT; a x=10; a COMMIT"),
];

/// Session b goes through `second`, and the others through the cluster's own proxy.
pub async fn are_as_the_manual_says(cluster: &Cluster, second: &Database, plain: &Database) {
    let (first, coordinator) = (cluster.proxy(), cluster.direct(cluster.coordinator().await));
    let sides = [([plain; 3], plain), ([&first, second, &first], &coordinator)];
    for (sessions, _) in sides {
        sessions[0].rows("CREATE TABLE t (name text PRIMARY KEY, n int)").await;
    }
    let manual = include_str!("../../../../docs/guarantees.md");
    for (name, steps) in ANOMALIES {
        let mut cells = String::new();
        for level in LEVELS {
            let plain = happens(sides[0].0, sides[0].1, level, steps).await;
            let ours = happens(sides[1].0, sides[1].1, level, steps).await;
            assert!(plain || !ours, "{name} happens at {level}, but not on PostgreSQL");
            let word = |happens| if happens { "yes" } else { "no" };
            cells += &format!(" {}, {} |", word(plain), word(ours));
        }
        let documented =
            |line: &str| line.starts_with(&format!("| {name} |")) && line.ends_with(&cells);
        assert!(manual.lines().any(documented), "docs/guarantees.md lacks {name}: {cells}");
    }
}

fn sql(step: &str) -> String {
    match step.split_at(1) {
        (name @ ("x" | "y"), "") => format!("SELECT n FROM t WHERE name = '{name}'"),
        (name @ ("x" | "y"), value) => format!("UPDATE t SET n {value} WHERE name = '{name}'"),
        _ => step.into(),
    }
}

/// `locks` is the server on which sessions wait for one another.
async fn happens(sessions: [&Database; 3], locks: &Database, level: &str, steps: &str) -> bool {
    let (watcher, mut clients) = (locks.connect().await, Vec::new());
    for session in sessions {
        clients.push(session.connect().await);
    }
    rows(&clients[0], "DELETE FROM t; INSERT INTO t VALUES ('x', 1), ('y', 2)").await;
    for client in &clients {
        rows(client, &format!("BEGIN ISOLATION LEVEL {level}")).await;
    }
    let take = async |step: &str| {
        let (session, step) = step.trim().split_once(' ').unwrap();
        let (step, expected) = step.split_once(" -> ").map_or((step, None), |(a, b)| (a, Some(b)));
        match try_rows(&clients["abc".find(session).unwrap()], &sql(step)).await {
            Ok(rows) => expected.is_none_or(|expected| rows == [expected]),
            Err(error) => {
                assert!(["40001", "25P02"].contains(&error.code().code()), "{step}: {error:?}");
                false
            }
        }
    };
    let (mut running, mut happened) = (FuturesUnordered::new(), true);
    let waiters = "SELECT count(*) FROM pg_locks WHERE NOT granted";
    for step in steps.split(';') {
        running.push(take(step));
        // The next step comes once each that is running has ended or waits for a lock.
        while !running.is_empty() {
            let count = running.len().to_string();
            let blocked = wait_until("sessions end or wait", async || {
                value(&watcher, waiters).await == count
            });
            tokio::select! {
                biased;
                Some(as_described) = running.next() => happened &= as_described,
                () = blocked => break,
            }
        }
    }
    assert!(running.is_empty(), "a session still waits at the end of {steps}");
    happened
}
