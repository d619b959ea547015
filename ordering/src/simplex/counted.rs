//! Counts the handshakes and frames that a connection refuses, which commonware only logs, and
//! shares out the slots for handshakes.

use std::sync::Arc;

use commonware_cryptography::{
    ChaCha20Poly1305,
    ed25519::{PrivateKey, PublicKey},
};
use commonware_runtime::{Clock, Error, IoBufs, Sink, Stream};
use commonware_stream::{Receiver, SakeCups, Upgrader, cups, sake, utils::codec};
use pgbft_peer_limits::Handshakes;
use rand::CryptoRng;

use super::{listener, network::Dropped};

type Inner = SakeCups<PrivateKey, ChaCha20Poly1305>;

#[derive(Clone)]
pub struct Counted {
    inner: Inner,
    members: Arc<[PublicKey]>,
    dropped: Dropped,
    handshakes: Handshakes,
}

impl Counted {
    pub fn new(inner: Inner, members: Vec<PublicKey>, dropped: Dropped) -> Self {
        Self { inner, members: members.into(), dropped, handshakes: Handshakes::default() }
    }

    fn note(&self, error: &sake::Error) {
        use codec::Error::{InvalidVarint, RecvTooLarge};
        let honest = match error {
            // A member is turned away while its last connection lingers.
            sake::Error::PeerRejected(key) => self.members.iter().any(|m| m.as_ref() == &key[..]),
            sake::Error::Frame(error) => !matches!(error, RecvTooLarge(_) | InvalidVarint),
            _ => false,
        };
        if !honest {
            self.dropped.count();
        }
    }
}

impl Upgrader for Counted {
    const MAX_SIZE: u32 = Inner::MAX_SIZE;
    type PublicKey = PublicKey;
    type Error = sake::Error;
    type Sender<I: Stream, O: Sink> = <Inner as Upgrader>::Sender<I, O>;
    type Receiver<I: Stream, O: Sink> = Frames<I>;

    fn public_key(&self) -> PublicKey {
        self.inner.public_key()
    }

    async fn dial<C: Clock + CryptoRng, I: Stream, O: Sink>(
        self,
        context: C,
        namespace: &[u8],
        bytes_max: u32,
        peer: PublicKey,
        stream: I,
        sink: O,
    ) -> Result<(Self::Sender<I, O>, Frames<I>), sake::Error> {
        let dial = self.inner.clone().dial(context, namespace, bytes_max, peer, stream, sink);
        let (sender, receiver) = dial.await.inspect_err(|error| self.note(error))?;
        Ok((sender, Frames(receiver, self.dropped)))
    }

    async fn listen<C, I, O, B, F>(
        self,
        context: C,
        namespace: &[u8],
        bytes_max: u32,
        admit: B,
        stream: I,
        sink: O,
    ) -> Result<(PublicKey, Self::Sender<I, O>, Frames<I>), sake::Error>
    where
        C: Clock + CryptoRng,
        I: Stream,
        O: Sink,
        B: FnOnce(PublicKey) -> F + Send,
        F: Future<Output = bool> + Send,
    {
        let slot = self.handshakes.admit(listener::address_of(&stream));
        let listen = self.inner.clone().listen(context, namespace, bytes_max, admit, stream, sink);
        let displaced = || sake::Error::Frame(codec::Error::RecvFailed(Error::Closed));
        let outcome = slot.hold(listen).await.ok_or_else(displaced)?;
        let (peer, sender, receiver) = outcome.inspect_err(|error| self.note(error))?;
        Ok((peer, sender, Frames(receiver, self.dropped)))
    }
}

pub struct Frames<I: Stream>(cups::Receiver<ChaCha20Poly1305, I>, Dropped);

impl<I: Stream> Receiver for Frames<I> {
    type Error = cups::Error;

    async fn recv(&mut self) -> Result<IoBufs, cups::Error> {
        use cups::Error::{InvalidVarint, OpenFailed, RecvTooLarge};
        let frame = self.0.recv().await;
        if let Err(OpenFailed | RecvTooLarge(_) | InvalidVarint) = frame {
            self.1.count();
        }
        frame
    }
}
