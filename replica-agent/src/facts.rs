//! What each database's schema means for the ways in which a batch may be replayed or applied.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::{agent::Agent, backend::Broken};

#[derive(Clone, Copy)]
pub struct SchemaFacts {
    /// What `pg_bft.initially_deferred` says.
    deferred: Option<bool>,
    /// Row images would run users' code, which might not work for the role that applies them.
    pub indexes_call_users: bool,
}

impl SchemaFacts {
    pub fn initially_deferred(self) -> Result<bool, Broken> {
        self.deferred.ok_or(Broken::Other("some constraints start deferred and others do not"))
    }
}

/// By database, at one generation of the schema.
#[derive(Default)]
pub struct Facts(Mutex<(u64, HashMap<String, SchemaFacts>)>);

impl Facts {
    pub async fn of(&self, agent: &Agent, database: &str) -> Result<SchemaFacts, Broken> {
        let generation = agent.database.pool.generation();
        let known = {
            let (known_at, known) = &mut *self.0.lock();
            if std::mem::replace(known_at, generation) != generation {
                known.clear();
            }
            known.get(database).copied()
        };
        if let Some(facts) = known {
            return Ok(facts);
        }
        let sql = "SELECT pg_bft.initially_deferred(), pg_bft.indexes_call_users()";
        let row = agent.database.query(database, sql).await?.concat();
        let flag = |at: usize| row.get(at).filter(|v| !v.is_empty()).map(|v| v == "t");
        let facts = SchemaFacts { deferred: flag(0), indexes_call_users: flag(1) != Some(false) };
        self.0.lock().1.insert(database.into(), facts);
        Ok(facts)
    }
}
