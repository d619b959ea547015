use std::sync::Arc;

use pgbft_integration_tests::{
    Proxy,
    relay::{Fate, Message},
    rows, value, wait_until,
};
use pgbft_protocol::*;
use pgbft_transport::{Endpoint, Links};

use super::{Shared, Stage, replaced};

const COUNT: &str = "SELECT count(*) FROM ledger";

#[tokio::test]
async fn a_faulty_follower_changes_nothing() {
    let mut stage = Stage::new().await;
    let (liar, id) = ((stage.cluster.coordinator().await + 1) % 4, stage.cluster.cluster_file().id);

    stage.relay.set(move |call, _| if call.callee == liar { Fate::Drop } else { Fate::Pass });
    stage.append().await;
    assert_eq!(value(&stage.client, COUNT).await, stage.entries.to_string());
    stage.assert_unharmed("silence").await;

    serves_old_reads(&mut stage, liar).await;
    floods(&mut stage, liar).await;

    let liar = (stage.cluster.coordinator().await + 1) % 4;
    let key = stage.cluster.replica_key(liar);
    stage.relay.set(move |call, message| match message {
        Message::Reply(Reply::Vote(vote)) if call.callee == liar => {
            vote.value.verdicts.fill(Verdict::Differs { result: Digest::default(), table: None });
            *vote = key.sign(id, vote.value.clone());
            Fate::Pass
        }
        Message::Reply(Reply::Vote(_)) => Fate::Delay(std::time::Duration::from_millis(200)),
        _ => Fate::Pass,
    });
    stage.append().await;
    wait_until("it is suspected", async || stage.cluster.suspects().await == [liar]).await;
    stage.assert_unharmed("wrong votes").await;

    offers_a_poisoned_snapshot(&mut stage).await;
}

/// Each answers as it did before another proxy's commit.
async fn serves_old_reads(stage: &mut Stage, follower: usize) {
    let second = Proxy::start(&stage.cluster, &[]).await;
    let reader = second.database.connect().await;
    // Two that answer alike stand for a faulty coordinator and a follower that lags.
    for (old, ordered) in [(vec![follower], "off"), (vec![follower, (follower + 3) % 4], "on")] {
        rows(&reader, &format!("SET pgbft.ordered_reads = {ordered}")).await;
        let stale = Shared::<Option<Done>>::default();
        let kept = stale.clone();
        stage.relay.set(move |_, message| {
            if let Message::Reply(Reply::Done(done)) = message
                && !done.frames.is_empty()
            {
                *kept.lock().unwrap() = Some(done.clone());
            }
            Fate::Pass
        });
        value(&reader, COUNT).await;
        stage.relay.clear();
        stage.append().await;
        let (stale, liar) = (stale.lock().unwrap().clone().unwrap(), *old.last().unwrap());
        stage.relay.set(move |call, message| match message {
            Message::Request(Request::Read { at, .. }) if old.contains(&call.callee) => {
                let lags_honestly = matches!(at, At::Least(least) if *least <= stale.position);
                if call.callee == liar || lags_honestly {
                    call.answer(Reply::Done(stale.clone()));
                    return Fate::Drop;
                }
                Fate::Pass
            }
            _ => Fate::Pass,
        });
        for _ in 0..4 {
            assert_eq!(
                value(&reader, COUNT).await,
                stage.entries.to_string(),
                "ordered: {ordered}"
            );
        }
        stage.assert_unharmed("old reads").await;
        stage.cluster.assert_audit_passes().await;
    }
}

async fn floods(stage: &mut Stage, liar: usize) {
    let (file, before) = (Arc::new(stage.cluster.cluster_file()), stage.cluster.peak_memory());
    let endpoint = Endpoint::new(file.clone(), &stage.cluster.replica_key(liar)).unwrap();
    let links = Links::start(&endpoint, &file, Some(ReplicaId(liar as u16)));
    let requests = [
        Request::Upload(vec![0; 64 << 10].into()),
        Request::FetchBatch { position: Position(1), digest: Digest::default() },
        Request::FetchBlob { digest: Digest::default(), offset: u64::MAX },
        Request::Survey(Survey::Open { secret: Digest::default(), thorough: true }),
        Request::Survey(Survey::Judge(Evidence::default())),
    ];
    let others = || file.replica_ids().filter(|id| id.index() != liar);
    wait_until("the flooder is linked", async || others().all(|id| links.is_up(id))).await;
    let flood = async {
        for _ in 0..500 {
            let call = links.call();
            for (replica, request) in
                others().flat_map(|id| requests.iter().map(move |it| (id, it)))
            {
                call.send(replica, request).await;
            }
            tokio::task::yield_now().await;
        }
    };
    let writes = async {
        for _ in 0..10 {
            stage.append().await;
        }
    };
    tokio::join!(flood, writes);
    assert!(stage.cluster.peak_memory() < before + 30_000_000);
    stage.assert_unharmed("a flood").await;
}

/// Replica 0 is the first that a repair copies from.
async fn offers_a_poisoned_snapshot(stage: &mut Stage) {
    for lies_in_inventory in [false, true] {
        stage.cluster.tamper(3, "DELETE FROM ledger").await;
        let (mut poison, offered) = (None, Shared::<bool>::default());
        if lies_in_inventory {
            let content = b"(1,fake)\n";
            let digest = blake3::hash(content).into();
            poison = Some((Summary { bytes: 9, digest, essence: digest }, content));
        }
        let told = offered.clone();
        stage.relay.set(move |call, message| {
            match (message, poison) {
                _ if (call.caller, call.callee) != (Some(3), 0) => {}
                (
                    Message::Reply(Reply::Surveyed(Surveyed::Inventory(inventory, _))),
                    Some((lie, _)),
                ) => {
                    let tables =
                        inventory.parts.iter_mut().filter(|it| matches!(it.0, Part::Rows { .. }));
                    tables.for_each(|(_, summary)| *summary = lie);
                    *told.lock().unwrap() = true;
                }
                (Message::Reply(Reply::Chunk(chunk)), _) if chunk.ends_with(b",true)\n") => {
                    *chunk =
                        poison.map_or(replaced(chunk, "true", "fake"), |(_, it)| it[..].into());
                    *told.lock().unwrap() = true;
                }
                _ => {}
            }
            Fate::Pass
        });
        let said = stage.cluster.repair(3).await;
        assert!(*offered.lock().unwrap() && !said.contains("anew"), "{said}");
        stage.assert_unharmed("a poisoned snapshot").await;
    }
    stage.cluster.assert_identical().await;
}
