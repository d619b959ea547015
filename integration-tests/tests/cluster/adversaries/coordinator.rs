use std::time::Duration;

use nix::sys::signal::Signal;
use pgbft_frames::Report;
use pgbft_integration_tests::{
    Proxy, fails,
    relay::{Fate, Message, Passing},
    rows, try_rows, value, wait_until,
};
use pgbft_ordering::{Height, Member};
use pgbft_protocol::*;

use super::{APPEND, Shared, Stage, change, replaced, reword};

impl Stage {
    /// `misbehave` sees what the coordinator sends and is sent. A write must get past it.
    async fn assert_deposed(
        &mut self,
        adversary: &str,
        mut misbehave: impl FnMut(&Passing, Message) -> Fate + Send + 'static,
    ) {
        let liar = self.cluster.coordinator().await;
        self.relay.set(move |call, message| {
            match call.caller == Some(liar) || (call.caller.is_none() && call.callee == liar) {
                true => misbehave(call, message),
                false => Fate::Pass,
            }
        });
        self.append().await;
        assert_ne!(self.cluster.coordinator().await, liar, "{adversary}");
        self.assert_unharmed(adversary).await;
    }
}

fn forge_rows(transaction: &mut Transaction) {
    if let Blob::Inline(lines) = &mut transaction.write_set.lines {
        *lines = replaced(lines, "true", "fake");
    }
}

#[tokio::test]
async fn a_coordinator_that_forges_is_outvoted() {
    let mut stage = Stage::new().await;
    stage.assert_forgery_is_outvoted("a forged write set", forge_rows).await;
    let reuse = "SELECT pg_bft.real_setval('ledger_id_seq', 1, false)";
    stage.cluster.tamper(stage.cluster.coordinator().await, reuse).await;
    stage.append().await;
    stage.assert_unharmed("a sequence value that is used").await;

    let rows = |_: &Passing, message: Message| {
        if let Message::Reply(Reply::Done(done)) = message {
            reword(done, replaced(&done.frames, "true", "fake"));
        }
        Fate::Pass
    };
    stage.assert_deposed("forged rows", rows).await;
    let errors = |_: &Passing, message: Message| {
        if let Message::Reply(Reply::Done(done)) = message {
            reword(done, Report::error("23505", "duplicate key").frame(b'E').bytes().clone());
        }
        Fate::Pass
    };
    stage.assert_deposed("forged errors", errors).await;
    let different = |call: &Passing, message: Message| {
        if let Message::Request(Request::Propose(batch)) = message {
            change(batch, |transaction| transaction.busy_millis += call.callee as u32 % 2);
            change(batch, |transaction| transaction.busy_millis += call.callee as u32 / 2 * 2);
        }
        Fate::Pass
    };
    stage.assert_deposed("different batches for different followers", different).await;

    commits_what_it_reported_as_aborted(&mut stage).await;
    stage.cluster.assert_identical().await;
    certifies_part_of_a_chain(&mut stage).await;
}

async fn commits_what_it_reported_as_aborted(stage: &mut Stage) {
    let liar = stage.cluster.coordinator().await;
    // The abort comes first in one round, and the certificate in the other.
    for abort_wins in [true, false] {
        stage.relay.set(move |call, message| match message {
            Message::Request(Request::Commit(_)) => {
                call.answer(Reply::Outcome(Outcome::Failed(Failure::Overtaken)));
                call.answer(Reply::Unavailable("it is aborted".into()));
                Fate::Pass
            }
            Message::Request(Request::Abort(_)) if !abort_wins => Fate::Drop,
            Message::Reply(Reply::Vote(_)) if abort_wins => Fate::Delay(Duration::from_millis(500)),
            Message::Reply(Reply::Outcome(outcome)) if call.callee == liar => {
                *outcome = Outcome::Failed(Failure::Overtaken);
                Fate::Pass
            }
            _ => Fate::Pass,
        });
        rows(&stage.client, &format!("BEGIN; {APPEND}")).await;
        let committed = try_rows(&stage.client, "COMMIT").await.is_ok();
        assert!(committed || abort_wins);
        stage.entries += usize::from(committed);
        stage.relay.clear();
        stage.append().await;
        stage.assert_unharmed("a commit that was reported as aborted").await;
    }
}

