//! What is known of the rows of a table, a view or a query.

use super::code::Code;

/// PostgreSQL's limit on the columns of a table.
const COLUMNS_MAX: usize = 1600;
const KEYS_MAX: usize = 32;
/// PostgreSQL's limit on the columns of an index.
const KEY_COLUMNS_MAX: usize = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Type {
    Float,
    /// A timestamp or a time of day.
    Moment,
    #[default]
    Other,
}

impl Type {
    /// The built-in type whose name ends at `at`.
    pub fn named(code: &Code, at: usize) -> Option<Self> {
        let built_in = match code.name(at) {
            "real" | "float" | "float4" | "float8" | "double" => Self::Float,
            "timestamp" | "timestamptz" | "time" | "timetz" => Self::Moment,
            _ => return None,
        };
        let end = type_end(code, at);
        Some(if code.is(end, b'[') || code.word(end) == "array" { Self::Other } else { built_in })
    }
}

/// Past the type whose name ends at `at`, but before any array bounds.
pub fn type_end(code: &Code, at: usize) -> usize {
    let mut end = code.skip(code.skip(at + 1, &["precision"]), &["varying"]);
    if code.is(end, b'(') {
        end = code.after(end);
    }
    code.skip(code.skip(end, &["with", "time", "zone"]), &["without", "time", "zone"])
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub kind: Type,
}

/// Columns in which no two rows are equal. With no column, there is one row at most.
#[derive(Clone)]
pub struct Key {
    /// The name of the constraint or index, if it has one.
    pub name: String,
    pub columns: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Relation {
    pub columns: Vec<Column>,
    /// There are no other columns.
    pub complete: bool,
    pub keys: Vec<Key>,
    /// The rows come in an order that does not depend on where they are stored.
    pub ordered: bool,
}

impl Relation {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn add_column(&mut self, name: &str, kind: Type) {
        if self.columns.len() < COLUMNS_MAX {
            self.columns.push(Column { name: name.into(), kind });
        }
    }

    pub fn add_key(&mut self, name: &str, columns: Vec<String>) {
        if self.keys.len() < KEYS_MAX && columns.len() <= KEY_COLUMNS_MAX {
            self.keys.push(Key { name: name.into(), columns });
        }
    }

    pub fn is_unique(&self, column: &str) -> bool {
        self.keys.iter().any(|key| key.columns.iter().all(|part| part == column))
    }

    /// Gives the first columns these names.
    pub fn alias<'a>(&mut self, names: impl Iterator<Item = &'a str>) {
        let names: Vec<&str> = names.take(COLUMNS_MAX).collect();
        for part in self.keys.iter_mut().flat_map(|key| &mut key.columns) {
            let index = self.columns.iter().position(|column| column.name == *part);
            if let Some(&name) = index.and_then(|index| names.get(index)) {
                *part = name.into();
            }
        }
        for (index, name) in names.into_iter().enumerate() {
            match self.columns.get_mut(index) {
                Some(column) => column.name = name.into(),
                None => self.add_column(name, Type::Other),
            }
        }
    }

    pub fn rename(&mut self, old: &str, new: &str) {
        let columns = self.columns.iter_mut().map(|column| &mut column.name);
        let parts = self.keys.iter_mut().flat_map(|key| &mut key.columns);
        columns.chain(parts).filter(|name| *name == old).for_each(|name| *name = new.into());
    }

    /// How many names it holds.
    pub fn weight(&self) -> usize {
        1 + self.columns.len() + self.keys.iter().map(|key| 1 + key.columns.len()).sum::<usize>()
    }
}
