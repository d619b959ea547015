//! The tables, keys and types that the SQL so far has defined.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::code::Code;
use super::query::Usage;
use super::relation::{Relation, Type};
use super::statement::Statement;

/// Past this many names, further definitions are not remembered.
const NAMES_MAX: usize = 1 << 20;
/// Tables of one name in more schemas than this displace each other.
const NAMESAKES_MAX: usize = 16;
/// How many of the objects that one statement drops are forgotten.
const DROPS_MAX: usize = 256;

#[derive(Default)]
pub struct Schema {
    /// By name, with the schema of each, the newest last.
    relations: HashMap<String, Vec<(String, Arc<Relation>)>>,
    objects: HashMap<(Kind, String), Object>,
    names: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Domain,
    Function,
    Index,
}

enum Object {
    Domain(Type),
    Function,
    /// A unique index, and its table.
    Index(Name),
}

#[derive(Clone)]
struct Name {
    schema: String,
    name: String,
}

impl Name {
    fn at(code: &Code, last: usize) -> Self {
        Self { schema: code.qualifier(last).into(), name: code.name(last).into() }
    }
}

/// What a statement does to the schema.
pub struct Change(Vec<Step>);

enum Step {
    Relation(Name, Option<Relation>),
    Object(Kind, String, Object),
}

impl Schema {
    /// The relation whose name ends at `at`. A name without a schema matches one in any.
    pub fn relation(&self, code: &Code, at: usize) -> Option<&Arc<Relation>> {
        self.find(code.qualifier(at), code.name(at)).map(|(_, relation)| relation)
    }

    fn find(&self, schema: &str, name: &str) -> Option<&(String, Arc<Relation>)> {
        let newest = || self.relations.get(name).into_iter().flatten().rev();
        let loosely = |(other, _): &&(String, _)| schema.is_empty() || other.is_empty();
        newest().find(|(other, _)| other == schema).or_else(|| newest().find(loosely))
    }

    fn object(&self, kind: Kind, name: &str) -> Option<&Object> {
        if self.objects.is_empty() { None } else { self.objects.get(&(kind, name.into())) }
    }

    pub fn has_function(&self, name: &str) -> bool {
        self.object(Kind::Function, name).is_some()
    }

    /// The type whose name starts at `at`.
    pub fn type_at(&self, code: &Code, at: usize) -> Type {
        let last = code.last_part(at);
        Type::named(code, last).unwrap_or_else(|| {
            match self.object(Kind::Domain, code.name(last)) {
                Some(Object::Domain(kind)) if !code.is(last + 1, b'[') => *kind,
                _ => Type::Other,
            }
        })
    }

    pub fn apply(&mut self, change: Change) {
        for step in change.0 {
            match step {
                Step::Relation(name, relation) => self.replace(name, relation),
                Step::Object(kind, name, object) if self.names < NAMES_MAX => {
                    self.names += usize::from(self.objects.insert((kind, name), object).is_none());
                }
                Step::Object(..) => {}
            }
        }
    }

    fn replace(&mut self, Name { schema, name }: Name, relation: Option<Relation>) {
        let mut namesakes = self.relations.remove(&name).unwrap_or_default();
        let same = namesakes.iter().position(|(other, _)| *other == schema);
        if let Some(index) = same.or((namesakes.len() == NAMESAKES_MAX).then_some(0)) {
            self.names -= namesakes.remove(index).1.weight();
        }
        if let Some(relation) = relation.filter(|_| self.names < NAMES_MAX) {
            self.names += relation.weight();
            namesakes.push((schema, Arc::new(relation)));
        }
        if !namesakes.is_empty() {
            self.relations.insert(name, namesakes);
        }
    }

    /// A copy of the relation that `name` means, under the name that it is stored by.
    fn copy(&self, name: Name) -> (Name, Relation) {
        match self.find(&name.schema, &name.name) {
            Some((schema, relation)) => {
                (Name { schema: schema.clone(), ..name }, Relation::clone(relation))
            }
            None => (name, Relation::default()),
        }
    }
}