/// The second of two serializable transactions has seen the first. The test takes the coordinator's
/// place in the log, and orders a certificate for the second alone.
async fn certifies_part_of_a_chain(stage: &mut Stage) {
    let (liar, file) = (stage.cluster.coordinator().await, stage.cluster.cluster_file());
    let captured = Shared::<(Option<Header>, Vec<Signed<Vote>>)>::default();
    let (seen, signed) = (captured.clone(), Shared::<usize>::default());
    stage.relay.mask(liar);
    stage.relay.set(move |_, message| {
        let mut seen = seen.lock().unwrap();
        match message {
            Message::Request(Request::Commit(_)) => *signed.lock().unwrap() += 1,
            Message::Request(Request::Complain(_)) => return Fate::Drop,
            Message::Request(Request::Propose(batch)) if batch.transactions.len() > 1 => {
                seen.0.get_or_insert_with(|| batch.header.clone());
            }
            Message::Reply(Reply::Vote(vote)) if seen.0.is_some() => {
                if seen.0.as_ref().is_some_and(|header| header.digest() == vote.value.batch) {
                    seen.1.push(vote.clone());
                }
                return Fate::Drop;
            }
            // So that the others come to share a batch.
            Message::Reply(Reply::Vote(_)) => return Fate::Delay(Duration::from_millis(300)),
            _ => {}
        }
        Fate::Pass
    });
    let (proxy, committed) = (stage.cluster.proxy(), std::cell::Cell::new(0));
    let write = async || {
        let client = proxy.connect().await;
        while captured.lock().unwrap().0.is_none() {
            let sql = format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {APPEND}; COMMIT");
            let ok = try_rows(&client, &sql).await.is_ok();
            committed.set(committed.get() + usize::from(ok));
        }
    };
    let forge = async {
        wait_until("a chain has its votes", async || captured.lock().unwrap().1.len() == 3).await;
        let (Some(header), votes) = captured.lock().unwrap().clone() else { unreachable!() };
        assert!(votes.iter().all(|vote| vote.value.chain().len() == header.entries.len()));
        stage.cluster.agent(liar).signal(Signal::SIGKILL);
        stage.cluster.agent(liar).wait_until_dead().await;
        let mut decisions = vec![Decision::Commit; header.entries.len()];
        decisions[0] = Decision::Reject;
        let (key, parent) = (stage.cluster.replica_key(liar), header.parent.position);
        let certificate = key.sign(file.id, Certificate { header, votes, decisions });
        let member = |it: &Replica| Member { public_key: it.public_key.0, address: it.log_address };
        let log = pgbft_ordering::simplex::start(pgbft_ordering::Config {
            cluster_id: file.id.0,
            members: file.replicas.iter().map(member).collect(),
            me: liar,
            secret_key: key.seed(),
            listen: file.replicas[liar].log_address,
            directory: stage.cluster.replica_directory(liar).join("agent/log"),
            deliver_after: Height(0),
        });
        let running = log.unwrap();
        running.log.submit(LogEntry::Certificate(certificate).encode().into()).unwrap();
        let (witness, mut view) = ((liar + 1) % 4, View::default());
        wait_until("the certificate is delivered", async || {
            view = stage.cluster.view(witness).await.unwrap();
            !view.roster.fenced.is_empty() || view.position > parent
        })
        .await;
        assert_eq!(view.roster.fenced, [ReplicaId(liar as u16)]);
        stage.relay.clear();
    };
    tokio::join!(write(), write(), write(), forge);
    let count = value(&stage.client, "SELECT count(*) FROM ledger").await;
    assert_eq!(count, (stage.entries + committed.get()).to_string());

    // Its data is right, and no audit lifts this fence.
    stage.cluster.revive(&[liar]).await;
    stage.cluster.assert_identical().await;
    assert_eq!(stage.cluster.fenced().await, [liar]);
}

#[tokio::test]
async fn a_coordinator_that_does_not_serve_is_replaced() {
    let mut stage = Stage::new().await;
    let withholds = |_: &Passing, message: Message| match message {
        Message::Request(Request::Propose(_)) => Fate::Drop,
        _ => Fate::Pass,
    };
    stage.assert_deposed("a withheld batch", withholds).await;
    let ignores =
        |call: &Passing, _: Message| if call.caller.is_none() { Fate::Drop } else { Fate::Pass };
    stage.assert_deposed("an ignored proxy", ignores).await;
    let crawls = |call: &Passing, message: Message| match message {
        Message::Request(_) if call.caller.is_none() => Fate::Delay(Duration::from_millis(900)),
        _ => Fate::Pass,
    };
    stage.assert_deposed("a crawl", crawls).await;

    // A follower that is left out gets the batch from the others.
    let liar = stage.cluster.coordinator().await;
    stage.relay.set(move |call, _| {
        let between = [(Some(liar), (liar + 1) % 4), (Some((liar + 1) % 4), liar)];
        if between.contains(&(call.caller, call.callee)) { Fate::Drop } else { Fate::Pass }
    });
    stage.append().await;
    stage.cluster.settle().await;
    stage.assert_unharmed("a batch withheld from one follower").await;

    let liar = stage.cluster.coordinator().await;
    stage.relay.set(move |call, message| {
        if let (Message::Reply(Reply::Done(done)), true) = (message, call.callee == liar) {
            reword(done, Report::error("40001", "try again").frame(b'E').bytes().clone());
        }
        Fate::Pass
    });
    // The application retries, as it must after any 40001.
    let mut retries = 0;
    while let Err(error) = try_rows(&stage.client, APPEND).await {
        retries += 1;
        assert!(error.code().code() == "40001" && retries < 1000, "{error:?}");
    }
    stage.entries += 1;
    stage.assert_unharmed("a retry error for every write").await;

    stalls_one_statement(&mut stage).await;
    stalls_past_a_limit(&mut stage).await;
    claims_to_be_full(&mut stage).await;

    // An open block goes on under the next coordinator.
    for hangs_server in [true, false] {
        let hung = stage.cluster.coordinator().await;
        let victim =
            if hangs_server { stage.cluster.server(hung) } else { stage.cluster.agent(hung) };
        rows(&stage.client, &format!("BEGIN; {APPEND}")).await;
        victim.signal(Signal::SIGSTOP);
        stage.append().await;
        rows(&stage.client, "COMMIT").await;
        victim.signal(Signal::SIGCONT);
        stage.entries += 1;
        stage.assert_unharmed("a hang").await;
    }
    stage.cluster.assert_identical().await;
}

