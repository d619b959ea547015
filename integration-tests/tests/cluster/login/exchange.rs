//! SCRAM message by message, right and wrong, on the proxy and on plain PostgreSQL.

use bytes::BytesMut;
use pgbft_frames::{Frame, Report};
use pgbft_integration_tests::{Database, startup_packet};
use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};

use super::fixture::{Certificates, SSL_REQUEST};

const PLAIN: &str = "SCRAM-SHA-256";
const BOUND: &str = "SCRAM-SHA-256-PLUS";

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

struct Talk {
    stream: Box<dyn Stream>,
    incoming: BytesMut,
    /// What the server said, less what is random.
    lines: Vec<String>,
}

impl Talk {
    fn over(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), incoming: BytesMut::new(), lines: Vec::new() }
    }

    async fn start(server: &Database, tls: Option<&Certificates>, role: &str) -> Self {
        let mut talk = match tls {
            Some(certificates) => Self::over(certificates.dial(server, b"").await),
            None => Self::over(TcpStream::connect(("127.0.0.1", server.port())).await.unwrap()),
        };
        talk.say(&startup(role)).await;
        talk
    }

    /// Sends `bytes`, and listens up to the next challenge, which it returns, or to the end.
    async fn say(&mut self, bytes: &[u8]) -> String {
        self.stream.write_all(bytes).await.unwrap();
        self.stream.flush().await.unwrap();
        loop {
            let Some(frame) = Frame::take(&mut self.incoming, usize::MAX).unwrap() else {
                assert!(self.stream.read_buf(&mut self.incoming).await.unwrap() > 0, "no error");
                continue;
            };
            let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
            match (frame.tag(), frame.body()) {
                (b'R', [0, 0, 0, 10, offer @ ..]) => self.lines.push(text(offer)),
                (b'R', [0, 0, 0, 11, challenge @ ..]) => {
                    let challenge = text(challenge);
                    let shape = |part: &str| match part.split_at_checked(2) {
                        Some(("i=", count)) => count.to_owned(),
                        _ => part.len().to_string(),
                    };
                    self.lines.extend(challenge.split(',').map(shape));
                    return challenge;
                }
                (b'R', [0, 0, 0, kind, ..]) => {
                    self.lines.push(format!("R {kind}"));
                    continue;
                }
                (b'E', _) => {
                    let error = Report::parse(&frame);
                    self.lines.push(format!("{} {error}", text(error.get(b'S').unwrap())));
                    // The proxy does not say where a message stops making sense.
                    let detail = error.get(b'D').map(text);
                    let told = ["The ", "This ", "Nonce", "Message length"];
                    self.lines.extend(detail.filter(|d| told.iter().any(|t| d.starts_with(t))));
                }
                (b'Z', _) => self.lines.push("ready".into()),
                _ => continue,
            }
            return String::new();
        }
    }
}

fn startup(role: &str) -> Vec<u8> {
    startup_packet(3 << 16, &[("user", role), ("database", "postgres")])
}

fn response(body: impl AsRef<[u8]>) -> Vec<u8> {
    Frame::new(b'p', body.as_ref()).bytes().to_vec()
}

fn initial(mechanism: &str, first: impl AsRef<[u8]>) -> Vec<u8> {
    let first = first.as_ref();
    response([mechanism.as_bytes(), b"\0", &(first.len() as u32).to_be_bytes(), first].concat())
}

/// The salt that `role` is given.
pub async fn salt(server: &Database, role: &str) -> String {
    let challenge = Talk::start(server, None, role).await.say(&initial(PLAIN, "n,,n=,r=a")).await;
    challenge.split(',').nth(1).unwrap().into()
}

/// Whether `server` refuses a startup packet that was sent in the clear, just before the handshake.
pub async fn refuses_injection(server: &Database, certificates: &Certificates) -> bool {
    // From version 17 on, PostgreSQL takes those bytes for the start of the handshake.
    let Ok(stream) = certificates.try_dial(server, &startup("app")).await else { return true };
    let mut injected = Talk::over(stream);
    injected.say(b"").await;
    injected.lines[0] == "FATAL 08P01 \"received unencrypted data after SSL request\""
}

