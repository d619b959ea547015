//! Opens connections for sessions that are already logged in.
//!
//! On PostgreSQL, a session outlasts what only keeps new ones out. Here it may need a new connection
//! at any time, on any replica, so those obstacles are passed over.

use std::{path::PathBuf, sync::Arc};

use pgbft_frames::Report;
use pgbft_protocol::{Login, Setting};

use super::{Admin, Broken, Bypass, Urgency, connection::Connection};

/// Whether the server may have refused a login for `CONNECTION LIMIT` or `ALLOW_CONNECTIONS`.
pub fn is_restriction(code: &[u8]) -> bool {
    matches!(code, b"53300" | b"55000")
}

/// Whether a client's own startup options may have libraries loaded.
pub fn names_libraries(login: &Login) -> bool {
    let mut texts = login.options.iter().flat_map(|option| [&option.name, &option.value]);
    texts.any(|text| text.to_ascii_lowercase().contains("preload"))
}

pub struct Logins {
    pub admin: Arc<Admin>,
    pub bypass: Arc<Bypass>,
    pub socket_path: PathBuf,
}

impl Logins {
    pub fn new(admin: Admin) -> Arc<Self> {
        let (socket_path, admin) = (admin.socket_path(), Arc::new(admin));
        Arc::new(Self { bypass: Bypass::new(admin.clone()), admin, socket_path })
    }

    pub(super) async fn open(&self, login: &Login, urgency: Urgency) -> Result<Connection, Broken> {
        let refusal = match self.open_as_configured(login, urgency).await {
            Err(Broken::Refused(refusal)) if !refusal.is_transient() => refusal,
            result => return result,
        };
        // Any role can name a library that does not load. The errors of that have no code in common.
        let mut bare = login.clone();
        bare.options.push(Setting { name: "local_preload_libraries".into(), value: String::new() });
        match self.open_as_configured(&bare, urgency).await {
            Err(Broken::Refused(error)) if !error.is_transient() => Err(Broken::Refused(refusal)),
            result => result,
        }
    }

    /// Fails if the libraries that `login` is to load would keep a new client out.
    pub async fn check_libraries(&self, login: &Login) -> Result<(), Broken> {
        self.open_as_configured(login, Urgency::Yields).await.map(drop)
    }

    async fn open_as_configured(
        &self,
        login: &Login,
        urgency: Urgency,
    ) -> Result<Connection, Broken> {
        let open = || Box::pin(Connection::open(&self.socket_path, login));
        match open().await {
            Err(Broken::Refused(refusal)) if is_restriction(refusal.code()) => {
                match self.bypass.during(&login.role, &login.database, urgency, open()).await {
                    Ok(result) => result,
                    Err(_) if refusal.is_transient() => Err(Broken::Refused(refusal)),
                    Err(error) => Err(Broken::Refused(
                        Report::error("55P03", "could not connect to a database that is closed")
                            .detail(format!("{error:#}"))
                            .hint("End the transactions that change roles or databases."),
                    )),
                }
            }
            result => result,
        }
    }
}
