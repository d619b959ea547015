//! A connection's first packets: encryption requests, a cancel, or a login.

use bytes::{BufMut, BytesMut};
use pgbft_frames::{Fields, Malformed, Report, put_frame, put_string};
use pgbft_protocol::{Login, Setting};

use super::{Client, Clients, Ended};
use crate::errors;

const CANCEL_REQUEST: u32 = 80_877_102;
const SSL_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;
const PROTOCOL_MAJOR: u32 = 3;
const PACKET_BYTES: std::ops::RangeInclusive<usize> = 8..=10_000;
/// PostgreSQL cuts the names of roles and databases to this.
const NAME_BYTES_MAX: usize = 63;

pub async fn startup(client: &mut Client, clients: &Clients) -> Result<Login, Ended> {
    // One request for each kind of encryption may come first.
    let (mut ssl_done, mut gss_done) = (false, false);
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
                clients.cancel(packet.u32()?, packet.u32()?);
                return Err(Ended::Gone);
            }
            version if version >> 16 == PROTOCOL_MAJOR => {
                return login(client, version, packet).await;
            }
            version => {
                let (major, minor) = (version >> 16, version & 0xffff);
                let message = format!(
                    "unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0"
                );
                return Err(Ended::Fatal(Report::error("0A000", message)));
            }
        }
    }
}

async fn offer_tls(client: &mut Client) -> Result<(), Ended> {
    let Some(tls) = client.access.tls.clone() else { return Ok(client.write(b"N").await?) };
    client.write(b"S").await?;
    client.encrypt(&tls).await?;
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
    let mut extensions = Vec::new();
    let mut text = || String::from_utf8(packet.string()?.into()).map_err(|_| Malformed::String);
    while let Some(name) = Some(text()?).filter(|name| !name.is_empty()) {
        let value = text()?;
        match name.as_str() {
            "user" => login.role = value,
            "database" => login.database = value,
            "replication" if matches!(value.as_str(), "false" | "off" | "no" | "0") => {}
            "replication" => {
                return Err(Ended::Fatal(errors::unsupported(
                    "replication connections",
                    "Use pg_dump.",
                )));
            }
            _ if name.starts_with("_pq_.") => extensions.push(name),
            _ => login.options.push(Setting { name, value }),
        }
    }
    packet.end()?;
    if login.role.is_empty() {
        let message = "no PostgreSQL user name specified in startup packet";
        return Err(Ended::Fatal(Report::error("28000", message)));
    }
    if login.database.is_empty() {
        login.database.clone_from(&login.role);
    }
    if version & 0xffff != 0 || !extensions.is_empty() {
        let mut negotiation = BytesMut::new();
        put_frame(&mut negotiation, b'v', |out| {
            out.put_u32(PROTOCOL_MAJOR << 16);
            out.put_u32(extensions.len() as u32);
            extensions.iter().for_each(|name| put_string(out, name.as_bytes()));
        });
        client.write(&negotiation).await?;
    }
    for name in [&mut login.role, &mut login.database] {
        name.truncate(name.floor_char_boundary(NAME_BYTES_MAX));
    }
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
