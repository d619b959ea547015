//! Stands before every agent, holds every key, and so can make any one process misbehave.
//!
//! A test's rule sees each request and each reply, and may change it, drop it or add to it. The
//! agents are the released code. The log's own links do not pass through here.

use std::{
    collections::BTreeSet,
    fs,
    net::Ipv4Addr,
    sync::{Arc, Mutex},
    time::Duration,
};

use pgbft_protocol::{Call, ReplicaId, Reply, Request, Response, SecretKey, TransactionId};
use pgbft_transport::{Endpoint, Sender};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::sleep,
};

use crate::Cluster;

pub enum Message<'a> {
    Request(&'a mut Request),
    Reply(&'a mut Reply),
}

pub enum Fate {
    Pass,
    Drop,
    /// It holds up what follows it, too.
    Delay(Duration),
}

/// The call that a message belongs to.
pub struct Passing {
    /// `None` for a proxy.
    pub caller: Option<usize>,
    pub callee: usize,
    pub id: TransactionId,
    back: Sender,
}

impl Passing {
    /// Replies in the callee's name.
    pub fn answer(&self, reply: Reply) {
        let _ = self.back.try_send(&Response::Reply(self.id, reply));
    }
}

type Rule = Box<dyn FnMut(&Passing, Message) -> Fate + Send>;

#[derive(Default)]
struct Script {
    rule: Option<Rule>,
    /// These replicas seem up even when their agents are not.
    masked: BTreeSet<usize>,
}

pub struct Relay {
    script: Arc<Mutex<Script>>,
    _tasks: JoinSet<()>,
}

struct Front {
    replica: usize,
    file: Arc<pgbft_protocol::Cluster>,
    endpoint: Endpoint,
    keys: Vec<SecretKey>,
    script: Arc<Mutex<Script>>,
}

impl Relay {
    /// Starts every agent again, on another loopback address.
    pub async fn start(cluster: &mut Cluster) -> Self {
        let (replicas, script) = (cluster.live(), Arc::<Mutex<Script>>::default());
        let keys = replicas.iter().map(|replica| cluster.replica_key(*replica));
        let keys: Vec<_> = keys.chain([cluster.proxy_key()]).collect();
        let mut tasks = JoinSet::new();
        for &replica in &replicas {
            cluster.kill_agent(replica).await;
            let mut file = cluster.cluster_file();
            let listener = TcpListener::bind(file.replicas[replica].address).await.unwrap();
            file.replicas[replica].address.set_ip(Ipv4Addr::new(127, 0, 0, 2).into());
            let path = cluster.replica_directory(replica).join("relayed.toml");
            fs::write(path, file.to_toml().unwrap()).unwrap();
            let (file, keys, script) = (Arc::new(file), keys.clone(), script.clone());
            let endpoint = Endpoint::new(file.clone(), &keys[replica]).unwrap();
            let front = Arc::new(Front { replica, file, endpoint, keys, script });
            tasks.spawn(async move {
                let mut links = JoinSet::new();
                while let Ok((stream, _)) = listener.accept().await {
                    links.spawn(front.clone().carry(stream));
                }
            });
        }
        cluster.revive(&replicas).await;
        Self { script, _tasks: tasks }
    }

    pub fn set(&self, rule: impl FnMut(&Passing, Message) -> Fate + Send + 'static) {
        self.script.lock().unwrap().rule = Some(Box::new(rule));
    }

    pub fn mask(&self, replica: usize) {
        self.script.lock().unwrap().masked.insert(replica);
    }

    pub fn clear(&self) {
        *self.script.lock().unwrap() = Script::default();
    }
}

impl Front {
    async fn passes(&self, passing: &Passing, message: Message<'_>) -> bool {
        let fate = self.script.lock().unwrap().rule.as_mut().map(|rule| rule(passing, message));
        if let Some(Fate::Delay(time)) = fate {
            sleep(time).await;
        }
        !matches!(fate, Some(Fate::Drop))
    }

    async fn carry(self: Arc<Self>, stream: TcpStream) -> Option<()> {
        let (key, back, mut requests) = self.endpoint.accept(stream).await.ok()?;
        let caller = self.file.replica_with_key(key).map(ReplicaId::index);
        let key = self.keys.iter().find(|own| own.public() == key)?;
        let inner = Endpoint::new(self.file.clone(), key).ok()?;
        let (onward, mut responses) = inner.connect(ReplicaId(self.replica as u16)).await.ok()?;
        let passing = |id| Passing { caller, callee: self.replica, id, back: back.clone() };
        let forth = async {
            while let Ok((id, mut request)) = requests.recv::<Call>().await {
                let greets = matches!(request, Request::Hello);
                if greets || self.passes(&passing(id), Message::Request(&mut request)).await {
                    let _ = onward.send(&(id, request)).await;
                }
            }
        };
        let home = async {
            let mut last_view = None;
            while let Ok(mut response) = responses.recv::<Response>().await {
                if let Response::Reply(id, reply) = &mut response {
                    if !self.passes(&passing(*id), Message::Reply(reply)).await {
                        continue;
                    }
                } else {
                    last_view = Some(response.clone());
                }
                let _ = back.send(&response).await;
            }
            while self.script.lock().unwrap().masked.contains(&self.replica) {
                last_view.iter().for_each(|view| drop(back.try_send(view)));
                sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            () = forth => None,
            () = home => None,
        }
    }
}
