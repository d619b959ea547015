//! The forms of SHOW that the proxy answers itself.

use bytes::{BufMut, Bytes, BytesMut};
use pgbft_frames::{Frame, Report, Spool, put_frame, put_value, reply::Column};
use pgbft_protocol::{
    Isolation,
    printed::{self, RECEIPT_LABEL},
};

use super::{
    Session,
    settings::{ORDERED_READS, VERIFY_ROLLBACK},
};
use crate::{client::Arguments, cluster::Answer, status};

pub const STATUS: &str = "pgbft.status";
pub const RECEIPT: &str = "pgbft.receipt";

/// An OID and a size.
type Type = (u32, u16);
const TEXT: Type = (25, u16::MAX);
const INT4: Type = (23, 4);
const INT8: Type = (20, 8);

const STATUS_COLUMNS: [(&str, Type); 7] = [
    ("replica", INT4),
    ("state", TEXT),
    ("role", TEXT),
    ("position", INT8),
    ("lag", INT8),
    ("epoch", INT8),
    ("dropped_messages", INT8),
];

enum Value {
    Text(String),
    Int4(i32),
    Int8(i64),
}

impl Value {
    fn number(number: Option<u64>) -> Option<Self> {
        number.map(|number| Self::Int8(number.try_into().unwrap_or(i64::MAX)))
    }

    fn put(&self, out: &mut BytesMut, binary: bool) {
        match self {
            Self::Text(text) => put_value(out, text.as_bytes()),
            Self::Int4(number) if binary => put_value(out, &number.to_be_bytes()),
            Self::Int8(number) if binary => put_value(out, &number.to_be_bytes()),
            Self::Int4(number) => put_value(out, number.to_string().as_bytes()),
            Self::Int8(number) => put_value(out, number.to_string().as_bytes()),
        }
    }
}

impl Session {
    /// The transaction's modes are the proxy's to know; a replica may run it in stricter ones.
    pub(super) fn show_mode(&mut self, name: &str, arguments: &Arguments) -> Option<Answer> {
        let (modes, switch) = (self.transaction().modes, |on: bool| if on { "on" } else { "off" });
        let value = match (name, modes.isolation) {
            ("transaction_isolation", _) if modes.uncommitted => "read uncommitted",
            ("transaction_isolation", Isolation::ReadCommitted) => "read committed",
            ("transaction_isolation", Isolation::RepeatableRead) => "repeatable read",
            ("transaction_isolation", Isolation::Serializable) => "serializable",
            ("transaction_read_only", _) => switch(modes.read_only),
            ("transaction_deferrable", _) => switch(modes.deferrable),
            (ORDERED_READS | VERIFY_ROLLBACK, _) => switch(self.is_on(name)),
            _ => return None,
        };
        Some(table([(name, TEXT)], [[Some(Value::Text(value.into()))]], arguments))
    }

    pub(super) async fn show_receipt(&mut self, arguments: &Arguments) -> Result<Answer, Report> {
        let text = printed::print(RECEIPT_LABEL, &self.receipt().await?);
        Ok(table([(RECEIPT, TEXT)], [[Some(Value::Text(text))]], arguments))
    }

    /// It needs no quorum.
    pub(super) async fn show_status(&mut self, arguments: &Arguments) -> Answer {
        let (status, known) =
            (status::gather(&self.replicas).await, self.replicas.known_position());
        let rows = status.replicas.iter().map(|replica| {
            let role =
                |coordinator| if coordinator == replica.id { "coordinator" } else { "follower" };
            [
                Some(Value::Int4(replica.id.0.into())),
                Some(Value::Text(replica.state.to_string())),
                status.coordinator.map(|coordinator| Value::Text(role(coordinator).into())),
                Value::number(replica.position.map(|position| position.0)),
                Value::number(replica.lag(known)),
                Value::number(status.epoch.map(|epoch| epoch.0)),
                Value::number(replica.dropped_messages),
            ]
        });
        table(STATUS_COLUMNS, rows, arguments)
    }
}

pub fn status_description() -> Frame {
    description(&STATUS_COLUMNS, &Arguments::NONE)
}

pub fn receipt_description() -> Frame {
    description(&[(RECEIPT, TEXT)], &Arguments::NONE)
}

fn description(columns: &[(&str, Type)], arguments: &Arguments) -> Frame {
    let column = |(index, (name, (type_oid, type_size))): (usize, &(&str, Type))| Column {
        name: Bytes::copy_from_slice(name.as_bytes()),
        table: 0,
        number: 0,
        type_oid: *type_oid,
        type_size: *type_size,
        type_modifier: u32::MAX,
        format: arguments.format(index),
    };
    Column::frame(&columns.iter().enumerate().map(column).collect::<Vec<_>>())
}

fn table<const N: usize>(
    columns: [(&str, Type); N],
    rows: impl IntoIterator<Item = [Option<Value>; N]>,
    arguments: &Arguments,
) -> Answer {
    let mut body = BytesMut::new();
    for row in rows {
        put_frame(&mut body, b'D', |out| {
            out.put_u16(N as u16);
            for (index, value) in row.iter().enumerate() {
                match value {
                    Some(value) => value.put(out, arguments.format(index) == 1),
                    None => out.put_i32(-1),
                }
            }
        });
    }
    let description = Some(description(&columns, arguments));
    Answer { description, body: Spool::Memory(body.freeze()), ..Answer::tag("SHOW") }
}
