//! One agent, or one proxy, breaks the protocol. Each must change nothing, mislead nobody, and get
//! no correct replica fenced.

mod coordinator;
mod exhaustion;
mod follower;
mod proxy;

use std::sync::{Arc, Mutex};

use bytes::BytesMut;
use pgbft_frames::{Frame, digest::ReplyHasher};
use pgbft_integration_tests::{
    Cluster,
    relay::{Fate, Message, Relay},
    rows, value, wait_until,
};
use pgbft_protocol::{Batch, Digest, Done, Order, Reply, Request, Transaction, Verdict};
use tokio_postgres::Client;

const SCHEMA: &str = "CREATE TABLE ledger (id serial, note text);
    INSERT INTO ledger (note) VALUES ('true')";
const APPEND: &str = "INSERT INTO ledger (note) VALUES ('true') RETURNING note";

type Shared<T> = Arc<Mutex<T>>;

struct Stage {
    cluster: Cluster,
    relay: Relay,
    client: Client,
    entries: usize,
}

impl Stage {
    async fn new() -> Self {
        let mut cluster = Cluster::start().await;
        let relay = Relay::start(&mut cluster).await;
        let client = cluster.connect().await;
        rows(&client, SCHEMA).await;
        Self { cluster, relay, client, entries: 1 }
    }

    /// A write outside a block, which must succeed whatever the adversary does.
    async fn append(&mut self) {
        assert_eq!(value(&self.client, APPEND).await, "true");
        self.entries += 1;
    }

    /// Ends the adversary's turn.
    async fn assert_unharmed(&self, adversary: &str) {
        self.relay.clear();
        let sql = "SELECT count(*), count(DISTINCT id), min(note), max(note) FROM ledger";
        let expected = format!("{0}|{0}|true|true", self.entries);
        assert_eq!(value(&self.client, sql).await, expected, "{adversary}");
        self.cluster.assert_everywhere(sql, &[&expected]).await;
        assert_eq!(self.cluster.fenced().await, [0; 0], "{adversary}");
    }

    /// The coordinator proposes `forge`d transactions, until two followers have voted on one.
    async fn assert_forgery_is_outvoted(
        &mut self,
        adversary: &str,
        mut forge: impl FnMut(&mut Transaction) + Send + 'static,
    ) {
        self.cluster.settle().await;
        let verdicts = Shared::<Vec<Verdict>>::default();
        let (heard, mut forged) = (verdicts.clone(), Vec::new());
        self.relay.set(move |_, message| {
            match message {
                Message::Request(Request::Propose(batch)) if heard.lock().unwrap().len() < 2 => {
                    forged.push(change(batch, &mut forge));
                }
                Message::Reply(Reply::Vote(vote)) if forged.contains(&vote.value.batch) => {
                    heard.lock().unwrap().extend(vote.value.verdicts.clone());
                }
                _ => {}
            }
            Fate::Pass
        });
        self.append().await;
        wait_until("followers have voted", async || verdicts.lock().unwrap().len() >= 2).await;
        let matches =
            |verdict: &Verdict| matches!(verdict, Verdict::Matched | Verdict::MatchedInTurn);
        let verdicts = verdicts.lock().unwrap().clone();
        assert!(!verdicts.iter().any(matches), "{adversary}: {verdicts:?}");
        self.assert_unharmed(adversary).await;
    }
}

/// Keeps the batch well formed, and returns its new digest.
pub fn change(batch: &mut Arc<Batch>, mut forge: impl FnMut(&mut Transaction)) -> Digest {
    let Batch { header, transactions } = Arc::make_mut(batch);
    for (entry, transaction) in header.entries.iter_mut().zip(transactions) {
        forge(Arc::make_mut(transaction));
        (entry.ticket, entry.transaction) = (transaction.record.value.ticket, transaction.digest());
    }
    header.digest()
}

fn replaced(bytes: &[u8], from: &str, to: &str) -> bytes::Bytes {
    let mut bytes = bytes.to_vec();
    while let Some(at) = bytes.windows(from.len()).position(|piece| piece == from.as_bytes()) {
        bytes.splice(at..at + from.len(), to.bytes());
    }
    bytes.into()
}

/// Gives a reply other frames, and the digest that goes with them.
fn reword(done: &mut Done, frames: bytes::Bytes) {
    let mut hasher = ReplyHasher::new(Order::Any, std::env::temp_dir().into());
    let mut rest = BytesMut::from(&frames[..]);
    while let Some(frame) = Frame::take(&mut rest, usize::MAX).unwrap() {
        hasher.add(&frame).unwrap();
    }
    (done.frames, done.digest) = (frames, hasher.finish().unwrap());
}
