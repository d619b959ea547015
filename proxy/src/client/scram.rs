//! The SCRAM-SHA-256 exchange. pgwire checks the proof; this file gives PostgreSQL's messages.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use pgbft_frames::{Fields, Frame, Malformed, Report};
use pgbft_protocol::{Clock, Credentials};
use pgwire::{
    api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramSecret, ScramServerAuth},
    error::PgWireError,
};

use super::{Client, Ended};
use crate::errors;

const PLAIN: &str = "SCRAM-SHA-256";
const BOUND: &str = "SCRAM-SHA-256-PLUS";
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;
/// PostgreSQL's own limit.
const MESSAGE_BYTES_MAX: usize = 1024;
const KEY_BYTES: usize = 32;
const SALT_BYTES: usize = 16;

/// Has the client prove that it knows `role`'s password. Where no password would do, the exchange
/// runs all the same, with `mock_salt`, so that only the log tells why it failed.
pub async fn authenticate(
    client: &mut Client,
    role: &str,
    credentials: &Credentials,
    now: Clock,
    mock_salt: [u8; 32],
) -> Result<(), Ended> {
    let (secret, doom) = match secret(credentials, now) {
        Ok(secret) => (secret, None),
        Err(reason) => (mock(mock_salt), Some(reason)),
    };
    match (exchange(client, secret).await?, doom) {
        (Some(signature), None) => Ok(request(client, SASL_FINAL, signature.as_bytes()).await?),
        _ => {
            let reason = doom.unwrap_or("the password does not match");
            tracing::info!(?role, client = %client.address, reason, "refused a login");
            let message = format!("password authentication failed for user \"{role}\"");
            Err(Report::error("28P01", message).into())
        }
    }
}

fn secret(credentials: &Credentials, now: Clock) -> Result<ScramSecret, &'static str> {
    let Credentials { verifier, valid_until, .. } = credentials;
    if verifier.is_empty() {
        Err("the role does not exist, or has no password")
    } else if valid_until.is_some_and(|limit| limit < now) {
        Err("the password has expired")
    } else if verifier.starts_with("md5") {
        Err("the password is stored as MD5, which pgbft does not accept; set it again")
    } else {
        parse_verifier(verifier).ok_or("the stored verifier is damaged; set the password again")
    }
}

/// `SCRAM-SHA-256$iterations:salt$stored key:server key`
fn parse_verifier(verifier: &str) -> Option<ScramSecret> {
    let (hashing, keys) = verifier.strip_prefix("SCRAM-SHA-256$")?.split_once('$')?;
    let ((iterations, salt), (stored, server)) = (hashing.split_once(':')?, keys.split_once(':')?);
    let key = |text| STANDARD.decode(text).ok().filter(|key| key.len() == KEY_BYTES);
    Some(ScramSecret::Verifier {
        salt: STANDARD.decode(salt).ok()?,
        iterations: iterations.parse().ok()?,
        stored_key: key(stored)?,
        server_key: key(server)?,
    })
}

fn mock(salt: [u8; 32]) -> ScramSecret {
    ScramSecret::Verifier {
        salt: salt[..SALT_BYTES].into(),
        iterations: SCRAM_ITERATIONS,
        stored_key: vec![0; KEY_BYTES],
        server_key: vec![0; KEY_BYTES],
    }
}

