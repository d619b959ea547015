//! Logging a client in. The replicas agree on whether the login is good, and on its settings.

use std::{sync::Arc, time::SystemTime};

use bytes::{BufMut, BytesMut};
use pgbft_frames::put_frame;
use pgbft_protocol::{Clock, Context, Isolation, Login, Statement};

use super::settings::Defaults;
use crate::{
    client::{Arguments, Client, Clients, Ended, Registration, startup},
    cluster::{End, Read, Replicas},
    errors,
};

pub async fn log_in(
    replicas: &Arc<Replicas>,
    clients: &Arc<Clients>,
    client: &mut Client,
) -> Result<(Login, Defaults, Registration), Ended> {
    let login = startup(client, clients).await?;
    let registration = clients.register().map_err(Ended::Fatal)?;
    let (clock, isolation) = (Clock::of(SystemTime::now()), Isolation::ReadCommitted);
    let context = Context { login, settings: Vec::new(), isolation, clock, seed: [0; 32] };
    let (sql, arguments) = (Defaults::query().into(), Some(Arguments::NONE.bytes));
    let statement = Statement { sql, arguments, reusable: true, ..Statement::default() };
    let mut read = Read::plain(&context, statement);
    let answer = replicas.read(&mut read).await.map_err(Ended::Fatal)?;
    if let End::Error(error) = answer.end {
        return Err(Ended::Fatal(error));
    }
    let defaults = Defaults::parse(answer.body);
    let defaults = defaults
        .ok_or(Ended::Fatal(errors::unavailable("The login's settings cannot be read.")))?;

    let mut welcome = BytesMut::new();
    put_frame(&mut welcome, b'R', |out| out.put_u32(0));
    put_frame(&mut welcome, b'K', |out| {
        out.put_u32(registration.pid);
        out.put_u32(registration.secret);
    });
    client.write(&welcome).await?;
    Ok((context.login, defaults, registration))
}