impl Change {
    pub fn of(statement: &Statement) -> Self {
        let Statement { code, .. } = statement;
        let mut reader = Reader { statement, code, schema: statement.schema, steps: Vec::new() };
        let next = statement.tokens.start + 1;
        match statement.verb() {
            "create" => reader.create(code.skip(next, &["or", "replace"])),
            "alter" if code.word(next) == "table" => reader.alter_table(next + 1),
            "drop" => reader.drop(code.skip(next, &["materialized"])),
            _ => {}
        }
        Self(reader.steps)
    }
}

struct Reader<'a> {
    statement: &'a Statement<'a>,
    code: &'a Code<'a>,
    schema: &'a Schema,
    steps: Vec<Step>,
}

impl Reader<'_> {
    fn rest(&self, from: usize) -> Range<usize> {
        from..self.statement.tokens.end
    }

    fn create(&mut self, mut at: usize) {
        let code = self.code;
        for word in ["global", "local", "temp", "temporary", "unlogged", "materialized"] {
            at = code.skip(at, &[word]);
        }
        let name = code.last_part(code.skip(at + 1, &["if", "not", "exists"]));
        let mut object = |kind, object| {
            self.steps.push(Step::Object(kind, code.name(name).into(), object));
        };
        match code.word(at) {
            "function" => object(Kind::Function, Object::Function),
            "domain" => {
                let base = self.schema.type_at(code, code.skip(name + 1, &["as"]));
                object(Kind::Domain, Object::Domain(base));
            }
            "unique" => self.unique_index(at + 2),
            "table" | "view" => {
                let relation = self.filled(name, code.word(at)).unwrap_or_else(|| self.table(name));
                self.steps.push(Step::Relation(Name::at(code, name), Some(relation)));
            }
            _ => {}
        }
    }

    /// A table or view that a query defines.
    fn filled(&self, name: usize, object: &str) -> Option<Relation> {
        let mut queries = self.statement.queries.all.iter();
        let query =
            queries.position(|query| query.usage == Usage::Output && query.parent.is_none())?;
        let mut relation = Relation::clone(&self.statement.output(query, 0));
        if self.code.is(name + 1, b'(') {
            relation.alias(self.code.names_in(name + 1));
        }
        if object == "table" {
            relation.keys.clear();
        }
        relation.ordered &= self.code.word(self.statement.tokens.start + 1) != "materialized";
        relation.ordered &= object == "view";
        Some(relation)
    }

    fn table(&self, name: usize) -> Relation {
        let code = self.code;
        if code.has_phrase(name + 1, &["partition", "of"]) {
            return self.schema.copy(Name::at(code, code.last_part(name + 3))).1;
        }
        let mut table = Relation { complete: code.is(name + 1, b'('), ..Relation::default() };
        let parents = code.after(name + 1);
        if code.word(parents) == "inherits" {
            code.list(code.inside(parents + 1)).for_each(|parent| self.inherit(&mut table, parent));
        }
        for element in code.list(code.inside(name + 1)) {
            match code.word(element.start) {
                "like" => self.inherit(&mut table, element.start + 1..element.end),
                _ => self.element(&mut table, code.name(name), element),
            }
        }
        table
    }

    /// `tokens` are a table's name, and the options of `LIKE`.
    fn inherit(&self, table: &mut Relation, tokens: Range<usize>) {
        let code = self.code;
        let parent = self.schema.relation(code, code.last_part(tokens.start));
        table.complete &= parent.is_some_and(|parent| parent.complete);
        let Some(parent) = parent else { return };
        parent.columns.iter().for_each(|column| table.add_column(&column.name, column.kind));
        let copies_keys =
            |at| code.word(at) == "including" && matches!(code.word(at + 1), "all" | "indexes");
        if tokens.into_iter().any(copies_keys) {
            parent.keys.iter().for_each(|key| table.add_key("", key.columns.clone()));
        }
    }

    /// A column or a constraint.
    fn element(&self, table: &mut Relation, table_name: &str, tokens: Range<usize>) {
        let code = self.code;
        let is_column = code.is_identifier(tokens.start) && !self.is_exclusion(tokens.start);
        let column = code.name(tokens.start);
        if is_column {
            table.add_column(column, self.schema.type_at(code, tokens.start + 1));
        }
        for at in code.level(tokens.clone()) {
            let is_primary = code.word(at) == "primary";
            if !is_primary && code.word(at) != "unique" {
                continue;
            }
            let list = (at..at + 5).find(|&at| code.is(at, b'(') && at < tokens.end);
            let columns: Vec<String> = match list {
                _ if is_column => vec![column.into()],
                Some(open) => code.names_in(open).map(Into::into).collect(),
                None => continue,
            };
            let name = match code.word(at - 2) {
                "constraint" => code.name(at - 1).into(),
                _ if is_primary => format!("{table_name}_pkey"),
                _ => format!("{table_name}_{}_key", columns.join("_")),
            };
            table.add_key(&name, columns);
        }
    }

    fn is_exclusion(&self, at: usize) -> bool {
        let code = self.code;
        code.word(at) == "exclude" && (code.word(at + 1) == "using" || code.is(at + 1, b'('))
    }

    fn unique_index(&mut self, at: usize) {
        let code = self.code;
        let Some(on) = code.find(self.rest(at), "on") else { return };
        let table = code.last_part(code.skip(on + 1, &["only"]));
        let open = if code.word(table + 1) == "using" { table + 3 } else { table + 1 };
        let is_plain = |item: Range<usize>| {
            code.is_name(item.start)
                && !code.is(item.start + 1, b'(')
                && !code.is(item.start + 1, b'.')
        };
        let is_whole = code.is(open, b'(') && code.find(self.rest(open), "where").is_none();
        if is_whole && code.list(code.inside(open)).all(is_plain) {
            let ((name, mut relation), index) =
                (self.schema.copy(Name::at(code, table)), code.name(on - 1));
            relation.add_key(index, code.names_in(open).map(Into::into).collect());
            self.steps.push(Step::Object(Kind::Index, index.into(), Object::Index(name.clone())));
            self.steps.push(Step::Relation(name, Some(relation)));
        }
    }

    fn alter_table(&mut self, at: usize) {
        let code = self.code;
        let last = code.last_part(code.skip(code.skip(at, &["if", "exists"]), &["only"]));
        let (mut name, mut table) = self.schema.copy(Name::at(code, last));
        for action in code.list(self.rest(last + 1)) {
            let object = code.word(action.start + 1);
            let mut at = action.start + 1 + usize::from(object == "column");
            at = code.skip(code.skip(at, &["if", "exists"]), &["if", "not", "exists"]);
            let column = code.name(at);
            match (code.word(action.start), object) {
                ("add", _) if table.column(column).is_none() => {
                    self.element(&mut table, &name.name, at..action.end);
                }
                ("drop", "constraint") => {
                    let key = code.name(code.skip(at + 1, &["if", "exists"]));
                    table.keys.retain(|other| other.name != key);
                }
                ("drop", _) => {
                    table.columns.retain(|other| other.name != column);
                    table.keys.retain(|key| key.columns.iter().all(|part| part != column));
                }
                ("alter", _) => {
                    let at = code.skip(at + 1, &["set", "data"]);
                    let altered = table.columns.iter_mut().find(|other| other.name == column);
                    if let Some(altered) = altered.filter(|_| code.word(at) == "type") {
                        altered.kind = self.schema.type_at(code, at + 1);
                    }
                }
                ("rename", "to") => {
                    self.steps.push(Step::Relation(name.clone(), None));
                    name.name = code.name(at + 1).into();
                }
                ("rename", _) => table.rename(column, code.name(at + 2)),
                _ => {}
            }
        }
        self.steps.push(Step::Relation(name, Some(table)));
    }

    fn drop(&mut self, at: usize) {
        let code = self.code;
        let first = code.skip(code.skip(at + 1, &["concurrently"]), &["if", "exists"]);
        for item in code.list(self.rest(first)).take(DROPS_MAX) {
            let name = Name::at(code, code.last_part(item.start));
            match (code.word(at), self.schema.object(Kind::Index, &name.name)) {
                ("table" | "view", _) => {
                    self.steps.push(Step::Relation(self.schema.copy(name).0, None))
                }
                ("index", Some(Object::Index(table))) => {
                    let (table, mut relation) = self.schema.copy(table.clone());
                    relation.keys.retain(|key| key.name != name.name);
                    self.steps.push(Step::Relation(table, Some(relation)));
                }
                _ => {}
            }
        }
    }
}
