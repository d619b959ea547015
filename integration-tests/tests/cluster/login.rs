//! Passwords and TLS.

mod exchange;
mod fixture;
mod passwords;

use std::{fs, os::unix::fs::PermissionsExt};

use nix::sys::{
    resource::{Resource, getrlimit, setrlimit},
    signal::Signal,
};
use pgbft_integration_tests::{Cluster, Proxy, Setup, Wire, pgbft, rows, run, value, wait_until};
use postgres_protocol::password::scram_sha_256;
use tokio_postgres::NoTls;

use self::fixture::{Certificates, ELLIPTIC, as_user, attempt, guarded_plain};

const ROLES: &str = r#"
    CREATE ROLE app LOGIN PASSWORD 'secret';
    CREATE ROLE expired LOGIN PASSWORD 'secret' VALID UNTIL '2001-01-01';
    CREATE ROLE ancient LOGIN PASSWORD 'secret' VALID UNTIL '-infinity';
    CREATE ROLE lasting LOGIN PASSWORD 'secret' VALID UNTIL 'infinity';
    CREATE ROLE barred NOLOGIN PASSWORD 'secret';
    CREATE ROLE bare LOGIN;
    CREATE ROLE old LOGIN PASSWORD 'md5e0b0e4ba3d4dfc8d6b0b4a3e0d7a1c55';
    CREATE ROLE "o'""; é" LOGIN PASSWORD 'secret' VALID UNTIL '2999-01-01';
    CREATE ROLE nnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnn LOGIN PASSWORD 'secret'
"#;
const STRICT: &str = "user=app password=secret sslmode=verify-full channel_binding=require";

#[tokio::test]
async fn logins_are_answered_as_plain_postgresql_answers_them() {
    let (cluster, certificates) = (Cluster::start().await, Certificates::new().await);
    let plain = guarded_plain(&certificates).await;
    cluster.proxy().rows(ROLES).await;
    plain.database().rows(ROLES).await;
    let options = certificates.options("server", &["--passwords=always"]);
    let proxy = Proxy::start(&cluster, &options).await;
    let server = &proxy.database;

    let ours = exchange::transcripts(server, &certificates).await;
    let theirs = exchange::transcripts(&plain.database(), &certificates).await;
    let differences: Vec<_> = ours.iter().zip(&theirs).filter(|(a, b)| a != b).collect();
    assert!(differences.is_empty(), "the proxy, then PostgreSQL: {differences:#?}");
    assert_eq!(ours.iter().filter(|lines| lines.contains("\"ready\"")).count(), 5);
    assert!(proxy.log().lines().any(|line| line.contains("\"old\"") && line.contains("MD5")));

    for server in [server, &plain.database()] {
        assert!(exchange::refuses_injection(server, &certificates).await);
        assert_eq!(exchange::direct(server, &certificates, &[]).await, None);
        assert_eq!(exchange::direct(server, &certificates, &["http/1.1"]).await, None);
    }
    let offer = exchange::direct(server, &certificates, &["postgresql"]).await;
    assert_eq!(offer.as_deref(), Some("SCRAM-SHA-256-PLUS"));
    passwords::are_prepared_alike(&cluster.proxy(), server).await;
    passwords::are_prepared_alike(&plain.database(), &plain.database()).await;

    // Asking twice, or after a restart, does not show which roles exist.
    let salt = exchange::salt(server, "nobody").await;
    let restarted = Proxy::start(&cluster, &options).await;
    assert_eq!(exchange::salt(&restarted.database, "nobody").await, salt);
    assert_ne!(exchange::salt(server, "no one").await, salt);

    for more in ["", "ssl_max_protocol_version=TLSv1.2"] {
        let psql = certificates.psql(server, "ca.crt", &format!("{STRICT} {more}")).await;
        assert_eq!(psql.success(), "app\n");
    }
    let psql = certificates.psql(server, "ca.crt", &format!("{STRICT} password=wrong")).await;
    assert!(psql.failure().contains("password authentication failed for user \"app\""));

    // Strangers that say nothing give way to a client that logs in, and never push out a session.
    let (_, files_max) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, files_max.min(8192), files_max).unwrap();
    let (session, mut idle) = (as_user(server, "app", "secret").connect().await, Vec::new());
    for _ in 0..1024 {
        idle.push(Wire::dial(server).await);
    }
    assert_eq!(attempt(server, "app", "secret").await, "ok");
    assert!(idle[0].until(b"").await[0].contains("C=53300"));
    assert_eq!(value(&session, "SELECT 1").await, "1");
    drop(idle);

    // A script that gives no password still gets in on loopback, but only where none is set.
    let lenient = Proxy::start(&cluster, &[]).await;
    assert_eq!(lenient.database.value("SELECT current_user").await, "postgres");
    let mut outcomes = Vec::new();
    for role in ["bare", "app", "expired", "old", "nobody"] {
        outcomes.push(attempt(&lenient.database, role, "wrong").await);
    }
    assert_eq!(outcomes, ["ok", "28P01", "28P01", "28P01", "28000"]);
    assert_eq!(attempt(server, "postgres", "").await, "28P01");
    assert_eq!(attempt(&cluster.proxy(), "app", "wrong").await, "ok");
}

