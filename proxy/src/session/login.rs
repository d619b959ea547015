//! Logging a client in. The replicas agree on its password, on whether the login is good, and on
//! its settings.

use std::{sync::Arc, time::SystemTime};

use bytes::{BufMut, BytesMut};
use pgbft_frames::{Frame, Report, put_frame};
use pgbft_protocol::{Clock, Context, Isolation, Login, Statement};

use super::settings::Defaults;
use crate::{
    client::{Arguments, Client, Clients, Ended, Passwords, Registration, authenticate, startup},
    cluster::{Admitted, End, Read, Replicas},
    errors,
    metrics::Phase,
};

pub async fn log_in(
    replicas: &Arc<Replicas>,
    clients: &Arc<Clients>,
    client: &mut Client,
) -> Result<(Login, Defaults, Registration, Admitted), Ended> {
    let evicted = client.evicted();
    let (login, barred) = tokio::select! {
        identified = identify(replicas, clients, client) => identified?,
        () = evicted => return Err(Clients::too_many().into()),
    };
    let registration = clients.register(&login.database)?;
    client.leave_lobby();
    client.write(Frame::new(b'R', &[0; 4]).bytes()).await?;

    let _timer = replicas.metrics.time(Phase::Login);
    let (clock, isolation) = (Clock::of(SystemTime::now()), Isolation::ReadCommitted);
    let context = Context { login, settings: Vec::new(), isolation, clock, seed: [0; 32] }
        .with_mixed(replicas.in_force().mixed_versions);
    let (sql, arguments) =
        (Defaults::query(replicas.oldest_of_versions()).into(), Some(Arguments::NONE.bytes));
    let statement = Statement { sql, arguments, reusable: true, ..Statement::default() };
    let mut read = Read::plain(&context, statement);
    let answer = replicas.read(&mut read).await.map_err(Ended::Fatal)?;
    if let End::Error(error) = answer.end {
        return Err(Ended::Fatal(error));
    }
    // The role may have been made just now, with a password that this client was not asked for.
    if barred {
        let message = format!("role \"{}\" is not permitted to log in", context.login.role);
        return Err(Report::error("28000", message).into());
    }
    let admitted = replicas.admit(&context.login).await.map_err(Ended::Fatal)?;
    let defaults = Defaults::parse(answer.body);
    let defaults = defaults
        .ok_or(Ended::Fatal(errors::unavailable("The login's settings cannot be read.")))?;

    let mut key = BytesMut::new();
    put_frame(&mut key, b'K', |out| {
        out.put_u32(registration.pid);
        out.put_u32(registration.secret);
    });
    client.write(&key).await?;
    Ok((context.login, defaults, registration, admitted))
}

/// Who the client is, and whether that role was found to be missing or NOLOGIN.
async fn identify(
    replicas: &Arc<Replicas>,
    clients: &Clients,
    client: &mut Client,
) -> Result<(Login, bool), Ended> {
    let login = startup(client, clients).await?;
    if replicas.is_blacklisted() {
        return Err(Report::blacklisted().into());
    }
    let (role, passwords) = (&login.role, client.passwords());
    if passwords == Passwords::Never {
        return Ok((login, false));
    }
    let credentials = replicas.credentials(role).await?;
    if passwords == Passwords::Always || !credentials.verifier.is_empty() {
        let now = Clock::of(SystemTime::now());
        authenticate(client, role, &credentials, now, replicas.mock_salt(role)).await?;
    }
    Ok((login, !credentials.may_log_in))
}
