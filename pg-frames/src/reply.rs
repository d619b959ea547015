//! The frames of a statement's reply, as they pass from an agent to a proxy.
//!
//! They are PostgreSQL's own, in its order, with two differences: ParseComplete is there even when
//! the statement was cached, and an `S` frame is a [`Change`] instead of a ParameterStatus.

use bytes::{BufMut, BytesMut};
use pgbft_protocol::{Digest, Expect, Setting};

use crate::{Frame, Malformed, Report, put_string};

/// The longest frame, and so the longest row, that a server may send.
pub const FRAME_BYTES_MAX: usize = 64 << 20;
/// Objects from this OID on were made by users, and are numbered differently on each server.
pub const FIRST_USER_OID: u32 = 16384;

/// The types `record` and `record[]`.
pub const RECORD_OIDS: [u32; 2] = [2249, 2287];

/// The seal reports this as changed if the transaction leaves temporary objects.
pub const TEMPORARY_SETTING: &str = "pgbft.temporary";
/// And this with what `currval` should return from now on; later transactions are given it.
pub const CURRVALS_SETTING: &str = "pgbft.currvals";
/// A statement that watches this begins its reply with an [`OPAQUE_TYPES_TAG`] frame.
pub const OPAQUE_TYPES_WATCH: &str = "pgbft opaque types";
/// The OIDs of the users' types whose binary form is neither an array nor a record.
pub const OPAQUE_TYPES_TAG: u8 = b'Y';

/// A statement gave a setting a new value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub setting: Setting,
    /// It lasts only until the transaction ends.
    pub local: bool,
}

impl Change {
    pub fn frame(&self) -> Frame {
        let mut body = BytesMut::new();
        body.put_u8(self.local.into());
        put_string(&mut body, self.setting.name.as_bytes());
        put_string(&mut body, self.setting.value.as_bytes());
        Frame::new(b'S', &body)
    }

    pub fn parse(frame: &Frame) -> Result<Self, Malformed> {
        let mut fields = frame.fields();
        let local = fields.u8()? != 0;
        let mut text = || String::from_utf8(fields.string()?.into()).map_err(|_| Malformed::String);
        Ok(Self { setting: Setting { name: text()?, value: text()? }, local })
    }
}

/// One column of a RowDescription.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: bytes::Bytes,
    pub table: u32,
    pub number: u16,
    pub type_oid: u32,
    pub type_size: u16,
    pub type_modifier: u32,
    pub format: u16,
}

impl Column {
    /// The columns of a RowDescription; NoData has none.
    pub fn parse_all(frame: &Frame) -> Result<Vec<Self>, Malformed> {
        if frame.tag() == b'n' {
            return Ok(Vec::new());
        }
        let mut fields = frame.fields();
        let columns = fields.list(|fields| {
            Ok(Self {
                name: fields.string()?,
                table: fields.u32()?,
                number: fields.u16()?,
                type_oid: fields.u32()?,
                type_size: fields.u16()?,
                type_modifier: fields.u32()?,
                format: fields.u16()?,
            })
        })?;
        fields.end().map(|()| columns)
    }

    pub fn frame(columns: &[Self]) -> Frame {
        let mut body = BytesMut::with_capacity(2 + 32 * columns.len());
        body.put_u16(columns.len() as u16);
        for column in columns {
            put_string(&mut body, &column.name);
            body.put_u32(column.table);
            body.put_u16(column.number);
            body.put_u32(column.type_oid);
            body.put_u16(column.type_size);
            body.put_u32(column.type_modifier);
            body.put_u16(column.format);
        }
        Frame::new(b'T', &body)
    }
}

/// The form in which a record expects a reply that had `digest`, and ended in `error` if any.
pub fn expect(digest: Digest, error: Option<&Report>) -> Expect {
    match error {
        None => Expect::Success(digest),
        Some(error) if error.is_transient() => Expect::Skip,
        Some(_) => Expect::Error(digest),
    }
}

/// The form in which a record asks whether followers get a transient error too. Only its SQLSTATE
/// counts, since its words can name a row's place or a process.
pub fn expect_code(error: &Report) -> Expect {
    Expect::Error(Digest::of("transient error", &error.code()))
}