/// The server's last message, if the client's proof is good.
async fn exchange(client: &mut Client, secret: ScramSecret) -> Result<Option<String>, Ended> {
    let server = client.tls().map_or_else(ScramServerAuth::new, |tls| tls.scram.clone());
    let bindable = server.supports_channel_binding();
    let offer = if bindable { format!("{BOUND}\0{PLAIN}\0\0") } else { format!("{PLAIN}\0\0") };
    request(client, SASL, offer.as_bytes()).await?;

    let Some(mut initial) = response(client).await? else { return Ok(None) };
    let bound = match initial.string()? {
        name if name == PLAIN => false,
        name if name == BOUND && bindable => true,
        _ => {
            let message = "client selected an invalid SASL authentication mechanism";
            return Err(errors::protocol(message).into());
        }
    };
    let first = initial.value()?;
    initial.end()?;
    let first = match first {
        Some(first) => first,
        None => {
            request(client, SASL_CONTINUE, b"").await?;
            let Some(Fields(first)) = response(client).await? else { return Ok(None) };
            first
        }
    };
    check_first(text(&first)?, bound, bindable)?;
    let (challenge, server) = server
        .on_client_first_message_with_secret(&first, secret)
        .map_err(|error| explain(&error, bound))?;
    request(client, SASL_CONTINUE, challenge.as_bytes()).await?;

    let Some(Fields(last)) = response(client).await? else { return Ok(None) };
    match server.on_client_final_message(text(&last)?) {
        Ok(signature) => Ok(Some(signature)),
        Err(PgWireError::InvalidPassword(_)) => Ok(None),
        Err(error) => Err(explain(&error, bound).into()),
    }
}

async fn request(client: &mut Client, kind: u32, data: &[u8]) -> std::io::Result<()> {
    client.write(Frame::new(b'R', &[&kind.to_be_bytes(), data].concat()).bytes()).await
}

/// `None` for a message of a wrong length, which PostgreSQL treats as a wrong password.
async fn response(client: &mut Client) -> Result<Option<Fields>, Ended> {
    loop {
        if let Some(tag) = client.incoming.first().filter(|tag| **tag != b'p') {
            let message = format!("expected SASL response, got message type {tag}");
            return Err(errors::protocol(message).into());
        }
        match Frame::take(&mut client.incoming, MESSAGE_BYTES_MAX) {
            Ok(Some(frame)) => return Ok(Some(frame.fields())),
            Ok(None) => client.fill().await?,
            Err(Malformed::Length | Malformed::TooLong(_)) => return Ok(None),
            Err(error) => return Err(error.into()),
        }
    }
}

fn text(message: &Bytes) -> Result<&[u8], Report> {
    if message.is_empty() {
        Err(malformed().detail("The message is empty."))
    } else if message.contains(&0) {
        Err(malformed().detail("Message length does not match input length."))
    } else {
        Ok(message)
    }
}

/// Checks the first message's header against the mechanism chosen, and those offered.
fn check_first(message: &[u8], bound: bool, bindable: bool) -> Result<(), Report> {
    let mut parts = message.split(|byte| *byte == b',');
    let [flag, identity, next] = [(); 3].map(|()| parts.next().unwrap_or_default());
    Err(match flag {
        b"n" | b"y" if bound => malformed().detail(
            "The client selected SCRAM-SHA-256-PLUS, but the SCRAM message does not include \
             channel binding data.",
        ),
        b"y" if bindable => Report::error("28000", "SCRAM channel binding negotiation error")
            .detail(
                "The client supports SCRAM channel binding but thinks the server does not.  \
                 However, this server does support channel binding.",
            ),
        [b'p', ..] if !bound => malformed().detail(
            "The client selected SCRAM-SHA-256 without channel binding, but the SCRAM message \
             includes channel binding data.",
        ),
        [b'p', b'=', kind @ ..] if kind != b"tls-server-end-point" => errors::protocol(format!(
            "unsupported SCRAM channel-binding type \"{}\"",
            kind.escape_ascii()
        )),
        _ if identity.starts_with(b"a") => {
            Report::error("0A000", "client uses authorization identity, but it is not supported")
        }
        _ if next.starts_with(b"m") => {
            Report::error("0A000", "client requires an unsupported SCRAM extension")
        }
        _ => return Ok(()),
    })
}

fn explain(error: &PgWireError, bound: bool) -> Report {
    let PgWireError::InvalidScramMessage(reason) = error else { return malformed() };
    match reason.as_str() {
        "Channel binding mismatch" if bound => {
            Report::error("28000", "SCRAM channel binding check failed")
        }
        "Channel binding mismatch" => {
            errors::protocol("unexpected SCRAM channel-binding attribute in client-final-message")
        }
        "Nonce mismatch" => {
            errors::protocol("invalid SCRAM response").detail("Nonce does not match.")
        }
        _ => malformed(),
    }
}

fn malformed() -> Report {
    errors::protocol("malformed SCRAM message")
}
