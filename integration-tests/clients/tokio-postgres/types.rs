//! An enum and a composite type in PostgreSQL's binary format, checked as `#[derive(FromSql)]` does.

use std::error::Error;

use bytes::{Buf, BufMut, BytesMut};
use tokio_postgres::types::{FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};

type Fallible<T> = Result<T, Box<dyn Error + Sync + Send>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Level {
    Low,
    High,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Alarm {
    pub level: Level,
    pub count: i32,
}

impl ToSql for Level {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Fallible<IsNull> {
        out.put_slice(if *self == Self::Low { b"low" } else { b"high" });
        Ok(IsNull::No)
    }

    fn accepts(of: &Type) -> bool {
        matches!(of.kind(), Kind::Enum(labels) if labels == &["low", "high"])
    }

    to_sql_checked!();
}

impl FromSql<'_> for Level {
    fn from_sql(_: &Type, raw: &[u8]) -> Fallible<Self> {
        match raw {
            b"low" => Ok(Self::Low),
            b"high" => Ok(Self::High),
            _ => Err("no such level".into()),
        }
    }

    fn accepts(of: &Type) -> bool {
        <Self as ToSql>::accepts(of)
    }
}

fn field_types(of: &Type) -> Fallible<[&Type; 2]> {
    match of.kind() {
        Kind::Composite(fields) if fields.len() == 2 => Ok([fields[0].type_(), fields[1].type_()]),
        _ => Err("not an alarm".into()),
    }
}

fn write_field(value: &dyn ToSql, of: &Type, out: &mut BytesMut) -> Fallible<()> {
    let mut bytes = BytesMut::new();
    value.to_sql_checked(of, &mut bytes)?;
    out.put_u32(of.oid());
    out.put_u32(bytes.len().try_into()?);
    out.put(bytes);
    Ok(())
}

fn read_field<'a, T: FromSql<'a>>(of: &Type, raw: &mut &'a [u8]) -> Fallible<T> {
    if raw.try_get_u32()? != of.oid() {
        return Err(format!("a field does not have the OID that the catalog gives {of}").into());
    }
    let length = raw.try_get_u32()? as usize;
    T::from_sql(of, raw.split_off(..length).ok_or("a field is cut short")?)
}

impl ToSql for Alarm {
    fn to_sql(&self, of: &Type, out: &mut BytesMut) -> Fallible<IsNull> {
        let [level, count] = field_types(of)?;
        out.put_u32(2);
        write_field(&self.level, level, out)?;
        write_field(&self.count, count, out)?;
        Ok(IsNull::No)
    }

    fn accepts(of: &Type) -> bool {
        of.name() == "alarm"
    }

    to_sql_checked!();
}

impl FromSql<'_> for Alarm {
    fn from_sql(of: &Type, mut raw: &[u8]) -> Fallible<Self> {
        let [level, count] = field_types(of)?;
        raw.try_get_u32()?;
        Ok(Self { level: read_field(level, &mut raw)?, count: read_field(count, &mut raw)? })
    }

    fn accepts(of: &Type) -> bool {
        <Self as ToSql>::accepts(of)
    }
}
