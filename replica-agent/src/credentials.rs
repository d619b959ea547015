//! Roles' password verifiers, for the proxies that may act for those roles.

use pgbft_protocol::{Clock, Credentials, Position, Reply};

use crate::{
    agent::Agent,
    backend::{Broken, Purpose},
    database::HOME,
    responder::Responder,
};

pub async fn serve(
    agent: &Agent,
    role: &str,
    least: Position,
    responder: &Responder,
) -> Result<(), Broken> {
    if !agent.reach(least).await {
        return Err(Broken::Other("it is behind"));
    }
    let sql = format!(
        "SELECT rolpassword, rolcanlogin, CASE WHEN rolvaliduntil IS NOT NULL
            THEN least(greatest(extract(epoch FROM rolvaliduntil), 0) * 1e6, 9e18)::int8 END
         FROM pg_authid WHERE rolname = convert_from(decode('{}', 'hex'), 'UTF8')::name",
        hex::encode(role)
    );
    // Strangers can cause this, so it must not take the connections that commits need.
    let mut backend = agent.database.pool.admin(HOME, Purpose::Read).await?;
    let before = agent.position();
    let credentials = match &backend.query(&sql).await?.concat()[..] {
        [verifier, may_log_in, micros] => Credentials {
            verifier: verifier.clone(),
            valid_until: micros.parse().ok().map(Clock),
            may_log_in: may_log_in == "t",
        },
        _ => Credentials::default(),
    };
    drop(backend);
    let position = (agent.touched() == before).then_some(before);
    responder.send(Reply::Credentials(credentials, position)).await;
    Ok(())
}