/// What a client is offered that begins with a handshake, and names `protocols` in it.
pub async fn direct(
    server: &Database,
    certificates: &Certificates,
    protocols: &[&str],
) -> Option<String> {
    let stream = TcpStream::connect(("127.0.0.1", server.port())).await.unwrap();
    let mut stream = certificates.shake_hands(stream, protocols).await.ok()?;
    stream.write_all(&startup("app")).await.ok()?;
    stream.flush().await.ok()?;
    let mut offer = [0; 9 + BOUND.len()];
    stream.read_exact(&mut offer).await.ok()?;
    Some(String::from_utf8_lossy(&offer[9..]).into())
}

/// A name for each exchange, and what `server` says in it. Its roles are [`super::ROLES`].
pub async fn transcripts(server: &Database, certificates: &Certificates) -> Vec<String> {
    let mut all = Vec::new();
    for tls in [None, Some(certificates)] {
        let mut note = |name: &str, talk: Talk| {
            all.push(format!("{name:?}, TLS {}: {:?}", tls.is_some(), talk.lines));
        };
        let whole = async |role: &str, password: &str, edit: (&str, &str)| {
            let mut talk = Talk::start(server, tls, role).await;
            let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
            scram.update(talk.say(&initial(PLAIN, scram.message())).await.as_bytes()).unwrap();
            let last = str::from_utf8(scram.message()).unwrap().replacen(edit.0, edit.1, 1);
            talk.say(&response(last)).await;
            talk
        };
        for password in ["secret", "wrong"] {
            note(password, whole("app", password, ("", "")).await);
        }
        // Each proof takes a while to work out, and these do not depend on TLS.
        if tls.is_none() {
            let long = "n".repeat(70);
            let roles = ["expired", "ancient", "lasting", "barred", "bare", "old", "nobody"];
            for role in roles.into_iter().chain(["o'\"; é", &long]) {
                note(role, whole(role, "secret", ("", "")).await);
            }
            note("barred, wrong", whole("barred", "wrong", ("", "")).await);
            for edit in [("c=biws", "c=eSws"), (",r=", ",r=x"), (",p=", ",p=AAAA"), ("c=", "")] {
                note(edit.1, whole("app", "secret", edit).await);
            }
        }

        let (bound, other) = ("p=tls-server-end-point,,n=,r=a", "p=tls-unique,,n=,r=a");
        let firsts = ["", "n", "n,,", "x,,n=,r=a", "n,,n=,r=a\0", "n,,n=,r=a", "y,,n=,r=a", bound]
            .into_iter()
            .chain([other, "n,a=x,n=,r=a", "n,,m=x,n=,r=a", "n,,n=*,r=a,x=y"]);
        let openings = firsts.flat_map(|first| [initial(PLAIN, first), initial(BOUND, first)]);
        for opening in openings.chain([
            initial("PLAIN", "\0app\0secret"),
            response("secret\0"),
            response(format!("{PLAIN}\0")),
            response([PLAIN.as_bytes(), b"\0\xff\xff\xff\xff"].concat()),
            b"Q\0\0\0\x0dSELECT 1\0".to_vec(),
            b"p\x7f\xff\xff\xff".to_vec(),
            b"p\0\0\0\x03".to_vec(),
        ]) {
            let mut talk = Talk::start(server, tls, "app").await;
            talk.say(&opening).await;
            note(&opening.escape_ascii().to_string(), talk);
        }
    }

    // Someone in the middle, with a certificate of their own, passes on a true proof.
    let mut relayed = Talk::start(server, Some(certificates), "app").await;
    let mut scram = ScramSha256::new(b"secret", ChannelBinding::tls_server_end_point(vec![7; 32]));
    scram.update(relayed.say(&initial(BOUND, scram.message())).await.as_bytes()).unwrap();
    relayed.say(&response(scram.message())).await;
    let mut twice = Talk::over(certificates.dial(server, b"").await);
    twice.say(&SSL_REQUEST).await;
    all.extend([relayed, twice].map(|talk| format!("{:?}", talk.lines)));
    all
}
