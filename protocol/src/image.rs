//! Row images, which are rows as PostgreSQL prints a record, and the values in them.

/// A value as text; `None` is NULL.
pub type Field = Option<Vec<u8>>;

const BOOL: u32 = 16;
const INT8: u32 = 20;
const INT2: u32 = 21;
const INT4: u32 = 23;
const TEXT: u32 = 25;
const VARCHAR: u32 = 1043;
const UUID: u32 = 2950;

pub fn fields(image: &[u8]) -> Vec<Field> {
    let inner = image.get(1..image.len().saturating_sub(1)).unwrap_or_default();
    let (mut bytes, mut quoted) = (inner.iter().copied().peekable(), false);
    let (mut fields, mut field): (_, Field) = Default::default();
    while let Some(byte) = bytes.next() {
        if byte == b',' && !quoted {
            Vec::push(&mut fields, field.take());
            continue;
        }
        let text = field.get_or_insert_default();
        match byte {
            b'\\' => text.extend(bytes.next()),
            b'"' if !quoted || bytes.next_if_eq(&b'"').is_none() => quoted = !quoted,
            _ => text.push(byte),
        }
    }
    fields.push(field);
    fields
}

/// The values at `places`, unless one is missing or NULL.
pub fn key(image: &[u8], places: &[u16]) -> Option<Vec<Vec<u8>>> {
    let fields = fields(image);
    places.iter().map(|place| fields.get(usize::from(*place))?.clone()).collect()
}

/// How an image has a value of a type whose equal values all print alike, given as a client sends
/// it. `None` for other types, and for spellings that only the server can judge.
pub fn key_text(type_oid: u32, value: &[u8], binary: bool) -> Option<Vec<u8>> {
    let number = || match (binary, value) {
        (false, _) => std::str::from_utf8(value).ok()?.parse().ok(),
        (_, &[a, b]) => Some(i16::from_be_bytes([a, b]).into()),
        (_, &[a, b, c, d]) => Some(i32::from_be_bytes([a, b, c, d]).into()),
        _ => value.try_into().ok().map(i64::from_be_bytes),
    };
    let text = match type_oid {
        INT2 => i16::try_from(number()?).ok()?.to_string(),
        INT4 => i32::try_from(number()?).ok()?.to_string(),
        INT8 => number()?.to_string(),
        TEXT | VARCHAR if !value.contains(&0) => String::from_utf8(value.to_vec()).ok()?,
        UUID => {
            let bytes = if binary { value.to_vec() } else { uuid_bytes(value)? };
            let digits = Some(hex::encode(bytes)).filter(|digits| digits.len() == 32)?;
            [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]).join("-")
        }
        _ => return None,
    };
    Some(text.into())
}

/// Whether `=` between the two types compares what [`key_text`] gives.
pub fn are_comparable(a: u32, b: u32) -> bool {
    [&[INT2, INT4, INT8][..], &[TEXT, VARCHAR], &[UUID]]
        .iter()
        .any(|family| family.contains(&a) && family.contains(&b))
}

/// The binary form of a value that an image has as `text`; `None` for a type that is not known here.
pub fn binary(type_oid: u32, text: &[u8]) -> Option<Vec<u8>> {
    let digits = std::str::from_utf8(text).ok()?;
    Some(match type_oid {
        BOOL => vec![(text == b"t").into()],
        INT2 => digits.parse::<i16>().ok()?.to_be_bytes().into(),
        INT4 => digits.parse::<i32>().ok()?.to_be_bytes().into(),
        INT8 => digits.parse::<i64>().ok()?.to_be_bytes().into(),
        TEXT | VARCHAR => text.into(),
        UUID => uuid_bytes(text)?,
        _ => return None,
    })
}

fn uuid_bytes(text: &[u8]) -> Option<Vec<u8>> {
    let parts: Vec<_> = text.split(|byte| *byte == b'-').collect();
    let usual = parts.len() == 1 || parts.iter().map(|part| part.len()).eq([8, 4, 4, 4, 12]);
    hex::decode(parts.concat()).ok().filter(|_| usual)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_escapes_and_nulls_are_read_as_postgresql_prints_them() {
        let expected = [Some("1"), None, Some(""), Some(r#"a,"b\"#), None];
        assert_eq!(fields(br#"(1,,"","a,""b\\",)"#), expected.map(|it| it.map(Vec::from)));
    }
}
