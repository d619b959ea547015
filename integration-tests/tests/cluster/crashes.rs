//! `kill -9` at each step of a commit, and of a schema change. The two share the cases between them,
//! unless `PGBFT_TEST_SCALE` is set.

use std::sync::Arc;

use nix::sys::signal::Signal;
use pgbft_integration_tests::{
    Cluster, Proxy, Victims, fails,
    relay::{Fate, Message, Relay},
    rows, value, wait_until,
};
use pgbft_protocol::{Reply, Request, Step};
use tokio::sync::Notify;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    CoordinatorsAgent,
    CoordinatorsServer,
    Follower,
    ItsProxy,
    AllReplicas,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    Sealing,
    Signed,
    Proposed,
    Voted,
    /// One replica has committed it.
    Decided,
}

fn moment(message: &Message) -> Option<Moment> {
    match message {
        Message::Request(Request::Step(Step::Seal)) => Some(Moment::Sealing),
        Message::Request(Request::Commit(_)) => Some(Moment::Signed),
        Message::Request(Request::Propose(_)) => Some(Moment::Proposed),
        Message::Reply(Reply::Vote(_)) => Some(Moment::Voted),
        Message::Reply(Reply::Outcome(_)) => Some(Moment::Decided),
        _ => None,
    }
}

/// `statement` inserts a row with `n` = `$n`.
async fn crash_at_every_moment(statement: &str, half: usize) {
    use {Moment::*, Victim::*};
    let mut cluster = Cluster::start().await;
    let relay = Relay::start(&mut cluster).await;
    cluster.proxy().rows("CREATE TABLE ledger (id serial, n int)").await;
    let victims = [CoordinatorsAgent, CoordinatorsServer, Follower, ItsProxy, AllReplicas];
    let cases =
        victims.iter().flat_map(|v| [Sealing, Signed, Proposed, Voted, Decided].map(|m| (*v, m)));
    let mut effects = Vec::new();
    let all = std::env::var_os("PGBFT_TEST_SCALE").is_some();
    for (number, (victim, when)) in cases.enumerate().filter(|(n, _)| all || n % 2 == half) {
        cluster.settle().await;
        let coordinator = cluster.coordinator().await;
        let replica = |id| cluster.agent(id).and(cluster.server(id));
        let second =
            if victim == ItsProxy { Some(Proxy::start(&cluster, &[]).await) } else { None };
        let (processes, revived) = match victim {
            CoordinatorsAgent => (cluster.agent(coordinator), vec![coordinator]),
            CoordinatorsServer => (cluster.server(coordinator), vec![coordinator]),
            Follower => (replica((coordinator + 1) % 4), vec![(coordinator + 1) % 4]),
            ItsProxy => (second.as_ref().unwrap().process(), vec![]),
            AllReplicas => {
                ((0..4).map(replica).fold(Victims::default(), Victims::and), (0..4).collect())
            }
        };
        let client =
            second.as_ref().map_or(cluster.proxy(), |it| it.database.clone()).connect().await;
        let killed = Arc::new(Notify::new());
        let (mut armed, told) = (Some(processes.clone()), killed.clone());
        relay.set(move |_, message| {
            if let Some(processes) = armed.take_if(|_| moment(&message) == Some(when)) {
                processes.signal(Signal::SIGKILL);
                told.notify_one();
            }
            Fate::Pass
        });
        let sql = statement.replace("$n", &number.to_string());
        let revive = async {
            killed.notified().await;
            processes.wait_until_dead().await;
            cluster.revive(&revived).await;
        };
        let (result, ()) = tokio::join!(client.batch_execute(&sql), revive);
        relay.clear();

        // Whatever was in flight is decided before a later write is.
        let checker = cluster.connect().await;
        rows(&checker, "LOCK ledger; INSERT INTO ledger (n) VALUES (-1)").await;
        let query = format!("SELECT count(*) FROM ledger WHERE n = {number}");
        let found = value(&checker, &query).await;
        let allowed: &[&str] =
            match result.as_ref().map_err(|error| error.code().map(|it| it.code())) {
                Ok(()) => &["1"],
                Err(None) if victim == ItsProxy && when != Decided => &["0", "1"],
                Err(None) if victim == ItsProxy => &["1"],
                Err(Some("08007")) if victim == AllReplicas => &["0", "1"],
                Err(Some("57P03")) if victim == AllReplicas && when != Decided => &["0"],
                Err(_) => &[],
            };
        assert!(allowed.contains(&&*found), "{victim:?}, {when:?}: {result:?}, and {found}");
        effects.push((query, found));
    }
    for (query, found) in effects {
        cluster.assert_everywhere(&query, &[&found]).await;
    }
    assert_eq!(cluster.fenced().await, [0; 0]);
    cluster.assert_identical().await;
    assert!((0..4).all(|id| !cluster.log(&format!("agent-{id}")).contains("repairing")));
}

#[tokio::test]
async fn a_commit_happens_once_or_never_whoever_dies_and_whenever() {
    crash_at_every_moment("INSERT INTO ledger (n) VALUES ($n)", 0).await;
}

#[tokio::test]
async fn so_does_a_schema_change() {
    let statement = "ALTER TABLE ledger ADD c$n int DEFAULT $n; INSERT INTO ledger (n) VALUES ($n)";
    crash_at_every_moment(statement, 1).await;
}

#[tokio::test]
async fn without_a_quorum_clients_get_an_error_and_service_returns_by_itself() {
    let mut cluster = Cluster::start().await;
    let client = cluster.connect().await;
    rows(&client, "CREATE TABLE notes (id int); INSERT INTO notes VALUES (1)").await;
    cluster.tamper(0, "UPDATE notes SET id = 666").await;
    for replica in 1..4 {
        cluster.kill_agent(replica).await;
    }
    for sql in ["INSERT INTO notes VALUES (2)", "SELECT id FROM notes"] {
        let error = fails(&client, sql, "57P03").await;
        assert!(error.detail().unwrap().contains("More replicas are down"), "{error:?}");
    }
    cluster.revive(&[1, 2, 3]).await;
    wait_until("writes resume", async || {
        client.batch_execute("INSERT INTO notes VALUES (3)").await.is_ok()
    })
    .await;
    assert_eq!(rows(&client, "SELECT id FROM notes ORDER BY id").await, ["1", "3"]);
}