#[tokio::test]
async fn one_replica_can_neither_let_someone_in_nor_lock_someone_out() {
    let mut cluster = Cluster::start().await;
    cluster.proxy().rows(&format!("{ROLES}; CREATE TABLE t (n int); GRANT ALL ON t TO app")).await;
    let proxy = Proxy::start(&cluster, &["--passwords=always".into()]).await;
    let server = &proxy.database;
    let truth = "SELECT rolpassword FROM pg_authid WHERE rolname = 'app'";
    let (truth, forged) = (cluster.direct(0).value(truth).await, scram_sha_256(b"forged"));

    for replica in 0..4 {
        let tamper = async |sql: &str| cluster.tamper(replica, sql).await;
        let lies = format!(
            "ALTER ROLE app PASSWORD '{forged}'; ALTER ROLE bare PASSWORD '{forged}';
             CREATE ROLE intruder SUPERUSER LOGIN PASSWORD '{forged}';
             ALTER ROLE expired VALID UNTIL 'infinity'; ALTER ROLE barred LOGIN;
             ALTER ROLE lasting NOLOGIN VALID UNTIL '2001-01-01'"
        );
        tamper(&lies).await;
        for (role, password, expected) in [
            ("app", "forged", "28P01"),
            ("app", "secret", "ok"),
            ("bare", "forged", "28P01"),
            ("intruder", "forged", "28P01"),
            ("expired", "secret", "28P01"),
            ("barred", "secret", "28000"),
            ("lasting", "secret", "ok"),
        ] {
            assert_eq!(attempt(server, role, password).await, expected, "{replica}: {role}");
        }
        wait_until("the replica is suspected", async || {
            assert_eq!(attempt(server, "app", "secret").await, "ok");
            cluster.suspects().await == [replica]
        })
        .await;
        let repair = format!(
            "ALTER ROLE app PASSWORD '{truth}'; ALTER ROLE bare PASSWORD NULL; DROP ROLE intruder;
             ALTER ROLE expired VALID UNTIL '2001-01-01'; ALTER ROLE barred NOLOGIN;
             ALTER ROLE lasting LOGIN VALID UNTIL 'infinity'"
        );
        tamper(&repair).await;
    }

    // A change through one proxy holds at once on another, while a replica is silent or gone.
    let admin = cluster.connect().await;
    let follower = (cluster.coordinator().await + 1) % 4;
    cluster.signal_agent(follower, Signal::SIGSTOP);
    assert_eq!(attempt(server, "app", "secret").await, "ok");
    cluster.kill_agent(follower).await;
    for (old, new) in [("secret", "pässwörd"), ("pässwörd", "third")] {
        rows(&admin, &format!("ALTER ROLE app PASSWORD '{new}'")).await;
        assert_eq!(attempt(server, "app", old).await, "28P01");
        as_user(server, "app", new).rows("INSERT INTO t VALUES (1)").await;
    }
    rows(&admin, "DROP ROLE lasting").await;
    assert_eq!(attempt(server, "lasting", "secret").await, "28P01");
}

