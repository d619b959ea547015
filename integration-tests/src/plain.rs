//! The oracle.

use pgbft::postgres::PlainServer;

use crate::{Database, cluster::print_tail, database::POSTGRES};

/// One PostgreSQL server without pgbft, made the way a replica's is.
pub struct Plain(PlainServer);

impl Plain {
    pub async fn start() -> Self {
        Self(PlainServer::start(&POSTGRES, &[("fsync", "off")]).await.unwrap())
    }

    pub fn database(&self) -> Database {
        Database::at(&self.0.url())
    }

    pub async fn connect(&self) -> tokio_postgres::Client {
        self.database().connect().await
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        if std::thread::panicking() {
            print_tail("plain PostgreSQL", &self.0.log());
        }
    }
}
