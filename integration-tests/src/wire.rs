//! A client that sends PostgreSQL's messages one by one, and writes down what comes back.

use bytes::{BufMut, Bytes, BytesMut};
use pgbft_frames::{
    Fields, Frame, Report, put_counted, put_frame, put_string, put_value,
    reply::{Column, FIRST_USER_OID},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::{Database, wait::PATIENCE};

const PROTOCOL_3: u32 = 3 << 16;
const CANCEL_REQUEST: u32 = 80_877_102;

/// What a client sends, and where it stops to wait. All up to a wait goes in one write.
#[derive(Clone, Default)]
pub struct Dialogue {
    /// Each with the tags of the replies that end its wait.
    turns: Vec<(Bytes, &'static [u8])>,
    unsent: BytesMut,
}

impl Dialogue {
    pub fn message(mut self, tag: u8, body: impl AsRef<[u8]>) -> Self {
        put_frame(&mut self.unsent, tag, |out| out.put_slice(body.as_ref()));
        self
    }

    /// Waits for a reply with one of `tags`.
    pub fn until(mut self, tags: &'static [u8]) -> Self {
        self.turns.push((self.unsent.split().freeze(), tags));
        self
    }

    /// A Query, without waiting for its replies.
    pub fn send_query(self, sql: impl AsRef<[u8]>) -> Self {
        self.message(b'Q', [sql.as_ref(), b"\0"].concat())
    }

    pub fn query(self, sql: impl AsRef<[u8]>) -> Self {
        self.send_query(sql).until(b"Z")
    }

    pub fn queries(self, each: &[&str]) -> Self {
        each.iter().fold(self, Self::query)
    }

    pub fn parse(self, name: &str, sql: &str, types: &[u32]) -> Self {
        let mut body = BytesMut::from(format!("{name}\0{sql}\0").as_str());
        body.put_u16(types.len() as u16);
        types.iter().for_each(|oid| body.put_u32(*oid));
        self.message(b'P', body)
    }

    /// Parameters and results are text.
    pub fn bind(self, portal: &str, statement: &str, values: &[&str]) -> Self {
        let values: Vec<_> = values.iter().map(|value| Some(value.as_bytes())).collect();
        self.bind_as(portal, statement, &[], &values, &[])
    }

    pub fn bind_as(
        self,
        portal: &str,
        statement: &str,
        formats: &[u16],
        values: &[Option<&[u8]>],
        result_formats: &[u16],
    ) -> Self {
        let mut body = BytesMut::from(format!("{portal}\0{statement}\0").as_str());
        body.put_u16(formats.len() as u16);
        formats.iter().for_each(|format| body.put_u16(*format));
        body.put_u16(values.len() as u16);
        for value in values {
            match value {
                Some(value) => put_value(&mut body, value),
                None => body.put_i32(-1),
            }
        }
        body.put_u16(result_formats.len() as u16);
        result_formats.iter().for_each(|format| body.put_u16(*format));
        self.message(b'B', body)
    }

    /// `kind` is `S` for a statement and `P` for a portal.
    pub fn describe(self, kind: char, name: &str) -> Self {
        self.message(b'D', format!("{kind}{name}\0"))
    }

    pub fn close(self, kind: char, name: &str) -> Self {
        self.message(b'C', format!("{kind}{name}\0"))
    }

    /// Zero rows means all.
    pub fn execute(self, portal: &str, rows_max: u32) -> Self {
        self.message(b'E', [portal.as_bytes(), b"\0", &rows_max.to_be_bytes()].concat())
    }

    /// Parse, Bind, Describe and Execute, all unnamed.
    pub fn run(self, sql: &str, values: &[&str]) -> Self {
        self.parse("", sql, &[]).bind("", "", values).describe('P', "").execute("", 0)
    }

    pub fn sync(self) -> Self {
        self.message(b'S', "").until(b"Z")
    }

    /// A Flush, and a wait for one of `tags`.
    pub fn flush(self, tags: &'static [u8]) -> Self {
        self.message(b'H', "").until(tags)
    }
}

pub fn startup_packet(version: u32, parameters: &[(&str, &str)]) -> Vec<u8> {
    let mut packet = BytesMut::new();
    put_counted(&mut packet, |out| {
        out.put_u32(version);
        for text in parameters.iter().flat_map(|(name, value)| [name, value]) {
            put_string(out, text.as_bytes());
        }
        out.put_u8(0);
    });
    packet.to_vec()
}

pub struct Wire {
    stream: TcpStream,
    incoming: BytesMut,
    /// The body of BackendKeyData.
    pub key: Vec<u8>,
}

impl Wire {
    /// Connects to the proxy or to a plain server, and sends nothing.
    pub async fn dial(database: &Database) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", database.port())).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, incoming: BytesMut::new(), key: Vec::new() }
    }

    pub async fn log_in(database: &Database) -> Self {
        let mut wire = Self::dial(database).await;
        wire.send(&startup_packet(PROTOCOL_3, &[("user", "postgres")])).await;
        assert_eq!(wire.until(b"Z").await.last().unwrap(), "Z I");
        wire
    }

    /// Sends a CancelRequest, and waits until the server has dealt with it.
    pub async fn cancel(database: &Database, key: &[u8]) {
        let mut wire = Self::dial(database).await;
        wire.send(&[&16_u32.to_be_bytes(), &CANCEL_REQUEST.to_be_bytes(), key].concat()).await;
        assert_eq!(wire.until(b"").await, ["closed"]);
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.unwrap();
    }

    /// The answer to a request for encryption.
    pub async fn byte(&mut self) -> u8 {
        timeout(PATIENCE, self.stream.read_u8()).await.unwrap().unwrap()
    }

    /// The next message, or `None` if the server has closed the connection.
    pub async fn next(&mut self) -> Option<Frame> {
        loop {
            if let Some(frame) = Frame::take(&mut self.incoming, usize::MAX).unwrap() {
                return Some(frame);
            }
            let read = timeout(PATIENCE, self.stream.read_buf(&mut self.incoming)).await;
            read.expect("gave up waiting for a reply").ok().filter(|bytes| *bytes > 0)?;
        }
    }

    /// One line for each reply up to the first with one of `tags`, or up to `closed`. The lines
    /// leave out what differs between two plain servers.
    pub async fn until(&mut self, tags: &[u8]) -> Vec<String> {
        let mut lines = Vec::new();
        loop {
            let Some(frame) = self.next().await else {
                lines.push("closed".into());
                break;
            };
            if frame.tag() == b'K' {
                self.key = frame.body().to_vec();
            }
            lines.push(format!("{} {}", char::from(frame.tag()), portable(&frame)));
            if tags.contains(&frame.tag()) {
                break;
            }
        }
        // The protocol gives these no order.
        let of_the_session = |line: &String| line.starts_with(['S', 'K']);
        lines.chunk_by_mut(|a, b| of_the_session(a) && of_the_session(b)).for_each(<[_]>::sort);
        lines
    }

    /// The replies to `dialogue`, as [`Self::until`] gives them.
    pub async fn play(&mut self, dialogue: &Dialogue) -> Vec<String> {
        let mut lines = Vec::new();
        for (bytes, tags) in &dialogue.turns {
            self.send(bytes).await;
            lines.push(format!("> {}", bytes.escape_ascii()).chars().take(200).collect());
            lines.extend(self.until(tags).await);
        }
        self.send(&dialogue.unsent).await;
        lines
    }
}

fn portable(frame: &Frame) -> String {
    let oid = |oid: u32| oid.min(FIRST_USER_OID);
    match frame.tag() {
        b'K' => String::new(),
        b'A' => frame.body()[4..].escape_ascii().to_string(),
        b'E' | b'N' => {
            let report = Report::parse(frame).without(b'F').without(b'L').without(b'R');
            let show =
                |(tag, text): &(u8, Bytes)| format!("{}={}", char::from(*tag), text.escape_ascii());
            let mut fields: Vec<_> = report.fields().iter().map(show).collect();
            fields.sort();
            fields.join("; ")
        }
        b'T' => {
            let mask = |column: Column| Column {
                table: oid(column.table),
                type_oid: oid(column.type_oid),
                ..column
            };
            let columns = Column::parse_all(frame).unwrap().into_iter().map(mask);
            format!("{:?}", columns.collect::<Vec<_>>())
        }
        b't' => {
            format!("{:?}", frame.fields().list(|fields| Fields::u32(fields).map(oid)).unwrap())
        }
        _ => frame.body().escape_ascii().to_string(),
    }
}
