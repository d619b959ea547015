//! Opening links.

use std::{sync::Arc, time::Duration};

use pgbft_peer_limits::Allowance;
use pgbft_protocol::{
    Address, Cluster, PROXY_ALLOWANCE, PublicKey, REPLICA_ALLOWANCE, ReplicaId, SecretKey,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::watch,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::sync::CancellationToken;

use crate::{Error, Receiver, Sender, Stream, error::Dropped, tls::Identity};

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(5);
const WELCOME: u8 = 1;

/// One process's side of all its links.
#[derive(Clone)]
pub struct Endpoint(Arc<Inner>);

struct Inner {
    identity: Identity,
    members: watch::Sender<Arc<Members>>,
    dropped: Dropped,
}

/// TLS, set up for one revision of the cluster.
struct Members {
    cluster: Arc<Cluster>,
    acceptor: TlsAcceptor,
    replicas: Vec<(Address, TlsConnector)>,
}

impl Members {
    fn new(identity: &Identity, cluster: Arc<Cluster>) -> Result<Arc<Self>, Error> {
        let mut keys: Vec<_> = cluster.proxies.iter().map(|proxy| proxy.public_key).collect();
        let mut replicas = Vec::new();
        for replica in &cluster.replicas {
            let [address, _] = cluster.addresses(replica);
            keys.push(replica.public_key);
            replicas.push((address, Arc::new(identity.client(replica.public_key)?).into()));
        }
        Ok(Arc::new(Self { cluster, acceptor: Arc::new(identity.server(keys)?).into(), replicas }))
    }
}

impl Endpoint {
    pub fn new(cluster: Arc<Cluster>, key: &SecretKey) -> Result<Self, Error> {
        let identity = Identity::new(&cluster, key)?;
        let members = watch::Sender::new(Members::new(&identity, cluster)?);
        Ok(Self(Arc::new(Inner { identity, members, dropped: Dropped::default() })))
    }

    pub fn cluster(&self) -> Arc<Cluster> {
        self.0.members.borrow().cluster.clone()
    }

    /// From now on it opens links by another revision of its cluster.
    pub fn adopt(&self, cluster: Arc<Cluster>) -> Result<(), Error> {
        self.0.members.send_replace(Members::new(&self.0.identity, cluster)?);
        Ok(())
    }

    /// Returns once its revision of the cluster is `wanted`.
    pub async fn cluster_becomes(&self, wanted: impl Fn(&Cluster) -> bool) {
        let _ = self.0.members.subscribe().wait_for(|members| wanted(&members.cluster)).await;
    }

    /// Opens a link to the holder of `replica`'s key, or fails within five seconds.
    pub async fn connect(&self, replica: ReplicaId) -> Result<(Sender, Receiver), Error> {
        let members = self.0.members.borrow().clone();
        let (address, connector) =
            members.replicas.get(replica.index()).ok_or(Error::NoSuchReplica(replica))?;
        self.open(async {
            let stream = match address.host() {
                Some(host) => TcpStream::connect((host, address.socket().port())).await?,
                None => TcpStream::connect(address.socket()).await?,
            };
            stream.set_nodelay(true)?;
            let mut stream = connector.connect(address.socket().ip().into(), stream).await?;
            self.0.identity.peer(stream.get_ref().1)?;
            stream.read_u8().await?;
            Ok(link(stream.into(), REPLICA_ALLOWANCE, &self.0.dropped))
        })
        .await
    }

    /// Opens a link with the holder of any key in the cluster file, or fails within five seconds.
    /// Call it from a task of its own, in a [`Slot`](crate::Slot), so that a silent peer delays no other.
    pub async fn accept(&self, stream: TcpStream) -> Result<(PublicKey, Sender, Receiver), Error> {
        self.open(async {
            stream.set_nodelay(true)?;
            let acceptor = self.0.members.borrow().acceptor.clone();
            let mut stream = acceptor.accept(stream).await?;
            let key = self.0.identity.peer(stream.get_ref().1)?;
            stream.write_u8(WELCOME).await?;
            stream.flush().await?;
            let is_replica = self.cluster().replica_with_key(key).is_some();
            let allowance = if is_replica { REPLICA_ALLOWANCE } else { PROXY_ALLOWANCE };
            let (sender, receiver) = link(stream.into(), allowance, &self.0.dropped);
            Ok((key, sender, receiver))
        })
        .await
    }

    /// How many handshakes and messages were refused as unauthenticated, forged, replayed,
    /// oversized or undecodable. A peer that only disconnects or falls silent is not counted.
    pub fn dropped(&self) -> u64 {
        self.0.dropped.count()
    }

    async fn open<T>(&self, handshake: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        // Boxed, because TLS state would add kilobytes to every caller's future.
        let result = tokio::time::timeout(HANDSHAKE_TIME_MAX, Box::pin(handshake)).await;
        result.unwrap_or(Err(Error::TimedOut)).inspect_err(|error| self.0.dropped.note(error))
    }
}

fn link(stream: Stream, allowance: Allowance, dropped: &Dropped) -> (Sender, Receiver) {
    let (reader, writer) = tokio::io::split(stream);
    let closed = CancellationToken::new();
    let sender = Sender::spawn(writer, closed.clone());
    (sender, Receiver::new(reader, allowance, closed, dropped.clone()))
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::{MESSAGE_BYTES_MAX, tls::tests::cluster};

    /// A `Sender` cannot claim such a length, so this member writes to TLS itself.
    #[tokio::test]
    async fn an_oversized_length_is_dropped_and_counted() {
        let endpoint = Endpoint::new(cluster().into(), &SecretKey::from_seed([0; 32])).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let near = TcpStream::connect(address).await.unwrap();
        let far = listener.accept().await.unwrap().0;
        let members = endpoint.0.members.borrow().clone();
        let connecting = members.replicas[0].1.connect(address.ip().into(), near);
        let (near, far) = tokio::join!(connecting, endpoint.accept(far));
        let (mut near, (_, _, mut receiver)) = (near.unwrap(), far.unwrap());
        near.write_u32(MESSAGE_BYTES_MAX as u32 + 1).await.unwrap();
        near.shutdown().await.unwrap();
        assert!(matches!(receiver.recv::<u8>().await, Err(Error::Oversized(_))));
        assert_eq!(endpoint.dropped(), 1);
    }
}
