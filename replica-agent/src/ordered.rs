//! CREATE DATABASE, DROP DATABASE and renaming one. No transaction can hold them, so they are
//! ordered first, and then each replica runs them. Running one twice after a crash changes nothing.

use std::time::Duration;

use bytes::Bytes;
use pgbft_protocol::{Context, Done, Position, Record, Reply, Setting, Statement, Step};
use pgbft_sql::Dialect;
use tokio::time::sleep;

use crate::{
    agent::Agent,
    backend::{Broken, Function, Purpose, StepResult, Transaction},
    database::HOME,
    store::Mark,
};

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A command that has not failed by then is allowed, and may be waiting for other connections.
const EVICTION_INTERVAL: Duration = Duration::from_millis(200);
const NO_ARGUMENTS: Bytes = Bytes::from_static(&[0; 6]);
const OBJECT_IN_USE: &[u8] = b"55006";
const HOME_IN_USE: &[u8] = b"database \"postgres\" is being accessed by other users";

/// The statement's own failure is its result, and the proxy is told of it.
pub async fn run(
    agent: &Agent,
    record: &Record,
    statement: &Statement,
    mark: Mark,
) -> Result<(), Broken> {
    // The newest mark may be in the database that is about to go.
    let before = Position(mark.position.0.saturating_sub(1));
    write_mark(agent, Mark { position: before, index: i32::MAX.unsigned_abs() }).await?;

    let command = pgbft_sql::database_command(&statement.sql, Dialect::default());
    let mut exclusive = command.and_then(|command| command.exclusive);
    // What fails after a restart may have succeeded before it.
    let responder = agent.proxies.responder(&record.ticket).filter(|_| !agent.is_catching_up());
    loop {
        let mut frames = Vec::new();
        let result = attempt(agent, record, statement, exclusive.as_deref(), &mut frames).await?;
        let in_use = |error: &pgbft_frames::Report| {
            // The agent itself always uses the home database, so that failure is every replica's.
            error.code() == OBJECT_IN_USE
                && error.get(b'D').is_some()
                && error.message().strip_prefix(b"source ").unwrap_or(error.message())
                    != HOME_IN_USE
        };
        if let Some(error) = result.error.filter(|error| error.is_transient() || in_use(error)) {
            tracing::warn!(transaction = %record.ticket.id, %error, "cannot commit yet");
            // The name was in the client's encoding, and may not have matched.
            exclusive = exclusive.filter(|_| !in_use(&error));
            sleep(RETRY_PAUSE).await;
            continue;
        }
        agent.database.pool.outdate();
        write_mark(agent, mark).await?;
        if let Some(responder) = &responder {
            let (frames, digest, position) = (frames.into(), result.digest, mark.position);
            responder.post(Reply::Done(Done {
                frames,
                digest,
                position,
                exact: true,
                catalog_only: false,
            }));
        }
        return Ok(());
    }
}

/// Ends the other connections to `exclusive`, or without it to every database but the home one.
async fn attempt(
    agent: &Agent,
    record: &Record,
    statement: &Statement,
    exclusive: Option<&[u8]>,
    frames: &mut Vec<u8>,
) -> Result<StepResult, Broken> {
    let mut context: Context = record.context.clone();
    let unlimited = |name: &str| Setting { name: name.into(), value: "0".into() };
    context.settings.extend(["statement_timeout", "lock_timeout"].map(unlimited));
    let backend = agent.database.pool.take(&context, Purpose::Replay).await?;
    agent.database.pool.outdate();
    // That is without FORCE, whatever the proxy signed.
    let sql =
        Bytes::copy_from_slice(pgbft_sql::analyze(&statement.sql, Dialect::default()).sql.bytes());
    let pid = backend.pid();
    let statement = Statement { sql, arguments: Some(NO_ARGUMENTS), ..Statement::default() };
    let mut running = Transaction::outside(&agent.database, backend, &context, &statement);
    let evict = async {
        loop {
            sleep(EVICTION_INTERVAL).await;
            let sql = format!(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid <> {pid}
                 AND datname <> '{HOME}' AND '{}' IN ('', encode(convert_to(datname, 'UTF8'), 'hex'))",
                hex::encode(exclusive.unwrap_or_default())
            );
            if let Err(error) = agent.database.query(HOME, &sql).await {
                tracing::debug!(%error, "cannot end a database's connections");
            }
        }
    };
    let step = Step::Run(statement);
    tokio::select! {
        biased;
        result = running.read_step(&step, frames) => result,
        never = evict => never,
    }
}

async fn write_mark(agent: &Agent, mark: Mark) -> Result<(), Broken> {
    let mut home = agent.database.pool.admin(HOME, Purpose::Admin).await?;
    let arguments: [&[u8]; 4] =
        [&agent.database.key, &mark.position.0.to_be_bytes(), &mark.index.to_be_bytes(), b""];
    home.call(Function::Mark, &arguments).await.map(drop)
}
