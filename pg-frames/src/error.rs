//! ErrorResponse and NoticeResponse.

use std::fmt;

use bytes::{BufMut, Bytes, BytesMut};

use crate::{Frame, put_string};

/// An error or a notice, field by field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    fields: Vec<(u8, Bytes)>,
}

impl Report {
    pub fn error(code: &str, message: impl AsRef<[u8]>) -> Self {
        Self { fields: Vec::new() }.severity("ERROR").with(b'C', code).with(b'M', message)
    }

    pub fn transaction_too_large() -> Self {
        Self::error("54000", "the transaction is too large to replicate")
            .hint("Split it. The limits are in docs/compatibility.md.")
    }

    pub fn blacklisted() -> Self {
        Self::error("28000", "this proxy is blacklisted")
            .detail("It signed something that breaks the protocol.")
            .hint("Find the cause, and then have the operators run \"pgbft readmit\".")
    }

    /// Reads as many fields as are well formed.
    pub fn parse(frame: &Frame) -> Self {
        let mut body = frame.fields();
        let next = || Some((body.u8().ok().filter(|tag| *tag != 0)?, body.string().ok()?));
        // No real report has more, and a forged one must not cost much more than its bytes.
        Self { fields: std::iter::from_fn(next).take(32).collect() }
    }

    #[must_use]
    pub fn with(mut self, tag: u8, value: impl AsRef<[u8]>) -> Self {
        let value = Bytes::copy_from_slice(value.as_ref());
        match self.fields.iter_mut().find(|(other, _)| *other == tag) {
            Some(field) => field.1 = value,
            None => self.fields.push((tag, value)),
        }
        self
    }

    #[must_use]
    pub fn without(mut self, tag: u8) -> Self {
        self.fields.retain(|(other, _)| *other != tag);
        self
    }

    #[must_use]
    pub fn severity(self, severity: &str) -> Self {
        self.with(b'S', severity).with(b'V', severity)
    }

    #[must_use]
    pub fn detail(self, detail: impl AsRef<[u8]>) -> Self {
        self.with(b'D', detail)
    }

    #[must_use]
    pub fn hint(self, hint: impl AsRef<[u8]>) -> Self {
        self.with(b'H', hint)
    }

    pub fn fields(&self) -> &[(u8, Bytes)] {
        &self.fields
    }

    pub fn get(&self, tag: u8) -> Option<&[u8]> {
        self.fields.iter().find(|(other, _)| *other == tag).map(|(_, value)| &value[..])
    }

    pub fn code(&self) -> &[u8] {
        self.get(b'C').unwrap_or_default()
    }

    pub fn message(&self) -> &[u8] {
        self.get(b'M').unwrap_or_default()
    }

    /// Whether it ends the connection.
    pub fn is_fatal(&self) -> bool {
        matches!(self.get(b'V'), Some(b"FATAL" | b"PANIC"))
    }

    /// Whether it comes from timing or resources, and so says nothing about data: a cancel, a
    /// timeout, a deadlock, a conflict, a size limit, a full disk.
    pub fn is_transient(&self) -> bool {
        let code = self.code();
        matches!(code, b"54000" | b"55P03")
            || [b"40", b"53", b"57"].iter().any(|class| code.starts_with(*class))
    }

    /// `tag` is `E` for an error and `N` for a notice.
    pub fn frame(&self, tag: u8) -> Frame {
        let mut body = BytesMut::new();
        for (tag, value) in &self.fields {
            body.put_u8(*tag);
            put_string(&mut body, value);
        }
        body.put_u8(0);
        Frame::new(tag, &body)
    }
}

impl fmt::Display for Report {
    /// Escaped, since the message may hold a user's text and is bound for a log.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = String::from_utf8_lossy(self.message());
        write!(f, "{} {message:?}", self.code().escape_ascii())
    }
}

impl std::error::Error for Report {}
