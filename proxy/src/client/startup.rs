//! A connection's first packets: encryption requests, a cancel, or a login.

use bytes::{BufMut, Bytes, BytesMut};
use pgbft_frames::{Fields, Report, put_frame, put_string};
use pgbft_protocol::Login;

use super::{Client, Clients, Ended};
use crate::errors;

const CANCEL_REQUEST: u32 = 80_877_102;
const SSL_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;
const PROTOCOL_MAJOR: u32 = 3;
const PACKET_BYTES: std::ops::RangeInclusive<usize> = 8..=10_004;
/// The first byte of a TLS handshake. No packet is long enough to begin with it.
const TLS_HANDSHAKE: u8 = 0x16;
/// PostgreSQL cuts the names of roles and databases to this.
const NAME_BYTES_MAX: usize = 63;

pub async fn startup(client: &mut Client, clients: &Clients) -> Result<Login, Ended> {
    // One request for each kind of encryption may come first.
    let (mut ssl_done, mut gss_done) = (false, false);
    client.fill().await?;
    if client.incoming.first() == Some(&TLS_HANDSHAKE) {
        client.encrypt_directly().await?;
    }
    loop {
        let mut packet = packet(client).await?;
        match packet.u32()? {
            SSL_REQUEST if !ssl_done => {
                offer_tls(client).await?;
                (ssl_done, gss_done) = (true, gss_done || client.encrypted);
            }
            GSS_REQUEST if !gss_done => {
                client.write(b"N").await?;
                gss_done = true;
            }
            CANCEL_REQUEST => {
                // A key of another length is none of this proxy's.
                if packet.0.len() == 8 {
                    clients.cancel(packet.u32()?, packet.u32()?);
                }
                return Err(Ended::Gone);
            }
            version if version >> 16 == PROTOCOL_MAJOR => {
                return login(client, version, packet).await;
            }
            version => {
                let (major, minor) = (version >> 16, version & 0xffff);
                let newest = client.protocol_minor_max;
                let message = format!(
                    "unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.{newest}"
                );
                return Err(Ended::Fatal(Report::error("0A000", message)));
            }
        }
    }
}

async fn offer_tls(client: &mut Client) -> Result<(), Ended> {
    let Some(tls) = client.access.tls.clone().filter(|_| !client.encrypted) else {
        return Ok(client.write(b"N").await?);
    };
    client.write(b"S").await?;
    client.encrypt(&tls, Bytes::new()).await?;
    // Whatever came before the handshake would pass for the client's own, encrypted words.
    if client.incoming.is_empty() {
        return Ok(());
    }
    let error = errors::protocol("received unencrypted data after SSL request").detail(
        "This could be either a client-software bug or evidence of an attempted man-in-the-middle \
         attack.",
    );
    Err(error.into())
}

async fn packet(client: &mut Client) -> Result<Fields, Ended> {
    loop {
        if let Some(length) =
            client.incoming.first_chunk().map(|word| u32::from_be_bytes(*word) as usize)
        {
            if !PACKET_BYTES.contains(&length) {
                return Err(Ended::Fatal(errors::protocol("invalid length of startup packet")));
            }
            if client.incoming.len() >= length {
                return Ok(Fields(client.incoming.split_to(length).freeze().slice(4..)));
            }
        }
        client.fill().await?;
    }
}

async fn login(client: &mut Client, version: u32, mut packet: Fields) -> Result<Login, Ended> {
    let mut login = Login { database: String::new(), role: String::new(), options: Vec::new() };
    let (mut role, mut database) = (Bytes::new(), Bytes::new());
    let (mut replicates, mut extensions) = (false, Vec::new());
    let layout =
        || errors::protocol("invalid startup packet layout: expected terminator as last byte");
    while packet.0.len() > 1 {
        let name = packet.string().ok().filter(|name| !name.is_empty()).ok_or_else(layout)?;
        let value = packet.string().map_err(|_| layout())?;
        match &name[..] {
            b"user" => role = value,
            b"database" => database = value,
            b"replication" => replicates = asks_for_replication(&value)?,
            _ if name.starts_with(b"_pq_.") => extensions.push(name),
            _ => login.push_option(&name, &value),
        }
    }
    packet.u8().map_err(|_| layout())?;
    let minor = (version & 0xffff).min(client.protocol_minor_max);
    if minor != version & 0xffff || !extensions.is_empty() {
        let mut negotiation = BytesMut::new();
        put_frame(&mut negotiation, b'v', |out| {
            out.put_u32(PROTOCOL_MAJOR << 16 | minor);
            out.put_u32(extensions.len() as u32);
            extensions.iter().for_each(|name| put_string(out, name));
        });
        client.write(&negotiation).await?;
    }
    if role.is_empty() {
        let message = "no PostgreSQL user name specified in startup packet";
        return Err(Ended::Fatal(Report::error("28000", message)));
    }
    if replicates {
        return Err(errors::unsupported("replication connections", "Use pg_dump.").into());
    }
    login.role = name("role", "28000", &role)?;
    login.database =
        name("database", "3D000", if database.is_empty() { &role } else { &database })?;
    if client.access.require_tls && !client.encrypted {
        let (host, Login { role, database, .. }) = (client.address.ip(), &login);
        tracing::info!(?role, client = %client.address, reason = "no TLS", "refused a login");
        // Drivers know these words, and some try again with TLS.
        let message = format!(
            "no pg_hba.conf entry for host \"{host}\", user \"{role}\", database \"{database}\", \
             no encryption"
        );
        let hint = "This proxy requires TLS. Connect with sslmode=verify-full.";
        return Err(Report::error("28000", message).hint(hint).into());
    }
    Ok(login)
}

/// The value is `database`, or a boolean: any prefix of its words that is no other's too.
fn asks_for_replication(value: &[u8]) -> Result<bool, Report> {
    let lower = value.to_ascii_lowercase();
    let begins = |words: [&str; 4]| words.iter().any(|word| word.as_bytes().starts_with(&lower));
    let yes = begins(["true", "yes", "on", "1"]) || value == b"database";
    if yes != begins(["false", "no", "off", "0"]) {
        return Ok(yes);
    }
    let message = [b"invalid value for parameter \"replication\": \"", value, b"\""].concat();
    Err(Report::error("22023", message)
        .hint("Valid values are: \"false\", 0, \"true\", 1, \"database\"."))
}

/// Cuts a name as CREATE does. Every name that exists is UTF-8, so any other gets `code`.
fn name(kind: &str, code: &str, given: &[u8]) -> Result<String, Report> {
    let text = given.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let cut = &given[..given.len().min(NAME_BYTES_MAX)];
    if text.len() < cut.len() {
        let message = [kind.as_bytes(), b" \"", cut, b"\" does not exist"].concat();
        return Err(Report::error(code, message));
    }
    Ok(text[..text.floor_char_boundary(NAME_BYTES_MAX)].into())
}
