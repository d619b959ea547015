//! Startup packets, and the settings that a session then has.

use pgbft_integration_tests::{Database, Dialogue, Wire};

use super::{PROTOCOL_3, difference};

const GSS_REQUEST: &[u8] = b"\0\0\0\x08\x04\xd2\x16\x30";
const USER: &[u8] = b"user\0postgres\0";

fn packet(version: u32, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    [&(body.len() as u32 + 8).to_be_bytes(), &version.to_be_bytes(), &body[..]].concat()
}

fn packets() -> Vec<Vec<u8>> {
    let (long, filler) = ("n".repeat(70), "x".repeat(9_000));
    let long_names = format!("user\0{long}\0database\0{long}\0application_name\0{filler}\0");
    let mut options: Vec<&[u8]> = vec![
        b"",
        b"application_name\0a'b\0TimeZone\0Asia/Tokyo\0",
        b"application_name\0caf\xe9\0client_encoding\0LATIN1\0",
        b"application_name\0caf\xc3\xa9\0",
        b"options\0-c application_name=caf\xe9\0",
        b"options\0-c DateStyle=German\0",
        b"options\0 -capplication_name=a\\ b\\\\  --work-mem=7MB\0",
        b"options\0-c work_mem=5MB\0options\0-c DateStyle=German\0",
        b"work_mem\x005MB\0work_mem\x006MB\0options\0-c work_mem=7MB\0",
        b"options\0-c\0",
        b"options\0stray\0",
        b"work_mem\0much\0",
        b"w\xe9rk_mem\0much\0",
        b"pgbft raw 776f726b5f6d656d\x00354d42\0",
        b"database\0\0",
        b"database\0nowhere\0",
        b"database\0nowhere\0database\0postgres\0",
        b"database\0caf\xe9\0",
        b"user\0nobody\0database\0postgres\0",
        b"user\0caf\xe9\0database\0postgres\0",
        b"user\0\0_pq_.a\0\0",
        b"_pq_.caf\xe9\0\xe9\0_pq_.b\0on\0",
        b"replication\0true\0replication\0off\0",
        b"no value\0",
        b"\0early\0end\0",
        long_names.as_bytes(),
    ];
    let spellings = ["false", "FALSE", "f", "Of", "n", "0", "o", "", "00", " no", "Database"];
    let spellings = spellings.map(|value| format!("replication\0{value}\0"));
    options.extend(spellings.iter().map(String::as_bytes));
    let plain = options.into_iter().map(|options| packet(PROTOCOL_3, &[USER, options, b"\0"]));
    let versions = [PROTOCOL_3 + 1, PROTOCOL_3 + 2, PROTOCOL_3 + 9, 4 << 16];
    let newer = versions.into_iter().flat_map(|version| {
        [packet(version, &[USER, b"\0"]), packet(version, &[USER, b"_pq_.unknown\0on\0\0"])]
    });
    plain.chain(newer).chain([packet(PROTOCOL_3, &[USER]), packet(PROTOCOL_3, &[])]).collect()
}

pub async fn packets_are_taken_alike(servers: &[Database; 2]) {
    let long = "n".repeat(63);
    for server in servers {
        server.rows(&format!("CREATE ROLE {long} LOGIN")).await;
        server.rows(&format!("CREATE DATABASE {long}")).await;
    }
    let ask =
        Dialogue::default().query("SELECT user, current_database(), current_setting('work_mem')");
    let (mut differences, mut accepted) = (Vec::new(), 0);
    for packet in packets() {
        let mut transcripts = Vec::new();
        for server in servers {
            let mut wire = Wire::dial(server).await;
            wire.send(&packet).await;
            let mut lines = vec![format!("> {:.200}", packet.escape_ascii().to_string())];
            lines.extend(wire.until(b"Z").await);
            // As docs/clients.md says, the notices of a login are not passed on.
            lines.retain(|line| !line.starts_with("N C=42622"));
            if lines.last().unwrap() == "closed" {
                // A refusal may come before AuthenticationOk or after it.
                lines.retain(|line| !line.starts_with('R'));
            } else {
                lines.extend(wire.play(&ask).await);
                accepted += 1;
            }
            transcripts.push(lines);
        }
        differences.extend(difference(&transcripts[0], &transcripts[1]));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
    assert_eq!(accepted, 2 * 26);

    // PostgreSQL may have been built with GSSAPI. One without it answers as the proxy does.
    let mut wire = Wire::dial(&servers[0]).await;
    for request in [GSS_REQUEST, b"\0\0\0\x08\x04\xd2\x16\x2f"] {
        wire.send(request).await;
        assert_eq!(wire.byte().await, b'N');
    }
    wire.send(&packet(PROTOCOL_3, &[USER, b"\0"])).await;
    assert_eq!(wire.until(b"Z").await.last().unwrap(), "Z I");
}
