//! What a connection has yet to send.
//!
//! A statement whose parameters have users' types cannot be written until the server has said which
//! OIDs it has for them. It waits here, and all that is queued after it waits behind it.

use std::collections::{HashMap, VecDeque};

use bytes::{BufMut, BytesMut};
use pgbft_frames::{Spool, put_frame, put_string};
use pgbft_protocol::{Statement, TypeName};

use super::socket::Socket;

/// No parameters, and results as text.
pub const NO_ARGUMENTS: &[u8] = &[0; 6];

enum Held {
    Statement(Box<Statement>),
    Frames(BytesMut),
    Copy(Spool),
}

pub struct Outbox {
    pub socket: Socket,
    /// Unless it is empty, it begins with a statement.
    held: VecDeque<Held>,
    /// The server's answer so far, for that statement.
    oids: HashMap<TypeName, u32>,
}

impl Outbox {
    pub fn new(socket: Socket) -> Self {
        Self { socket, held: VecDeque::new(), oids: HashMap::new() }
    }

    /// Where to append frames.
    pub fn out(&mut self) -> &mut BytesMut {
        if matches!(self.held.back(), Some(Held::Statement(_) | Held::Copy(_))) {
            self.held.push_back(Held::Frames(BytesMut::new()));
        }
        match self.held.back_mut() {
            Some(Held::Frames(frames)) => frames,
            _ => self.socket.out(),
        }
    }

    pub fn copy(&mut self, data: Spool) {
        match self.held.is_empty() {
            true => self.socket.copy(data),
            false => self.held.push_back(Held::Copy(data)),
        }
    }

    /// Asks for the OIDs of the types that `statement` declares, and keeps it until
    /// [`release`](Self::release).
    pub fn hold(&mut self, statement: &Statement) {
        let declared = statement.declared();
        let lookup = TypeName::select_named(declared.iter().map(|(name, _)| name));
        put_own(self.out(), lookup.as_bytes(), &[], NO_ARGUMENTS);
        put_frame(self.out(), b'H', |_| {});
        self.held.push_back(Held::Statement(Box::new(statement.clone())));
    }

    /// Takes one value of the answer.
    pub fn note_type(&mut self, row: &[u8]) {
        self.oids.extend(TypeName::parse_row(row).map(|(oid, name)| (name, oid)));
    }

    /// Sends the first statement that waits, or an error in its place if one of its types was not
    /// found. Then sends what is behind it, up to the next that waits.
    pub fn release(&mut self) {
        let oids = std::mem::take(&mut self.oids);
        if let Some(Held::Statement(statement)) = self.held.pop_front() {
            let out = self.socket.out();
            match parameter_types(&statement, &oids) {
                Ok(types) => {
                    put_parse(out, b"", &statement.sql, &types);
                    put_use(out, b"", &statement);
                }
                Err(missing) => put_own(out, no_such_type(&missing).as_bytes(), &[], NO_ARGUMENTS),
            }
        }
        while let Some(next) = self.held.pop_front() {
            match next {
                Held::Frames(frames) => self.socket.out().unsplit(frames),
                Held::Copy(data) => self.socket.copy(data),
                Held::Statement(_) => return self.held.push_front(next),
            }
        }
    }
}

fn parameter_types(
    statement: &Statement,
    oids: &HashMap<TypeName, u32>,
) -> Result<Vec<u32>, TypeName> {
    let mut types = statement.parameter_types.clone();
    for (name, places) in statement.declared() {
        let oid = *oids.get(&name).ok_or(name)?;
        for place in places {
            types.get_mut(place).into_iter().for_each(|it| *it = oid);
        }
    }
    Ok(types)
}

fn no_such_type(TypeName { schema, name }: &TypeName) -> String {
    let message = hex::encode(format!("type \"{schema}.{name}\" does not exist"));
    format!(
        "DO $$BEGIN RAISE SQLSTATE '42704' USING
           MESSAGE = pg_catalog.convert_from(pg_catalog.decode('{message}', 'hex'), 'UTF8'); END$$"
    )
}

/// Runs `sql` as the unnamed statement, without describing it.
pub fn put_own(out: &mut BytesMut, sql: &[u8], types: &[u32], arguments: &[u8]) {
    put_parse(out, b"", sql, types);
    put_bind(out, b"", arguments);
    put_execute(out);
}

/// Runs or describes a client's statement that is parsed as `name`.
pub fn put_use(out: &mut BytesMut, name: &[u8], statement: &Statement) {
    match &statement.arguments {
        Some(arguments) => {
            put_bind(out, name, arguments);
            put_frame(out, b'D', |out| out.put_slice(b"P\0"));
            put_execute(out);
        }
        None => put_named(out, b'D', name),
    }
}

pub fn put_parse(out: &mut BytesMut, name: &[u8], sql: &[u8], types: &[u32]) {
    put_frame(out, b'P', |out| {
        put_string(out, name);
        put_string(out, sql);
        out.put_u16(types.len() as u16);
        types.iter().for_each(|oid| out.put_u32(*oid));
    });
}

fn put_bind(out: &mut BytesMut, name: &[u8], arguments: &[u8]) {
    put_frame(out, b'B', |out| {
        out.put_u8(0);
        put_string(out, name);
        out.put_slice(arguments);
    });
}

fn put_execute(out: &mut BytesMut) {
    put_frame(out, b'E', |out| out.put_slice(&[0; 5]));
}

/// Describes (`D`) or closes (`C`) a prepared statement.
pub fn put_named(out: &mut BytesMut, tag: u8, name: &[u8]) {
    put_frame(out, tag, |out| {
        out.put_u8(b'S');
        put_string(out, name);
    });
}
