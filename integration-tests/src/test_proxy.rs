//! A proxy that keeps none of the real one's rules: a test chooses what it runs and what it signs.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::BytesMut;
use pgbft_frames::{Frame, Report, reply};
use pgbft_protocol::{
    At, Clock, Context, Epoch, Expect, Isolation, Login, Outcome, Position, Record, ReplicaId,
    Reply, Request, SecretKey, Signable, Signed, Step, Ticket, View,
};
use pgbft_transport::{Call, Endpoint, Links};
use tokio::time::timeout;

use crate::{Cluster, wait::PATIENCE, wait_until};

const ASK_INTERVAL: Duration = Duration::from_millis(100);

pub struct TestProxy {
    file: Arc<pgbft_protocol::Cluster>,
    key: SecretKey,
    links: Links,
}

/// One replica's reply to a statement.
#[derive(Debug)]
pub struct Answer {
    /// Each row is its columns joined by `|`.
    pub rows: Vec<String>,
    pub error: Option<Report>,
    pub expect: Expect,
}

impl Answer {
    /// The SQLSTATE, which is empty after a success.
    pub fn code(&self) -> &str {
        self.error.as_ref().map_or("", |error| std::str::from_utf8(error.code()).unwrap())
    }
}

impl TestProxy {
    /// Dials every agent, and does not wait for them.
    pub fn dial(cluster: &Cluster, key: SecretKey) -> Self {
        let file = Arc::new(cluster.cluster_file());
        let links = Links::start(&Endpoint::new(file.clone(), &key).unwrap(), &file, None);
        Self { file, key, links }
    }

    pub async fn connect(cluster: &Cluster, key: SecretKey) -> Self {
        let proxy = Self::dial(cluster, key);
        proxy.view().await;
        proxy
    }

    pub fn links_up(&self) -> usize {
        self.links.views().borrow().iter().flatten().count()
    }

    /// The view of the replica that is furthest on, once all are up.
    async fn view(&self) -> View {
        let all = self.file.replicas.len();
        wait_until("every agent is linked", async || self.links_up() == all).await;
        let views = self.links.views().borrow().clone();
        views.into_iter().flatten().max_by_key(|view| (view.roster.epoch, view.position)).unwrap()
    }

    /// A READ COMMITTED transaction of `role` that begins now.
    pub fn context(role: &str) -> Context {
        Context {
            login: Login { database: "postgres".into(), role: role.into(), options: Vec::new() },
            settings: Vec::new(),
            isolation: Isolation::ReadCommitted,
            clock: Clock::of(SystemTime::now()),
            seed: [7; 32],
        }
    }

    pub fn sign<T: Signable>(&self, value: T) -> Signed<T> {
        self.key.sign(self.file.id, value)
    }

    /// Each replica's answer to `request`, or its reason for giving none.
    pub async fn ask_each(&self, request: &Request) -> Vec<Result<Answer, String>> {
        let mut answers = Vec::new();
        for replica in self.file.replica_ids() {
            let mut call = self.links.call();
            call.post(replica, request);
            answers.push(answer(&mut call, replica).await);
        }
        answers
    }

    pub async fn open(&self, context: Context) -> Speculation<'_> {
        let View { roster, position: base, .. } = self.view().await;
        let (call, coordinator, epoch) = (self.links.call(), roster.coordinator, roster.epoch);
        let speculation =
            Speculation { proxy: self, call, coordinator, epoch, base, context, ran: Vec::new() };
        speculation.reopen();
        speculation
    }
}

/// A transaction on the coordinator. Dropping it closes it.
pub struct Speculation<'a> {
    proxy: &'a TestProxy,
    call: Call,
    coordinator: ReplicaId,
    epoch: Epoch,
    base: Position,
    context: Context,
    ran: Vec<(Step, Expect)>,
}

