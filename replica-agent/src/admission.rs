//! Whether a new client may log in: the checks that the server cannot make, since it sees pooled
//! connections and not clients.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pgbft_frames::Report;
use pgbft_protocol::{CENSUS_ENTRIES_MAX, Login, Position, Reply, Room, Sessions};

use crate::{
    agent::Agent,
    backend::{Broken, Purpose, names_libraries},
    database::HOME,
    responder::Responder,
};

/// A proxy that has clients repeats its census several times within this.
const CENSUS_LIFE: Duration = Duration::from_secs(10);
const NAME_BYTES_MAX: usize = 63;

/// The clients of the proxy on each link, and when it last told of them.
#[derive(Default)]
pub struct Census(Mutex<HashMap<u64, (Vec<Sessions>, Instant)>>);

impl Census {
    pub fn note(&self, link: u64, all: impl Iterator<Item = Sessions>) {
        let named = |it: &Sessions| it.role.len().max(it.database.len()) <= NAME_BYTES_MAX;
        let all = all.filter(named).take(CENSUS_ENTRIES_MAX).collect();
        self.0.lock().insert(link, (all, Instant::now()));
    }

    pub fn forget(&self, link: u64) {
        self.0.lock().remove(&link);
    }

    /// How many places `limit` leaves, beside the `counted` clients on links other than `link`.
    fn room(&self, limit: &str, link: u64, counted: impl Fn(&Sessions) -> bool) -> Option<u32> {
        let (limit, census) = (limit.parse::<u32>().ok()?, self.0.lock());
        let others =
            census.iter().filter(|(of, (_, at))| **of != link && at.elapsed() < CENSUS_LIFE);
        let sessions = others.flat_map(|(_, (all, _))| all).filter(|sessions| counted(sessions));
        Some(sessions.fold(limit, |room, sessions| room.saturating_sub(sessions.count)))
    }
}

/// Answers the proxy on `link`.
pub async fn serve(
    agent: &Agent,
    link: u64,
    login: Login,
    least: Position,
    responder: &Responder,
) -> Result<(), Broken> {
    if !agent.reach(least).await {
        return Err(Broken::Other("it is behind"));
    }
    let name = |text: &str| format!("convert_from(decode('{}', 'hex'), 'UTF8')", hex::encode(text));
    let sql = format!(
        "SELECT datallowconn, CASE WHEN NOT rolsuper THEN rolconnlimit END,
           CASE WHEN NOT rolsuper THEN datconnlimit END,
           EXISTS (SELECT FROM pg_db_role_setting, unnest(setconfig) setting
             WHERE setrole IN (0, r.oid) AND setting ^@ 'local_preload_libraries=')
         FROM pg_authid r, pg_database WHERE rolname = {}::name AND datname = {}::name",
        name(&login.role),
        name(&login.database)
    );
    let logins = &agent.site.logins;
    let row = {
        let mut backend = agent.database.pool.admin(HOME, Purpose::Read).await?;
        let _settled = logins.bypass.settled().await;
        backend.query(&sql).await?.concat()
    };
    let [is_open, role_limit, database_limit, preloads] = &row[..] else {
        // The server itself says best which of the two is missing.
        logins.check_libraries(&login).await?;
        return Err(Broken::Other("the role or the database has only just been made"));
    };
    if is_open != "t" {
        let message =
            format!("database \"{}\" is not currently accepting connections", login.database);
        return Err(Broken::Refused(Report::error("55000", message).severity("FATAL")));
    }
    if preloads == "t" || names_libraries(&login) {
        logins.check_libraries(&login).await?;
    }
    responder.post(Reply::Room(Room {
        role: agent.census.room(role_limit, link, |it| it.role == login.role),
        database: agent.census.room(database_limit, link, |it| it.database == login.database),
    }));
    Ok(())
}
