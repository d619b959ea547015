//! Connections that know where they come from, which commonware does not tell a handshake.

use std::{
    any::Any,
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use commonware_runtime::{
    Error, IoBufs, ListenerOf, Network, Resolver, SinkOf, StreamOf, tokio::Context,
};

use super::host::Host;

pub struct Listener(ListenerOf<Context>);

pub struct Stream {
    inner: StreamOf<Context>,
    peer: IpAddr,
}

/// A handshake must take any kind of stream, though it only ever gets a [`Stream`].
pub fn address_of(stream: &dyn Any) -> IpAddr {
    stream.downcast_ref::<Stream>().map_or(Ipv4Addr::UNSPECIFIED.into(), |stream| stream.peer)
}

impl Network for Host<()> {
    type Listener = Listener;

    async fn bind(&self, address: SocketAddr) -> Result<Listener, Error> {
        self.context.bind(address).await.map(Listener)
    }

    async fn dial(&self, address: SocketAddr) -> Result<(SinkOf<Context>, Stream), Error> {
        let (sink, inner) = self.context.dial(address).await?;
        Ok((sink, Stream { inner, peer: address.ip() }))
    }
}

impl Resolver for Host<()> {
    async fn resolve(&self, host: &str) -> Result<Vec<IpAddr>, Error> {
        self.context.resolve(host).await
    }
}

impl commonware_runtime::Listener for Listener {
    type Sink = SinkOf<Context>;
    type Stream = Stream;

    async fn accept(&mut self) -> Result<(SocketAddr, Self::Sink, Stream), Error> {
        let (address, sink, inner) = self.0.accept().await?;
        Ok((address, sink, Stream { inner, peer: address.ip() }))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

impl commonware_runtime::Stream for Stream {
    fn recv(&mut self, length: usize) -> impl Future<Output = Result<IoBufs, Error>> + Send {
        self.inner.recv(length)
    }

    fn peek(&self, length_max: usize) -> &[u8] {
        self.inner.peek(length_max)
    }
}