#[tokio::test]
async fn dev_can_require_passwords_and_tls_with_the_certificates_that_people_have() {
    let certificates = Certificates::new().await;
    let arguments = certificates.options("server", &["--passwords=if-set", "--require-tls"]);
    let mut cluster = Cluster::start_with(Setup { arguments, ..Setup::default() }).await;
    let server = &cluster.proxy();
    assert_eq!(attempt(server, "postgres", "").await, "28000");
    let first = "\\set ON_ERROR_STOP\nCREATE ROLE app LOGIN PASSWORD 'secret'";
    server.psql(first).await.success();
    assert_eq!(certificates.psql(server, "ca.crt", STRICT).await.success(), "app\n");

    let (app, stream) = (as_user(server, "app", "secret"), certificates.dial(server, b"").await);
    let (client, connection) = app.config.connect_raw(stream, NoTls).await.unwrap();
    tokio::spawn(connection);
    let long = value(&client, &format!("SELECT repeat('{}', 8)", "x".repeat(1 << 20))).await;
    assert_eq!(long.len(), 8 << 20);
    // libpq before 17 cancels without TLS, whatever the session has.
    let coordinator = cluster.direct(cluster.coordinator().await);
    for encrypted in [true, false] {
        let cancel = async {
            coordinator.wait_for_waiters("PgSleep", 1).await;
            let token = client.cancel_token();
            match encrypted {
                true => token.cancel_query_raw(certificates.dial(server, b"").await, NoTls).await,
                false => {
                    let stream = tokio::net::TcpStream::connect(("127.0.0.1", server.port()));
                    token.cancel_query_raw(stream.await.unwrap(), NoTls).await
                }
            }
        };
        let sleep = pgbft_integration_tests::fails(&client, "SELECT pg_sleep(1000)", "57014");
        tokio::join!(sleep, cancel).1.unwrap();
        coordinator.wait_for_waiters("PgSleep", 0).await;
    }

    let make = async |name: &str, key: &str| {
        let files = format!("-keyout {name}.key -out {name}.crt");
        certificates.openssl(&format!("req -x509 -nodes -subj /CN=127.0.0.1 {key} {files}")).await;
    };
    make("rsa", "-newkey rsa:2048 -sha512").await;
    certificates.openssl("rsa -traditional -in rsa.key -out rsa.key").await;
    make("edwards", "-newkey ed25519").await;
    make("v1", ELLIPTIC).await;
    certificates.openssl("req -new -subj /CN=127.0.0.1 -key v1.key -out v1.csr").await;
    certificates.openssl("x509 -req -sha384 -in v1.csr -CA ca.crt -CAkey ca.key -out v1.crt").await;
    // One file for all, pasted together on Windows.
    let parts = ["server.key", "server.crt", "ca.crt"].map(|name| certificates.read(name));
    let pasted = parts.map(|part| format!("\u{feff}{}", part.trim().replace('\n', " \r\n  ")));
    for name in ["pasted.crt", "pasted.key"] {
        write(&certificates, name, format!("Bag Attributes\r\n{}", pasted.concat()), 0o600);
    }
    for (name, root, more) in [
        ("rsa", "rsa.crt", ""),
        ("v1", "ca.crt", ""),
        ("pasted", "ca.crt", ""),
        ("edwards", "edwards.crt", "channel_binding=prefer"),
    ] {
        let proxy = Proxy::start(&cluster, &certificates.options(name, &[])).await;
        let psql = certificates.psql(&proxy.database, root, &format!("{STRICT} {more}")).await;
        assert_eq!(psql.success(), "app\n", "{name}");
        assert_eq!(proxy.log().contains("channel binding is off"), name == "edwards");
    }

    // A proxy that had got the verifier would say that the password is wrong.
    cluster.stop().await;
    let mut file = cluster.cluster_file();
    file.proxies[0].roles = vec!["postgres".into()];
    fs::write(cluster.directory().join("cluster.toml"), file.to_toml().unwrap()).unwrap();
    cluster.resume().await;
    let psql = certificates.psql(&cluster.proxy(), "ca.crt", "user=app password=wrong").await;
    assert!(psql.failure().contains("this proxy may not log in as role \"app\""));
}

fn write(certificates: &Certificates, name: &str, contents: impl AsRef<[u8]>, mode: u32) {
    fs::write(certificates.path(name), contents).unwrap();
    fs::set_permissions(certificates.path(name), fs::Permissions::from_mode(mode)).unwrap();
}

#[tokio::test]
async fn a_certificate_or_key_that_cannot_be_used_gets_one_line_with_the_cause() {
    let certificates = Certificates::new().await;
    certificates.openssl("pkey -in server.key -aes128 -passout pass:word -out locked.key").await;
    certificates.openssl("x509 -in server.crt -outform der -out binary.crt").await;
    certificates.openssl("genrsa -out short.key 1024").await;
    let (chain, key) = (certificates.read("server.crt"), certificates.read("server.key"));
    write(&certificates, "open.key", &key, 0o644);
    write(&certificates, "cut.key", &key[..100], 0o600);
    write(&certificates, "cut.crt", &chain[..100], 0o600);
    write(&certificates, "reversed.crt", certificates.read("ca.crt") + &chain, 0o600);
    for (chain, key_file, cause) in [
        ("server.crt", "locked.key", "passphrase"),
        ("server.crt", "open.key", "chmod 600"),
        ("server.crt", "cut.key", "BEGIN PRIVATE KEY"),
        ("server.crt", "short.key", "2048"),
        ("server.crt", "missing.key", "cannot read"),
        ("reversed.crt", "server.key", "not that of the first certificate"),
        ("server.key", "server.key", "BEGIN CERTIFICATE"),
        ("cut.crt", "server.key", "damaged"),
        ("binary.crt", "server.key", "PEM"),
    ] {
        let mut command = pgbft();
        command.args([
            "proxy",
            "--cluster=/dev/null/a",
            "--key=/dev/null/b",
            "--spool-dir=/dev/null/c",
        ]);
        command.args(["--listen=127.0.0.1:0", "--tls-cert", chain, "--tls-key", key_file]);
        command.current_dir(certificates.path(""));
        let error = run(command, b"").await.failure();
        assert!(error.lines().count() == 1 && error.contains(cause), "{cause}: {error}");
        assert!(!error.contains(key.lines().nth(1).unwrap()), "{error}");
    }
}
