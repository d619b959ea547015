//! Users' types by name. Each server numbers them in its own way, so no record holds their OIDs.
//!
//! A statement carries the types of its parameters among the settings that it watches, under names
//! that PostgreSQL allows no setting. Their places in `parameter_types` hold 0.

use crate::Statement;

const PARAMETER_TYPE: &str = "pgbft type ";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TypeName {
    /// `pg_temp` for the session's own temporary types.
    pub schema: String,
    pub name: String,
}

impl TypeName {
    /// A query of one column, whose values [`parse_row`](Self::parse_row) reads: the types that
    /// have these OIDs.
    pub fn select_numbered(oids: impl IntoIterator<Item = u32>) -> String {
        let oids: Vec<_> = oids.into_iter().map(|oid| oid.to_string()).collect();
        let oids = oids.join(",");
        Self::select(&format!("t.oid OPERATOR(pg_catalog.=) ANY ('{{{oids}}}'::pg_catalog.oid[])"))
    }

    /// The same for the types that have these names, and perhaps a few more.
    pub fn select_named<'a>(names: impl Iterator<Item = &'a Self> + Clone) -> String {
        let any = |part: fn(&Self) -> &str| {
            let digits: Vec<_> = names.clone().map(|name| hex::encode(part(name))).collect();
            format!(
                "OPERATOR(pg_catalog.=) ANY (ARRAY(
                   SELECT pg_catalog.convert_from(pg_catalog.decode(d, 'hex'), 'UTF8')::pg_catalog.name
                   FROM pg_catalog.unnest('{{{}}}'::pg_catalog.text[]) d))",
                digits.join(",")
            )
        };
        let (schemas, names) = (any(|it| &it.schema), any(|it| &it.name));
        Self::select(&format!("t.typname {names} AND n.nspname {schemas}"))
    }

    /// It runs under a client's `search_path` and encoding, and must depend on neither.
    fn select(condition: &str) -> String {
        format!(
            "SELECT pg_catalog.concat_ws(' ', t.oid, pg_bft.hex(n.nspname::pg_catalog.text),
               pg_bft.hex(t.typname::pg_catalog.text))
             FROM pg_catalog.pg_type t JOIN (
               SELECT oid, CASE WHEN oid OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()
                 THEN 'pg_temp' ELSE nspname END AS nspname
               FROM pg_catalog.pg_namespace) n ON n.oid OPERATOR(pg_catalog.=) t.typnamespace
             WHERE {condition}"
        )
    }

    pub fn parse_row(value: &[u8]) -> Option<(u32, Self)> {
        let (oid, name) = str::from_utf8(value).ok()?.split_once(' ')?;
        Some((oid.parse().ok()?, Self::parse(name)?))
    }

    fn parse(words: &str) -> Option<Self> {
        let text = |digits: &str| String::from_utf8(hex::decode(digits).ok()?).ok();
        let (schema, name) = words.split_once(' ')?;
        Some(Self { schema: text(schema)?, name: text(name)? })
    }

    /// Whether it is some session's temporary type.
    pub fn is_temporary(&self) -> bool {
        self.schema.starts_with("pg_temp")
    }
}

impl Statement {
    /// Gives the parameters at `places`, which count from 0, a user's type.
    pub fn declare(&mut self, name: &TypeName, places: impl Iterator<Item = usize>) {
        let places: Vec<_> = places.map(|place| place.to_string()).collect();
        let (schema, name) = (hex::encode(&name.schema), hex::encode(&name.name));
        self.watch.push(format!("{PARAMETER_TYPE}{} {schema} {name}", places.join(",")));
    }

    /// What [`declare`](Self::declare) was given.
    pub fn declared(&self) -> Vec<(TypeName, Vec<usize>)> {
        self.watch.iter().filter_map(|entry| declaration(entry)).collect()
    }

    /// The entries of `watch` that declare no type.
    pub fn watched(&self) -> impl Iterator<Item = &String> {
        self.watch.iter().filter(|entry| declaration(entry).is_none())
    }
}

fn declaration(entry: &str) -> Option<(TypeName, Vec<usize>)> {
    let (places, name) = entry.strip_prefix(PARAMETER_TYPE)?.split_once(' ')?;
    let places = places.split(',').map(|place| place.parse().ok()).collect::<Option<_>>()?;
    Some((TypeName::parse(name)?, places))
}
