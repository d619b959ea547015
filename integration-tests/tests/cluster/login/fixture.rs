//! Certificates, and a plain server that asks for passwords.

use std::{fs, io, path::PathBuf, process::Command, sync::Arc};

use pgbft_integration_tests::{Database, Output, Plain, rows, run, wait_until};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{
    TlsConnector,
    client::TlsStream,
    rustls::{
        ClientConfig, RootCertStore,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, pem::PemObject},
    },
};

pub const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
pub const ELLIPTIC: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// A directory with `ca.crt`, and `server.crt` and `server.key` for 127.0.0.1.
pub struct Certificates(TempDir);

impl Certificates {
    pub async fn new() -> Self {
        let this = Self(tempfile::tempdir().unwrap());
        let request = format!("req -x509 -nodes {ELLIPTIC}");
        this.openssl(&format!("{request} -subj /CN=ca -keyout ca.key -out ca.crt")).await;
        this.openssl(&format!(
            "{request} -subj /CN=server -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
        ))
        .await;
        this
    }

    pub async fn openssl(&self, arguments: &str) {
        let mut command = Command::new("openssl");
        command.args(arguments.split_whitespace()).current_dir(&self.0);
        run(command, b"").await.success();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The options that serve `NAME.crt` and `NAME.key`, and then `more`.
    pub fn options(&self, name: &str, more: &[&str]) -> Vec<String> {
        let stem = self.path(name).display().to_string();
        let files = [format!("--tls-cert={stem}.crt"), format!("--tls-key={stem}.key")];
        files.into_iter().chain(more.iter().map(ToString::to_string)).collect()
    }

    /// Asks for TLS with `early` sent in the same packet, and shakes hands.
    pub async fn dial(&self, server: &Database, early: &[u8]) -> TlsStream<TcpStream> {
        self.try_dial(server, early).await.unwrap()
    }

    pub async fn try_dial(
        &self,
        server: &Database,
        early: &[u8],
    ) -> io::Result<TlsStream<TcpStream>> {
        let mut stream = TcpStream::connect(("127.0.0.1", server.port())).await.unwrap();
        stream.write_all(&[&SSL_REQUEST, early].concat()).await.unwrap();
        assert_eq!(stream.read_u8().await.unwrap(), b'S');
        self.shake_hands(stream, &[]).await
    }

    pub async fn shake_hands(
        &self,
        stream: TcpStream,
        protocols: &[&str],
    ) -> io::Result<TlsStream<TcpStream>> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.path("ca.crt")).unwrap()).unwrap();
        let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap();
        let mut config = config.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        let connector = TlsConnector::from(Arc::new(config));
        connector.connect("127.0.0.1".try_into().unwrap(), stream).await
    }

    /// Has psql print `current_user`, trusting the certificates in the file `root`.
    pub async fn psql(&self, server: &Database, root: &str, settings: &str) -> Output {
        let mut command = server.client_program("psql");
        command.env("PGSSLROOTCERT", self.path(root));
        command.args(["-XAtw", "-c", "SELECT current_user", "-d", settings]);
        run(command, b"").await
    }
}

/// A plain server with TLS, where every role but `postgres` needs SCRAM.
pub async fn guarded_plain(certificates: &Certificates) -> Plain {
    let plain = Plain::start().await;
    let client = plain.connect().await;
    let rules = "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256";
    for (name, text) in [
        ("server.crt", certificates.read("server.crt")),
        ("server.key", certificates.read("server.key")),
        ("pg_hba.conf", rules.into()),
    ] {
        let lines = format!("SELECT string_to_table('{text}', E'\\n')");
        rows(&client, &format!("COPY ({lines}) TO PROGRAM 'umask 077; cat > {name}'")).await;
    }
    rows(&client, "ALTER SYSTEM SET ssl = on").await;
    rows(&client, "SELECT pg_reload_conf()").await;
    wait_until("TLS is on", async || plain.database().value("SHOW ssl").await == "on").await;
    plain
}

pub fn as_user(server: &Database, role: &str, password: &str) -> Database {
    let mut database = server.clone().as_role(role);
    database.config.password(password);
    database
}

/// `ok`, or the SQLSTATE that tokio-postgres is refused with.
pub async fn attempt(server: &Database, role: &str, password: &str) -> String {
    match as_user(server, role, password).try_connect().await {
        Ok(_) => "ok".into(),
        Err(error) => error.code().unwrap_or_else(|| panic!("{role}: {error:?}")).code().into(),
    }
}
