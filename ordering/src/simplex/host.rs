//! Commonware's runtime with parts replaced. Consensus gets the journal for storage, and a clock
//! that runs only while there is work. The network gets another `listener`.

use std::{
    convert::Infallible,
    fmt::Display,
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, SystemTime},
};

use commonware_runtime::{
    Blob, BlobVersion, Clock, Error, Handle, IoBufs, IoBufsMut, Metrics, Name, ReadOptions,
    Spawner, Storage, Supervisor, WriteOptions,
    signal::Signal,
    telemetry::metrics::{Metric, Registered},
    tokio::Context,
};
use futures::future::Either;
use parking_lot::Mutex;
use rand::{Rng, TryCryptoRng, TryRng};
use tokio::sync::watch;

use super::journal::Journal;

pub struct Host<J = Arc<Mutex<Journal>>> {
    pub context: Context,
    journal: J,
    /// `None` for real time.
    clock: Option<watch::Receiver<SystemTime>>,
}

impl Host {
    pub fn new(
        context: Context,
        journal: Arc<Mutex<Journal>>,
        clock: watch::Receiver<SystemTime>,
    ) -> Self {
        Self { context, journal, clock: Some(clock) }
    }
}

impl Host<()> {
    pub fn for_network(context: Context) -> Self {
        Self { context, journal: (), clock: None }
    }
}

impl<J: Clone + Send + Sync + 'static> Supervisor for Host<J> {
    fn name(&self) -> Name {
        self.context.name()
    }

    fn child(&self, label: &'static str) -> Self {
        // The resolver compares its clock with that of the network's rate limiter.
        let clock = self.clock.clone().filter(|_| label != "resolver");
        Self { context: self.context.child(label), journal: self.journal.clone(), clock }
    }

    fn with_attribute(self, key: &'static str, value: impl Display) -> Self {
        Self { context: self.context.with_attribute(key, value), ..self }
    }
}

impl<J: Clone + Send + Sync + 'static> Spawner for Host<J> {
    // Every task stays on the one worker thread: see `gate`.
    fn shared(self, _blocking: bool) -> Self {
        self
    }

    fn dedicated(self) -> Self {
        self
    }

    fn spawn<F, Fut, T>(self, task: F) -> Handle<T>
    where
        F: FnOnce(Self) -> Fut + Send + 'static,
        Fut: Future<Output = T> + Send + 'static,
        T: Send + 'static,
    {
        let Self { context, journal, clock } = self;
        context.spawn(move |context| task(Self { context, journal, clock }))
    }

    async fn stop(self, value: i32, timeout: Option<Duration>) -> Result<(), Error> {
        self.context.stop(value, timeout).await
    }

    fn stopped(&self) -> Signal {
        self.context.stopped()
    }
}

impl<J: Clone + Send + Sync + 'static> Metrics for Host<J> {
    fn register<N: Into<String>, H: Into<String>, M: Metric>(
        &self,
        name: N,
        help: H,
        metric: M,
    ) -> Registered<M> {
        self.context.register(name, help, metric)
    }

    fn encode(&self) -> String {
        self.context.encode()
    }
}

impl<J: Clone + Send + Sync + 'static> Clock for Host<J> {
    fn current(&self) -> SystemTime {
        self.clock.as_ref().map_or_else(SystemTime::now, |clock| *clock.borrow())
    }

    fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send + 'static + use<J> {
        self.sleep_until(self.current() + duration)
    }

    fn sleep_until(&self, end: SystemTime) -> impl Future<Output = ()> + Send + 'static + use<J> {
        let Some(mut clock) = self.clock.clone() else {
            return Either::Left(self.context.sleep_until(end));
        };
        Either::Right(async move {
            if clock.wait_for(|now| *now >= end).await.is_err() {
                std::future::pending::<()>().await;
            }
        })
    }
}

impl<J: Clone + Send + Sync + 'static> governor::clock::Clock for Host<J> {
    type Instant = SystemTime;

    fn now(&self) -> SystemTime {
        self.current()
    }
}

impl<J: Clone + Send + Sync + 'static> governor::clock::ReasonablyRealtime for Host<J> {}

impl<J> TryRng for Host<J> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(rand::rng().next_u32())
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(rand::rng().next_u64())
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        rand::rng().fill_bytes(bytes);
        Ok(())
    }
}

impl<J> TryCryptoRng for Host<J> {}

/// Consensus uses one partition, so its name is ignored.
impl Storage for Host {
    type Blob = Section;

    async fn open_versioned(
        &self,
        _partition: &str,
        name: &[u8],
        versions: RangeInclusive<BlobVersion>,
    ) -> Result<(Section, u64, BlobVersion), Error> {
        let length = self.journal.lock().edit(name, usize::MAX).len() as u64;
        let section = Section { journal: self.journal.clone(), name: name.to_vec() };
        Ok((section, length, *versions.end()))
    }

    async fn remove(&self, _partition: &str, name: Option<&[u8]>) -> Result<(), Error> {
        let mut journal = self.journal.lock();
        let names = name.map_or_else(|| journal.names(), |name| vec![name.to_vec()]);
        names.iter().for_each(|name| journal.remove(name));
        Ok(())
    }

    async fn scan(&self, _partition: &str) -> Result<Vec<Vec<u8>>, Error> {
        Ok(self.journal.lock().names())
    }
}

/// One view's votes and certificates. Syncing it does nothing: `gate` syncs the whole journal
/// before a vote leaves.
pub struct Section {
    journal: Arc<Mutex<Journal>>,
    name: Vec<u8>,
}

impl Blob for Section {
    async fn read_at_buf(
        &self,
        offset: u64,
        length: usize,
        _buffers: impl Into<IoBufsMut> + Send,
        options: ReadOptions,
    ) -> Result<IoBufsMut, Error> {
        self.read_at(offset, length, options).await
    }

    async fn read_at(
        &self,
        offset: u64,
        length: usize,
        _: ReadOptions,
    ) -> Result<IoBufsMut, Error> {
        let journal = self.journal.lock();
        let bytes = journal.section(&self.name).and_then(|bytes| bytes.get(offset as usize..));
        let bytes = bytes.and_then(|bytes| bytes.get(..length));
        Ok(bytes.ok_or(Error::BlobInsufficientLength)?.to_vec().into())
    }

    async fn write_at(
        &self,
        offset: u64,
        buffers: impl Into<IoBufs> + Send,
        _: WriteOptions,
    ) -> Result<(), Error> {
        let (bytes, offset) = (buffers.into().coalesce(), offset as usize);
        let mut journal = self.journal.lock();
        let section = journal.edit(&self.name, offset);
        section.resize(section.len().max(offset + bytes.len()), 0);
        section[offset..][..bytes.len()].copy_from_slice(bytes.as_ref());
        Ok(())
    }

    async fn resize(&self, length: u64) -> Result<(), Error> {
        self.journal.lock().edit(&self.name, length as usize).resize(length as usize, 0);
        Ok(())
    }

    async fn sync(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn start_sync(&self) -> Handle<()> {
        Handle::ready(Ok(()))
    }
}