/// It answers all else, so this could be a wait for a lock, until it ignores a cancel.
async fn stalls_one_statement(stage: &mut Stage) {
    let (liar, stalled) = (stage.cluster.coordinator().await, Shared::<bool>::default());
    let told = stalled.clone();
    stage.relay.set(move |call, message| match message {
        Message::Request(Request::Step(_)) if call.callee == liar => {
            *told.lock().unwrap() = true;
            Fate::Drop
        }
        _ => Fate::Pass,
    });
    let cancel = async {
        wait_until("the statement is stalled", async || *stalled.lock().unwrap()).await;
        stage.client.cancel_token().cancel_query(tokio_postgres::NoTls).await.unwrap();
    };
    tokio::join!(fails(&stage.client, APPEND, "57014"), cancel);
    stage.append().await;
    stage.assert_unharmed("a stalled statement").await;
}

/// The first `coordinators` that are sent a statement never answer it.
fn stall(stage: &Stage, mut coordinators: usize) {
    stage.relay.set(move |_, message| match message {
        Message::Request(Request::Step(Step::Run(_))) if coordinators > 0 => {
            coordinators -= 1;
            Fate::Drop
        }
        _ => Fate::Pass,
    });
}

async fn stalls_past_a_limit(stage: &mut Stage) {
    let epoch = async |stage: &Stage| stage.cluster.status().await.epoch.unwrap();
    let proxy = Proxy::start(&stage.cluster, &["--stall-seconds=2".into()]).await;
    let (client, waiter) = tokio::join!(proxy.database.connect(), proxy.database.connect());

    let before = epoch(stage).await;
    rows(&stage.client, "SET statement_timeout = '1s'").await;
    stall(stage, 1);
    stage.append().await;
    rows(&stage.client, "RESET statement_timeout").await;
    assert!(epoch(stage).await > before);

    stall(stage, 1);
    assert_eq!(value(&client, APPEND).await, "true");
    stage.entries += 1;
    stall(stage, 2);
    assert!(fails(&client, APPEND, "57014").await.message().contains("no coordinator answered"));
    assert_eq!(proxy.metric("pgbft_aborts_total{cause=\"stalled\"}").await, 1);

    // Neither a wait for an advisory lock nor one within the session's own timeout is a stall.
    let stalls = || proxy.log().matches("left a statement unanswered").count();
    let so_far = stalls();
    rows(&client, "SET statement_timeout = '1min'; BEGIN; SELECT PG_ADVISORY_XACT_LOCK(1)").await;
    let hold = async {
        rows(&client, "SELECT pg_sleep(2.5)").await;
        rows(&client, "ROLLBACK").await;
    };
    tokio::join!(rows(&waiter, "SELECT PG_ADVISORY_XACT_LOCK(1)"), hold);
    assert_eq!(stalls(), so_far);
    stage.assert_unharmed("a statement that is stalled past a limit").await;
}

/// Overload is no reason to replace it, but no excuse for ever either.
async fn claims_to_be_full(stage: &mut Stage) {
    let proxy = Proxy::start(&stage.cluster, &["--stall-seconds=1".into()]).await;
    let (client, liar) = (proxy.database.connect().await, stage.cluster.coordinator().await);
    let complaints = || stage.cluster.log("proxy").matches("complaining").count();
    let so_far = complaints();
    stage.relay.set(move |call, message| {
        if let (Message::Reply(Reply::Done(done)), true) = (message, call.callee == liar) {
            reword(done, Report::error("53300", "full").frame(b'E').bytes().clone());
        }
        Fate::Pass
    });
    for _ in 0..20 {
        fails(&stage.client, APPEND, "53300").await;
    }
    assert_eq!(complaints(), so_far);
    wait_until("a write gets through", async || try_rows(&client, APPEND).await.is_ok()).await;
    stage.entries += 1;
    stage.assert_unharmed("a false overload").await;
}