impl Speculation<'_> {
    pub fn coordinator(&self) -> usize {
        self.coordinator.index()
    }

    /// Starts it anew, under the same id.
    pub fn reopen(&self) {
        let (epoch, context, at) = (self.epoch, self.context.clone(), At::Least(self.base));
        self.tell(&Request::Open { epoch, context, at, on_head: false });
    }

    pub fn tell(&self, request: &Request) {
        self.call.post(self.coordinator, request);
    }

    /// The error is the coordinator's reason for dropping the transaction.
    pub async fn ask(&mut self, request: &Request) -> Result<Answer, String> {
        self.tell(request);
        answer(&mut self.call, self.coordinator).await
    }

    pub async fn run(&mut self, step: Step) -> Result<Answer, String> {
        let answer = self.ask(&Request::Step(step.clone())).await?;
        self.ran.push((step, answer.expect));
        Ok(answer)
    }

    /// Runs steps that must succeed.
    pub async fn run_all(&mut self, steps: impl IntoIterator<Item = Step>) {
        for step in steps {
            assert_eq!(self.run(step).await.unwrap().error, None);
        }
    }

    /// What an honest proxy would sign now.
    pub fn record(&self) -> Record {
        let (proxy, id) = (self.proxy.key.public(), self.call.id());
        Record {
            ticket: Ticket { proxy, id, epoch: self.epoch, base: self.base },
            context: self.context.clone(),
            snapshot: None,
            blameless: false,
            steps: self.ran.clone(),
        }
    }

    /// Sends `record`, and returns the outcome that every replica reports. If the coordinator
    /// drops it, it is aborted.
    pub async fn commit(&mut self, record: Signed<Record>) -> Outcome {
        let (ticket, file) = (self.record().ticket, &self.proxy.file);
        self.tell(&Request::Commit(record));
        let (mut outcomes, mut dropped) = (BTreeMap::new(), false);
        wait_until("every replica reports an outcome", async || {
            while let Ok((replica, reply)) = timeout(ASK_INTERVAL, self.call.next()).await {
                match reply {
                    Reply::Outcome(outcome) => drop(outcomes.insert(replica, outcome)),
                    Reply::Done(done) if done.exact => {}
                    _ => dropped = true,
                }
                if outcomes.len() == file.replicas.len() {
                    return true;
                }
            }
            for replica in file.replica_ids() {
                if dropped {
                    self.call.tell(replica, &Request::Abort(self.proxy.sign(ticket)));
                }
                self.call.tell(replica, &Request::Ask(ticket));
            }
            false
        })
        .await;
        let outcome = outcomes[&self.coordinator].clone();
        assert!(outcomes.values().all(|other| *other == outcome), "{outcomes:?}");
        outcome
    }
}

impl Drop for Speculation<'_> {
    fn drop(&mut self) {
        self.call.tell(self.coordinator, &Request::Close);
    }
}

async fn answer(call: &mut Call, replica: ReplicaId) -> Result<Answer, String> {
    let mut frames = BytesMut::new();
    let done = loop {
        match timeout(PATIENCE, call.next_from(replica)).await.expect("no reply came") {
            Reply::Frames(piece) => frames.extend_from_slice(&piece),
            Reply::Done(done) => break done,
            Reply::Unavailable(reason) => return Err(reason),
            // An answer to an earlier question under this id.
            Reply::Outcome(_) => {}
            other => panic!("not a reply to a statement: {other:?}"),
        }
    };
    frames.extend_from_slice(&done.frames);
    let (mut rows, mut error) = (Vec::new(), None);
    while let Some(frame) = Frame::take(&mut frames, usize::MAX).unwrap() {
        match frame.tag() {
            b'E' => error = Some(Report::parse(&frame)),
            b'D' => {
                let values = frame.fields().list(|fields| fields.value()).unwrap();
                let values: Vec<_> = values.into_iter().map(Option::unwrap_or_default).collect();
                rows.push(String::from_utf8(values.join(&b'|')).unwrap());
            }
            _ => {}
        }
    }
    Ok(Answer { rows, expect: reply::expect(done.digest, error.as_ref()), error })
}
