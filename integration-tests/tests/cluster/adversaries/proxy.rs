//! `hostile_proxy.rs` has what a proxy can try by itself against a correct coordinator.

use std::sync::Arc;

use pgbft_integration_tests::{
    relay::{Fate, Message},
    rows, wait_until,
};
use pgbft_protocol::*;
use pgbft_transport::{Endpoint, Links};

use super::{Shared, Stage, change, replaced};

#[tokio::test]
async fn a_proxy_in_league_with_the_coordinator_gains_nothing() {
    let mut stage = Stage::new().await;
    let (id, key) = (stage.cluster.cluster_file().id, stage.cluster.proxy_key());

    // Each forgery would replay to the very result that it claims.
    let altered = |transaction: &mut Transaction| {
        for (step, _) in &mut transaction.record.value.steps {
            if let Step::Run(statement) = step {
                statement.sql = replaced(&statement.sql, "INSERT", "insert");
            }
        }
    };
    stage.assert_forgery_is_outvoted("an altered record", altered).await;
    let ungranted = move |transaction: &mut Transaction| {
        let (stranger, record) = (SecretKey::from_seed([9; 32]), transaction.record.value.clone());
        let ticket = Ticket { proxy: stranger.public(), ..record.ticket };
        transaction.record = stranger.sign(id, Record { ticket, ..record });
    };
    stage.assert_forgery_is_outvoted("a role that was not granted", ungranted).await;
    let signer = key.clone();
    let tomorrow = move |transaction: &mut Transaction| {
        transaction.record.value.context.clock.0 += 86_400_000_000;
        transaction.record = signer.sign(id, transaction.record.value.clone());
    };
    stage.assert_forgery_is_outvoted("a false clock", tomorrow).await;

    let committed = Shared::<Option<Transaction>>::default();
    let kept = committed.clone();
    stage.relay.set(move |_, message| {
        if let Message::Request(Request::Propose(batch)) = message {
            *kept.lock().unwrap() = Some((*batch.transactions[0]).clone());
        }
        Fate::Pass
    });
    rows(&stage.client, "INSERT INTO ledger VALUES (-1, 'true')").await;
    stage.entries += 1;
    let committed = committed.lock().unwrap().clone().unwrap();
    stage.assert_forgery_is_outvoted("a replayed record", move |it| *it = committed.clone()).await;

    keeps_the_followers_busy(&mut stage, key.clone()).await;
    demands_rotation_without_end(&mut stage, &key).await;
}

/// The coordinator proposes one slow batch after another, and certifies none.
async fn keeps_the_followers_busy(stage: &mut Stage, key: SecretKey) {
    let (id, liar) = (stage.cluster.cluster_file().id, stage.cluster.coordinator().await);
    let slow = move |transaction: &mut Transaction| {
        let mut record = transaction.record.value.clone();
        for (step, _) in &mut record.steps {
            if let Step::Run(statement) = step {
                statement.sql = "SELECT pg_sleep(1.2)".into();
            }
        }
        transaction.record = key.sign(id, record);
    };
    stage.relay.set(move |call, message| {
        if let (Message::Request(Request::Propose(batch)), true) =
            (message, call.caller == Some(liar))
        {
            change(batch, &slow);
        }
        Fate::Pass
    });
    stage.append().await;
    assert_ne!(stage.cluster.coordinator().await, liar);
    stage.assert_unharmed("slow batches without end").await;
}

async fn demands_rotation_without_end(stage: &mut Stage, key: &SecretKey) {
    let file = Arc::new(stage.cluster.cluster_file());
    let links = Links::start(&Endpoint::new(file.clone(), key).unwrap(), &file, None);
    // Once the slow batches are no excuse, it has its way for a while. Then one epoch outlasts any
    // number of its demands.
    let mut ignored = (Epoch(0), 0);
    wait_until("its demands are ignored", async || {
        let epoch = stage.cluster.view(0).await.unwrap().roster.epoch;
        file.replica_ids()
            .for_each(|replica| links.call().tell(replica, &Request::Complain(epoch)));
        ignored = (epoch, if ignored.0 == epoch { ignored.1 + 1 } else { 0 });
        stage.append().await;
        epoch > Epoch(3) && ignored.1 == 20
    })
    .await;
    stage.assert_unharmed("endless demands for a new coordinator").await;
    stage.cluster.assert_identical().await;
}
