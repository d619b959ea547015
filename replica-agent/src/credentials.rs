//! Roles' password verifiers, for the proxies that may act for those roles.

use pgbft_protocol::{Clock, Credentials, Position, Reply};

use crate::{agent::Agent, backend::Broken, database::HOME, responder::Responder};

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
        "SELECT rolpassword,
            least(greatest(extract(epoch FROM rolvaliduntil), 0) * 1e6, 9e18)::int8, rolvaliduntil
         FROM pg_authid WHERE rolname = convert_from(decode('{}', 'hex'), 'UTF8')::name",
        hex::encode(role)
    );
    let credentials = match &agent.database.query(HOME, &sql).await?.concat()[..] {
        [verifier, micros, limit] => Credentials {
            verifier: verifier.clone(),
            valid_until: micros.parse().ok().filter(|_| !limit.is_empty()).map(Clock),
        },
        _ => Credentials::default(),
    };
    responder.send(Reply::Credentials(credentials, agent.touched())).await;
    Ok(())
}
