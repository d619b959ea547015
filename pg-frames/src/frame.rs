//! Cutting a byte stream into frames, reading their fields, and writing them.

use bytes::{BufMut, Bytes, BytesMut};

const HEADER_BYTES: usize = 5;
/// What a CancelRequest has in place of a protocol version.
pub const CANCEL_REQUEST: u32 = 80_877_102;

/// Bytes that are not what the protocol allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid message length")]
    Length,
    #[error("a message of {0} bytes is too long")]
    TooLong(usize),
    #[error("insufficient data left in message")]
    Short,
    #[error("invalid string in message")]
    String,
    #[error("invalid message format")]
    Format,
}

/// One message: a tag, a length and a body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame(Bytes);

impl Frame {
    pub fn new(tag: u8, body: &[u8]) -> Self {
        let mut out = BytesMut::with_capacity(HEADER_BYTES + body.len());
        put_frame(&mut out, tag, |out| out.put_slice(body));
        Self(out.freeze())
    }

    /// Takes the first frame out of `buffer`, if all of it is there.
    pub fn take(buffer: &mut BytesMut, bytes_max: usize) -> Result<Option<Self>, Malformed> {
        let Some(&[_, a, b, c, d]) = buffer.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        let length = usize::try_from(i32::from_be_bytes([a, b, c, d])).unwrap_or(0);
        if length < 4 {
            Err(Malformed::Length)
        } else if length > bytes_max {
            Err(Malformed::TooLong(length))
        } else {
            Ok((buffer.len() > length).then(|| Self(buffer.split_to(length + 1).freeze())))
        }
    }

    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    pub fn body(&self) -> &[u8] {
        &self.0[HEADER_BYTES..]
    }

    pub fn fields(&self) -> Fields {
        Fields(self.0.slice(HEADER_BYTES..))
    }

    /// As it crosses the wire.
    pub fn bytes(&self) -> &Bytes {
        &self.0
    }
}

/// Reads a body from front to back.
#[derive(Clone, Debug)]
pub struct Fields(pub Bytes);

impl Fields {
    pub fn take(&mut self, bytes: usize) -> Result<Bytes, Malformed> {
        if bytes <= self.0.len() { Ok(self.0.split_to(bytes)) } else { Err(Malformed::Short) }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let array = *self.0.first_chunk::<N>().ok_or(Malformed::Short)?;
        bytes::Buf::advance(&mut self.0, N);
        Ok(array)
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn string(&mut self) -> Result<Bytes, Malformed> {
        let length = self.0.iter().position(|byte| *byte == 0).ok_or(Malformed::String)?;
        let string = self.take(length)?;
        self.u8()?;
        Ok(string)
    }

    /// A length and that many bytes, or NULL.
    pub fn value(&mut self) -> Result<Option<Bytes>, Malformed> {
        match self.u32()? {
            u32::MAX => Ok(None),
            length => self.take(length as usize).map(Some),
        }
    }

    /// A 16-bit count, and that many items.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }

    pub fn end(&self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::Format) }
    }
}

/// Appends a frame whose body `fill` writes.
pub fn put_frame(out: &mut BytesMut, tag: u8, fill: impl FnOnce(&mut BytesMut)) {
    out.put_u8(tag);
    put_counted(out, fill);
}

/// Appends what `fill` writes, after a length that counts itself.
pub fn put_counted(out: &mut BytesMut, fill: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_u32(0);
    fill(out);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

/// Appends a string. It stops at a zero byte, so that no text can pose as the next field.
pub fn put_string(out: &mut BytesMut, text: &[u8]) {
    out.put_slice(text.split(|byte| *byte == 0).next().unwrap_or_default());
    out.put_u8(0);
}

/// Appends a length and that many bytes.
pub fn put_value(out: &mut BytesMut, value: &[u8]) {
    out.put_u32(value.len() as u32);
    out.put_slice(value);
}
