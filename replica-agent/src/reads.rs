//! Statements that change no data: reads, which are always rolled back, and VACUUM and its kin.

use std::sync::Arc;

use pgbft_protocol::{At, Clock, Context, Position, PublicKey, Reply, Statement, Step, Testimony};
use pgbft_sql::{Dialect, Kind};

use crate::{
    agent::Agent,
    backend::{Broken, Purpose, Transaction},
    pins::{self, Snapshot},
    responder::{Relay, Responder},
};

pub struct Read {
    pub proxy: PublicKey,
    pub context: Context,
    pub at: At,
    pub clock: Option<Clock>,
    pub statement: Statement,
    pub rows: bool,
    /// The answer is a testimony.
    pub signs: bool,
}

/// Waits until the state that `at` asks for can be seen.
pub async fn locate(
    agent: &Agent,
    context: &Context,
    at: At,
) -> Result<Option<Arc<Snapshot>>, Broken> {
    match at {
        At::Least(position) if agent.reach(position).await => Ok(None),
        At::Least(_) => Err(Broken::Other("it is behind")),
        At::Pinned(position) => {
            match pins::wait_for(agent, &context.login.database, position).await {
                None => Err(Broken::Other("it does not have the transaction's snapshot")),
                snapshot => Ok(snapshot),
            }
        }
    }
}

pub async fn read(agent: &Agent, read: Read, responder: &Responder) -> Result<(), Broken> {
    let Read { proxy, context, at, clock, statement, rows, signs } = read;
    let question = signs.then(|| Testimony::question(&context, &statement));
    let snapshot = locate(agent, &context, at).await?;
    let backend = agent.database.pool.take_for(proxy, &context, Purpose::Read).await?;
    // These run no user's code, and must not see a transaction_read_only that the client never set.
    let word = pgbft_sql::first_word(&statement.sql);
    let read_only = !matches!(word.as_deref(), Some("show" | "set" | "reset"));
    let name = snapshot.as_ref().map(|snapshot| snapshot.name.as_str());
    let tick = clock.unwrap_or(context.clock);
    let mut transaction =
        Transaction::begin_read(&agent.database, backend, &context, tick, name, read_only);
    let step = Step::Run(statement);
    transaction.queue_step(&step, None, &[])?;
    let checked =
        snapshot.as_ref().is_some_and(|snapshot| agent.is_rewritten_since(snapshot.position));
    if checked {
        transaction.queue_snapshot_check();
    }
    transaction.end_read();

    let (before, mut relay) = (agent.position(), Relay::new(responder, rows));
    let (bypass, began) = (&agent.site.logins.bypass, agent.site.logins.bypass.now());
    let result = transaction.read_step(&step, &mut relay).await?;
    let is_settled = snapshot.is_some() || !bypass.overlaps(began);
    let (position, exact) = match &snapshot {
        Some(snapshot) if !checked && agent.is_rewritten_since(snapshot.position) => {
            return Err(Broken::Other("a table was rewritten during the statement"));
        }
        Some(snapshot) => (snapshot.position, true),
        None => (agent.touched(), agent.touched() == before && is_settled),
    };
    if let Some(question) = question {
        let testimony = Testimony { question, position, answer: result.digest };
        responder.post(Reply::Testimony(agent.key.sign(agent.cluster().id, testimony)));
    }
    relay.done(result.digest, position, exact, result.catalog_only && is_settled).await;
    let _ = transaction.backend.finish().await;
    Ok(())
}

/// Users' index functions run here too. They can write no row, since no transaction was opened.
pub async fn maintain(
    agent: &Agent,
    context: Context,
    least: Position,
    statement: Statement,
    responder: &Responder,
) -> Result<(), Broken> {
    let word = pgbft_sql::first_word(&statement.sql);
    if !matches!(word.as_deref(), Some("vacuum" | "analyze" | "analyse" | "checkpoint"))
        || pgbft_sql::analyze(&statement.sql, Dialect::default()).kind != Kind::Maintenance
    {
        return Err(Broken::Other("only VACUUM and its kin run outside a transaction"));
    }
    locate(agent, &context, At::Least(least)).await?;
    let backend = agent.database.pool.take(&context, Purpose::Read).await?;
    let statement =
        Statement { sql: statement.sql, arguments: statement.arguments, ..Default::default() };
    let mut transaction = Transaction::outside(&agent.database, backend, &context, &statement);
    let (step, mut relay) = (Step::Run(statement), Relay::new(responder, true));
    let result = transaction.read_step(&step, &mut relay).await?;
    relay.done(result.digest, agent.touched(), false, false).await;
    Ok(())
}
