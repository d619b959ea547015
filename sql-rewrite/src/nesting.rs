//! The brackets and `CASE` expressions that are open at a point of a scan.

/// PostgreSQL's parser gives up before this depth, so nothing deeper needs to be understood.
const DEPTH_MAX: usize = 10_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Opener {
    /// Parentheses that only group, or hold a subquery.
    Group,
    Cast,
    Case,
    Exists,
    DistinctOn,
    /// `OPERATOR(...)`
    Operator,
    /// An aggregate or `ARRAY(...)` whose result shows the order of its input.
    Collector,
    #[default]
    Other,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Clause {
    /// Where a statement's verb is still to come.
    Verb,
    /// A select list or `RETURNING`.
    Targets,
    From,
    #[default]
    Other,
}

#[derive(Clone, Copy, Default)]
pub struct Frame {
    pub opener: Opener,
    pub clause: Clause,
    /// A verb has been seen, so `FROM` introduces tables.
    pub is_statement: bool,
    /// Opened where an expression gives its name to a column.
    pub passes_name: bool,
    pub sorted: bool,
    /// Inside a generated column's expression.
    pub immutable: bool,
}

pub struct Nesting {
    pub current: Frame,
    outer: Vec<Frame>,
}

impl Nesting {
    pub fn new() -> Self {
        Self { current: Frame { clause: Clause::Verb, ..Frame::default() }, outer: Vec::new() }
    }

    pub fn open(&mut self, frame: Frame) {
        if self.outer.len() < DEPTH_MAX {
            self.outer.push(std::mem::replace(&mut self.current, frame));
        }
    }

    pub fn close(&mut self) -> Option<Frame> {
        Some(std::mem::replace(&mut self.current, self.outer.pop()?))
    }

    /// From the innermost frame outwards.
    pub fn frames(&self) -> impl Iterator<Item = &Frame> {
        std::iter::once(&self.current).chain(self.outer.iter().rev())
    }
}
