//! CREATE DATABASE, DROP DATABASE and renaming one. No transaction can hold them, so they are
//! ordered first, and then each replica runs them. Running one twice after a crash changes nothing.
//!
//! Every correct replica runs one on the same state. So a failure that does not come from timing or
//! resources is the same on all of them, and is the statement's result, even if it is the login's.

use std::time::Duration;

use bytes::Bytes;
use pgbft_frames::{Report, digest::ReplyHasher};
use pgbft_protocol::{
    Context, Digest, Done, Order, Position, Record, Reply, Setting, Statement, Step,
};
use pgbft_sql::Dialect;
use tokio::time::sleep;

use crate::{
    agent::Agent,
    backend::{Broken, Function, Purpose, Transaction, names_libraries},
    commit::may_pass,
    database::HOME,
    priority::Priority,
    stall::Obstacle,
    store::Mark,
};

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A command that has not failed by then is allowed, and may be waiting for other connections.
const EVICTION_INTERVAL: Duration = Duration::from_millis(200);
const NO_ARGUMENTS: Bytes = Bytes::from_static(&[0; 6]);
const OBJECT_IN_USE: &[u8] = b"55006";
const HOME_IN_USE: &[u8] = b"database \"postgres\" is being accessed by other users";
/// It is decided, so no setting of the client's may end it early.
const UNLIMITED: [(&str, &str); 4] = [
    ("exit_on_error", "off"),
    ("idle_session_timeout", "0"),
    ("lock_timeout", "0"),
    ("statement_timeout", "0"),
];

struct Answer {
    frames: Vec<u8>,
    digest: Digest,
    error: Option<Report>,
}

/// The statement's own failure is its result, and the proxy is told of it.
pub async fn run(
    agent: &Agent,
    record: &Record,
    statement: &Statement,
    mark: Mark,
    priority: &Priority,
    obstacle: &Obstacle<'_>,
) -> Result<(), Broken> {
    // The newest mark may be in the database that is about to go.
    let before = Position(mark.position.0.saturating_sub(1));
    write_mark(agent, Mark { position: before, index: i32::MAX.unsigned_abs() }, priority).await?;

    let command = pgbft_sql::database_command(&statement.sql, Dialect::default());
    let mut exclusive = command.and_then(|command| command.exclusive);
    // What fails after a restart may have succeeded before it.
    let responder = agent.proxies.responder(&record.ticket).filter(|_| !agent.is_catching_up());
    loop {
        let answer = match attempt(agent, record, statement, exclusive.as_deref(), priority).await {
            Err(Broken::Refused(error)) if is_local(agent, record, &error).await? => {
                return Err(Broken::Refused(error));
            }
            Err(Broken::Refused(error)) => refusal(agent, record, error)?,
            answer => answer?,
        };
        let in_use = |error: &Report| {
            // The agent itself always uses the home database, so that failure is every replica's.
            error.code() == OBJECT_IN_USE
                && error.get(b'D').is_some()
                && error.message().strip_prefix(b"source ").unwrap_or(error.message())
                    != HOME_IN_USE
        };
        if let Some(error) = answer.error.filter(|error| may_pass(error) || in_use(error)) {
            tracing::warn!(transaction = %record.ticket.id, %error, "cannot commit yet");
            obstacle.note(format_args!("it cannot apply position {}: {error}", mark.position));
            // The name was in the client's encoding, and may not have matched.
            exclusive = exclusive.filter(|_| !in_use(&error));
            sleep(RETRY_PAUSE).await;
            continue;
        }
        agent.database.pool.outdate();
        write_mark(agent, mark, priority).await?;
        if let Some(responder) = &responder {
            responder.post(Reply::Done(Done {
                frames: answer.frames.into(),
                digest: answer.digest,
                position: mark.position,
                exact: true,
                catalog_only: false,
            }));
        }
        return Ok(());
    }
}

/// Whether a login failed for this server's own files. A library that users have named for it, and
/// that does not load, gives the same errors on every server.
async fn is_local(agent: &Agent, record: &Record, error: &Report) -> Result<bool, Broken> {
    let stored = "SELECT 1 FROM pg_db_role_setting, unnest(setconfig) setting
        WHERE setting ^@ 'session_preload_libraries='";
    Ok(matches!(error.code(), [b'5', b'8', ..] | [b'X', b'X', ..])
        && !names_libraries(&record.context.login)
        && agent.database.query(HOME, stored).await?.is_empty())
}

/// The answer to a statement whose login was refused. The client's own session goes on.
fn refusal(agent: &Agent, record: &Record, error: Report) -> Result<Answer, Broken> {
    let frame = error.clone().severity("ERROR").frame(b'E');
    let mut hasher = ReplyHasher::new(Order::Any, agent.database.spool_directory.clone())
        .across_versions(record.context.is_mixed());
    hasher.add(&frame)?;
    Ok(Answer { frames: frame.bytes().to_vec(), digest: hasher.finish()?, error: Some(error) })
}

/// Ends the other connections to `exclusive`, or without it to every database but the home one.
async fn attempt(
    agent: &Agent,
    record: &Record,
    statement: &Statement,
    exclusive: Option<&[u8]>,
    priority: &Priority,
) -> Result<Answer, Broken> {
    let mut context: Context = record.context.clone();
    let unlimited =
        UNLIMITED.map(|(name, value)| Setting { name: name.into(), value: value.into() });
    context.settings.retain(|setting| {
        !UNLIMITED.iter().any(|(name, _)| setting.name.eq_ignore_ascii_case(name))
    });
    context.login.options.extend(unlimited);
    // Some replicas would otherwise find an idle connection, and others have to log in.
    agent.database.pool.outdate();
    let backend = agent.database.pool.take(&context, Purpose::Replay).await?;
    // That is without FORCE, whatever the proxy signed.
    let sql =
        Bytes::copy_from_slice(pgbft_sql::analyze(&statement.sql, Dialect::default()).sql.bytes());
    let pid = backend.pid();
    priority.enlist_alone(pid);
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
    let (step, mut frames) = (Step::Run(statement), Vec::new());
    let result = tokio::select! {
        biased;
        result = running.read_step(&step, &mut frames) => result,
        never = evict => never,
    };
    priority.dismiss(pid);
    result.map(|result| Answer { frames, digest: result.digest, error: result.error })
}

async fn write_mark(agent: &Agent, mark: Mark, priority: &Priority) -> Result<(), Broken> {
    let mut home = agent.database.pool.admin(HOME, Purpose::Admin).await?;
    let arguments: [&[u8]; 4] =
        [&agent.database.key, &mark.position.0.to_be_bytes(), &mark.index.to_be_bytes(), b""];
    priority.enlist_alone(home.pid());
    let marked = home.call(Function::Mark, &arguments).await;
    priority.dismiss(home.pid());
    marked.map(drop)
}
