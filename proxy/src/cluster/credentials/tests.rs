//! Lookups against scripted agents. Another proxy has changed the password at position 2.

use pgbft_protocol::{
    Cluster, ClusterId, Proxy, Replica, Response, Roster, SecretKey, TransactionId, View,
};
use pgbft_transport::{Endpoint, Sender};
use tokio::{net::TcpListener, task::JoinSet};

use self::Agent::{Current, Lagging, Lying, Silent, Slow};
use super::*;

const BEFORE: Position = Position(1);
const AFTER: Position = Position(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Agent {
    Current,
    /// Correct and current, but late for every grace period.
    Slow,
    /// Correct, and has the old password until it is asked twice for a later position.
    Lagging,
    /// Says that the old password is the newest, twice.
    Lying,
    /// Sends only heartbeats.
    Silent,
}

#[derive(Default)]
struct Seen {
    begins: std::collections::HashSet<u64>,
    accused: Vec<ReplicaId>,
}

type Shared = Arc<parking_lot::Mutex<Seen>>;

fn password(verifier: &str) -> Credentials {
    Credentials { verifier: verifier.into(), valid_until: None, may_log_in: true }
}

async fn heartbeat(sender: &Sender, seen: &Shared) {
    loop {
        let suspects = seen.lock().accused.to_vec();
        let view = View { roster: Roster { suspects, ..Roster::default() }, ..View::default() };
        let _ = sender.try_send(&Response::View(view));
        sleep(Duration::from_millis(20)).await;
    }
}

async fn play(agent: Agent, endpoint: Endpoint, listener: TcpListener, seen: Shared) {
    let stream = listener.accept().await.unwrap().0;
    let (_, sender, mut receiver) = endpoint.accept(stream).await.unwrap();
    let told = |verifier, position| Reply::Credentials(password(verifier), Some(position));
    let serve = async {
        let mut behind = true;
        while let Ok((id, request)) = receiver.recv::<(TransactionId, Request)>().await {
            let reply = match (request, agent) {
                (_, Silent) => continue,
                (Request::Accuse(replica), _) => {
                    seen.lock().accused.push(replica);
                    continue;
                }
                (Request::Pin(_), Lying) => Reply::Pinned(BEFORE),
                (Request::Pin(_), _) => {
                    seen.lock().begins.insert(id.serial);
                    Reply::Pinned(AFTER)
                }
                (Request::Credentials { .. }, Lying) => {
                    let _ = sender.try_send(&Response::Reply(id, told("old", AFTER)));
                    told("old", AFTER)
                }
                (Request::Credentials { least, .. }, Lagging) if behind && least <= BEFORE => {
                    told("old", BEFORE)
                }
                (Request::Credentials { .. }, Lagging) if std::mem::take(&mut behind) => {
                    Reply::Unavailable("it is behind".into())
                }
                (Request::Credentials { .. }, _) => told("new", AFTER),
                _ => continue,
            };
            let sender = sender.clone();
            tokio::spawn(async move {
                if agent == Slow {
                    sleep(2 * GRACE).await;
                }
                sender.try_send(&Response::Reply(id, reply))
            });
        }
    };
    tokio::join!(heartbeat(&sender, &seen), serve);
}

async fn start(agents: [Agent; 4]) -> (Arc<Replicas>, Shared, JoinSet<()>) {
    let key = |index: u8| SecretKey::from_seed([index; 32]);
    let (mut listeners, mut members) = (Vec::new(), Vec::new());
    for index in 0..4 {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        // Nothing dials it.
        let log_address = (address.ip(), 1 + u16::from(index)).into();
        members.push(Replica { public_key: key(index).public(), address, log_address });
        listeners.push(listener);
    }
    let proxy = Proxy { public_key: key(9).public(), roles: vec!["*".into()] };
    let cluster = Arc::new(Cluster::new(ClusterId::generate(), members, vec![proxy]).unwrap());
    let (seen, mut tasks) = (Shared::default(), JoinSet::new());
    for ((index, agent), listener) in (0..).zip(agents).zip(listeners) {
        let endpoint = Endpoint::new(cluster.clone(), &key(index)).unwrap();
        tasks.spawn(play(agent, endpoint, listener, seen.clone()));
    }
    let replicas =
        Replicas::connect(cluster, key(9), std::env::temp_dir().into(), crate::Limits::DEFAULT)
            .unwrap();
    replicas.links.views().wait_for(|views| views.iter().all(Option::is_some)).await.unwrap();
    (Arc::new(replicas), seen, tasks)
}

#[tokio::test]
async fn neither_a_liar_with_laggards_nor_silence_hides_the_new_password() {
    for agents in [
        [Lying, Lagging, Lagging, Slow],
        [Lying, Lagging, Current, Current],
        [Current, Lying, Lagging, Lagging],
        [Silent, Lagging, Lagging, Current],
        [Current, Current, Current, Silent],
    ] {
        let (replicas, seen, _tasks) = start(agents).await;
        assert_eq!(replicas.credentials("app").await, Ok(password("new")), "{agents:?}");
        assert!(seen.lock().accused.iter().all(|id| agents[id.index()] == Lying), "{agents:?}");
    }
}

#[tokio::test]
async fn replicas_that_all_agree_cost_no_log_entry_and_a_crowd_shares_its_entries() {
    for (last, begins) in [(Current, 0..=0), (Lying, 1..=8)] {
        let (replicas, seen, _tasks) = start([Current, Current, Current, last]).await;
        let mut crowd = JoinSet::new();
        for replicas in vec![replicas; LOOKUPS_AT_ONCE_MAX] {
            crowd.spawn(async move { replicas.credentials("app").await });
        }
        assert_eq!(crowd.join_all().await, vec![Ok(password("new")); LOOKUPS_AT_ONCE_MAX]);
        assert!(begins.contains(&seen.lock().begins.len()), "{last:?}");
    }
}
