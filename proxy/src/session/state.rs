//! What a session keeps by name: settings, prepared statements and portals.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use pgbft_frames::{Frame, Report};

use super::{query::Query, rows::Rows, settings::Settings};
use crate::{client::Arguments, cluster::Answer, errors};

const NAMES_MAX: usize = 16_384;
/// The most that a session's prepared statements may hold in memory, and the most for its portals.
const NAMED_BYTES_MAX: usize = 128 << 20;

/// Cheap to clone, so that a transaction can be taken back to run again.
#[derive(Clone, Default)]
pub struct State {
    pub settings: Settings,
    pub prepared: Named<Prepared>,
    pub portals: Named<Portal>,
}

#[derive(Clone)]
pub struct Prepared {
    pub query: Arc<Query>,
    /// ParameterDescription, and RowDescription or NoData, once the replicas have been asked.
    pub description: Option<(Frame, Frame)>,
}

#[derive(Clone)]
pub struct Portal {
    pub prepared: Prepared,
    pub arguments: Arguments,
    /// Set once the statement has run; `answer.body` is then in `rows`.
    pub result: Option<(Arc<Answer>, Rows)>,
    /// Declared WITH HOLD, and whether that has been committed.
    pub hold: Option<bool>,
    /// How many savepoints there were when it was made.
    pub depth: usize,
}

pub trait Weigh {
    const WHAT: &str;
    fn bytes(&self) -> usize;
}

impl Weigh for Prepared {
    const WHAT: &str = "prepared statements";
    fn bytes(&self) -> usize {
        let described =
            self.description.iter().map(|(types, rows)| types.body().len() + rows.body().len());
        let types = size_of_val(&self.query.types[..]) + size_of_val(&self.query.user_types[..]);
        3 * self.query.text.len() + types + described.sum::<usize>()
    }
}

impl Weigh for Portal {
    const WHAT: &str = "cursors";
    fn bytes(&self) -> usize {
        let rows = self.result.as_ref().map_or(0, |(_, rows)| rows.weight());
        self.prepared.bytes() + self.arguments.bytes.len() + rows
    }
}

/// The unnamed one is kept apart, since it changes with nearly every statement.
#[derive(Clone)]
pub struct Named<T> {
    unnamed: Option<T>,
    named: Arc<HashMap<Bytes, T>>,
    bytes: usize,
}

impl<T> Default for Named<T> {
    fn default() -> Self {
        Self { unnamed: None, named: Arc::default(), bytes: 0 }
    }
}

impl<T: Clone + Weigh> Named<T> {
    pub fn get(&self, name: &[u8]) -> Option<&T> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub fn is_taken(&self, name: &[u8]) -> bool {
        self.named.contains_key(name)
    }

    /// Replaces any of that name.
    pub fn put(&mut self, name: &[u8], value: T) -> Result<(), Report> {
        self.remove(name);
        if name.is_empty() {
            self.unnamed = Some(value);
        } else if self.named.len() == NAMES_MAX
            || self.bytes + name.len() + value.bytes() > NAMED_BYTES_MAX
        {
            return Err(errors::too_many(T::WHAT));
        } else {
            self.bytes += name.len() + value.bytes();
            Arc::make_mut(&mut self.named).insert(Bytes::copy_from_slice(name), value);
        }
        Ok(())
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<T> {
        if name.is_empty() {
            return self.unnamed.take();
        }
        self.named.get(name)?;
        Arc::make_mut(&mut self.named)
            .remove(name)
            .inspect(|value| self.bytes -= name.len() + value.bytes())
    }

    /// `keep` must not change what a value weighs.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        self.unnamed.take_if(|value| !keep(value));
        if !self.named.is_empty() {
            Arc::make_mut(&mut self.named).retain(|_, value| keep(value));
            self.bytes = self.named.iter().map(|(name, value)| name.len() + value.bytes()).sum();
        }
    }

    pub fn clear_named(&mut self) {
        (self.named, self.bytes) = Default::default();
    }
}
