//! One pass over every token, which notes what a statement mentions and collects its rewrites.

use crate::cursor::Cursor;
use crate::edits::Edits;
use crate::lexer::{Class, Token};
use crate::nesting::{Clause, Frame, Nesting, Opener};
use crate::vocabulary::{self, Folded, Function};
use crate::{Refusal, body, clock, password, refusal, settings};

#[derive(Default)]
pub struct Findings {
    pub edits: Edits,
    pub refusal: Option<Refusal>,
    /// A query in the statement writes or locks.
    pub writes: bool,
    pub ticks: bool,
    pub order_sensitive: bool,
    /// `LIMIT` and its kin at any depth, except directly under `EXISTS`.
    pub limits: usize,
    /// It has `SKIP LOCKED`, outside any routine's body.
    pub skips_locked: bool,
    pub reads_currval: bool,
    pub selects: bool,
    sequence_state: bool,
    pub passwords: password::Hashing,
    server_fact: bool,
    catalog: bool,
    /// A column that differs by server if it is a catalog's, or all columns.
    catalog_fact: bool,
}

impl Findings {
    pub fn varies(&self) -> bool {
        self.skips_locked || self.catalog || self.sequence_state
    }

    pub fn asks_server_facts(&self) -> bool {
        self.server_fact || (self.catalog && self.catalog_fact)
    }
}

pub fn scan(c: Cursor) -> Findings {
    scan_nested(c, 0, password::Hashing::default())
}

/// Scans text that is inside `depth` bodies of routines.
pub fn scan_nested(c: Cursor, depth: usize, passwords: password::Hashing) -> Findings {
    let mut scanner = Scanner {
        c,
        previous: Token::NONE,
        before_previous: Token::NONE,
        at_type: false,
        nesting: Nesting::new(),
        gives_name: false,
        next_opener: None,
        last_closed: Opener::Other,
        command: Command::Other,
        saw_routine: false,
        depth,
        found: Findings { passwords, ..Findings::default() },
    };
    while scanner.c.token.class != Class::End {
        scanner.step();
    }
    scanner.found
}

/// The statements in which some tokens get special treatment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Command {
    Role,
    Index,
    Other,
}

struct Scanner<'a> {
    /// Just past the token in hand.
    c: Cursor<'a>,
    previous: Token<'a>,
    before_previous: Token<'a>,
    /// The name in hand, with its qualifier, stands where a cast expects a type.
    at_type: bool,
    nesting: Nesting,
    /// An expression that starts at the next token may give its name to a column or table.
    gives_name: bool,
    /// What the next token opens, if it is a parenthesis with a known purpose.
    next_opener: Option<Opener>,
    last_closed: Opener,
    command: Command,
    saw_routine: bool,
    depth: usize,
    found: Findings,
}

impl<'a> Scanner<'a> {
    fn step(&mut self) {
        let token = self.c.advance();
        let gives_name = std::mem::take(&mut self.gives_name);
        let opener = self.next_opener.take();
        match token.class {
            Class::Word | Class::QuotedName(_) => {
                let word = Folded::new(token);
                if token.class == Class::Word && !self.previous.is_symbol(b'.') {
                    self.keyword(token, word.as_bytes(), gives_name);
                }
                self.name(token, word.as_bytes());
            }
            Class::String(_) => self.string(token),
            Class::Symbol(b'(') => self.open(opener, gives_name),
            Class::Symbol(b'[') => self.open(Some(Opener::Other), false),
            Class::Symbol(b')' | b']') => self.close(),
            Class::Symbol(b',') => {
                self.gives_name = matches!(self.clause(), Clause::Targets | Clause::From);
            }
            Class::Symbol(b'*') => {
                self.found.catalog_fact |= gives_name || self.previous.is_symbol(b'.');
            }
            Class::Symbol(b';') => {
                (self.nesting, self.command, self.saw_routine) =
                    (Nesting::new(), Command::Other, false);
            }
            _ => {}
        }
        self.before_previous = std::mem::replace(&mut self.previous, token);
    }

    fn clause(&self) -> Clause {
        self.nesting.current.clause
    }

    fn enter(&mut self, clause: Clause) {
        self.nesting.current.clause = clause;
        self.gives_name = clause != Clause::Other;
    }

    fn open(&mut self, opener: Option<Opener>, gives_name: bool) {
        let after_as = self.previous.is("as");
        let clause = if after_as || self.previous.is_any(&["materialized", "copy"]) {
            Clause::Verb
        } else if gives_name && opener.is_none() && self.clause() == Clause::From {
            Clause::From
        } else {
            Clause::Other
        };
        let groups = gives_name
            || !self.previous.is_name()
            || self.previous.is_any(&["by", "between", "return", "if", "elsif", "while"])
            || vocabulary::is_reserved(Folded::new(self.previous).as_bytes());
        let opener = opener.unwrap_or(if groups { Opener::Group } else { Opener::Other });
        self.nesting.open(Frame {
            opener,
            clause,
            passes_name: gives_name,
            immutable: self.nesting.current.immutable
                || (after_as && self.before_previous.is("always")),
            ..Frame::default()
        });
        self.gives_name = gives_name && matches!(opener, Opener::Group | Opener::Cast);
    }

    fn close(&mut self) {
        while self.nesting.current.opener == Opener::Case && self.nesting.close().is_some() {}
        let Some(frame) = self.nesting.close() else { return };
        self.found.order_sensitive |= frame.opener == Opener::Collector && !frame.sorted;
        self.gives_name = frame.opener == Opener::DistinctOn;
        self.last_closed = frame.opener;
    }

    fn limit(&mut self) {
        self.found.limits += usize::from(self.nesting.current.opener != Opener::Exists);
    }

    fn keyword(&mut self, token: Token<'a>, word: &[u8], gives_name: bool) {
        let (previous, next) = (self.previous, self.c.token);
        // After AS comes a label or a type, unless it is the query of a view, table or the like.
        if previous.is("as") && !(word == b"select" && self.clause() != Clause::Targets) {
            return;
        }
        match word {
            b"select" | b"returning" => {
                self.found.selects |= word == b"select";
                self.nesting.current.is_statement = true;
                self.enter(Clause::Targets);
            }
            b"insert" | b"update" | b"delete" | b"merge" => {
                let names_query =
                    previous.is_any(&["with", "recursive"]) || previous.is_symbol(b',');
                if self.clause() == Clause::Verb && !names_query {
                    self.found.writes = true;
                    self.enter(Clause::Other);
                }
                self.nesting.current.is_statement = true;
            }
            b"all" => self.gives_name = gives_name,
            b"distinct" => {
                self.gives_name = gives_name;
                self.nesting.current.sorted |= previous.is_symbol(b'(');
            }
            b"on" if previous.is("distinct") => {
                self.limit();
                self.next_opener = Some(Opener::DistinctOn);
            }
            b"from" if previous.is("rows") && self.clause() == Clause::From => {}
            b"from" if self.nesting.current.is_statement && !previous.is("distinct") => {
                self.enter(Clause::From);
            }
            b"join" | b"lateral" => self.gives_name = self.clause() == Clause::From,
            b"using" => self.gives_name = self.clause() == Clause::From && !next.is_symbol(b'('),
            b"into" => {
                self.select_into();
                self.enter(Clause::Other);
            }
            b"order" => {
                self.nesting.current.sorted = true;
                self.enter(Clause::Other);
            }
            b"limit" | b"offset" | b"fetch" => {
                self.limit();
                self.enter(Clause::Other);
            }
            b"group" if previous.is("within") => {}
            b"where" | b"group" | b"having" | b"window" | b"union" | b"intersect" | b"except" => {
                self.enter(Clause::Other);
            }
            b"values" if self.clause() == Clause::Verb => self.enter(Clause::Other),
            b"loop" if self.depth > 0 => self.enter(Clause::Other),
            b"table" | b"copy" => {
                self.found.catalog_fact |= !next.is_symbol(b'(');
                if word == b"table" && self.clause() == Clause::Verb {
                    self.enter(Clause::Other);
                }
            }
            b"for" => self.found.writes |= next.is_any(&["update", "share", "no", "key"]),
            b"case" if !previous.is("end") => self.nesting.open(Frame {
                opener: Opener::Case,
                passes_name: gives_name,
                immutable: self.nesting.current.immutable,
                ..Frame::default()
            }),
            b"else" => self.gives_name = self.nesting.current.opener == Opener::Case,
            b"end" if self.nesting.current.opener == Opener::Case => {
                self.nesting.close();
            }
            b"cast" => (self.next_opener, self.gives_name) = (Some(Opener::Cast), gives_name),
            b"exists" => self.next_opener = Some(Opener::Exists),
            b"array" => self.next_opener = Some(Opener::Collector),
            b"operator" => self.next_opener = Some(Opener::Operator),
            b"over" if previous.is_symbol(b')') => {
                self.found.order_sensitive |= !vocabulary::ends_item(next);
            }
            b"skip" => self.found.skips_locked |= next.is("locked"),
            b"tablesample" => self.found.order_sensitive = true,
            b"create" | b"alter" => self.definition(),
            b"do" if next.is_string() || next.is("language") => {
                self.routine(body::Routine::Block, self.c);
            }
            b"password" if self.command == Command::Role && next.is_string() => {
                password::hash(next, self.c.dialect, &mut self.found);
            }
            _ => {
                if let Some(keyword) = clock::Keyword::named(word)
                    && (gives_name || !self.expects_label())
                {
                    let nesting = gives_name.then_some(&self.nesting);
                    keyword.rewrite(token, self.c, nesting, &mut self.found.edits);
                }
            }
        }
    }

    /// Whether the word in hand is a label without `AS`, as in `SELECT 1 current_date`.
    fn expects_label(&self) -> bool {
        let takes_operand = [
            "and",
            "or",
            "not",
            "between",
            "symmetric",
            "asymmetric",
            "like",
            "ilike",
            "to",
            "escape",
            "from",
            "zone",
        ];
        let after_operand = match self.previous.class {
            Class::Word => !self.previous.is_any(&takes_operand),
            Class::Symbol(b')') => self.last_closed != Opener::Operator,
            Class::Symbol(symbol) => symbol == b']',
            _ => true,
        };
        // The name of an XML element or processing instruction is a label too.
        (self.clause() == Clause::Targets && after_operand)
            || (self.previous.is("name") && self.before_previous.is_symbol(b'('))
    }

    fn select_into(&mut self) {
        // In PL/pgSQL, what follows INTO is a variable.
        self.found.writes |= self.clause() == Clause::Targets && self.depth == 0;
    }

    /// Follows `CREATE` or `ALTER`.
    fn definition(&mut self) {
        let mut ahead = self.c;
        ahead.eat_phrase(&["or", "replace"]);
        ahead.eat("unique");
        if ahead.eat_any(&["function", "procedure"]) {
            self.routine(body::Routine::Stored, ahead);
        } else if ahead.eat("index") {
            self.command = Command::Index;
        } else if ahead.eat_any(&["role", "user", "group"])
            && !ahead.eat_phrase(&["mapping", "for"])
        {
            self.command = Command::Role;
        }
    }

    fn routine(&mut self, routine: body::Routine, rest: Cursor) {
        // Looking for the body reads to the end of the statement, so it happens once in each.
        if !std::mem::replace(&mut self.saw_routine, true) {
            body::rewrite(routine, rest, self.depth, &mut self.found);
        }
    }

    fn name(&mut self, token: Token<'a>, name: &[u8]) {
        let next = self.c.token;
        let qualified = self.previous.is_symbol(b'.');
        let built_in = !qualified || Folded::new(self.before_previous).as_bytes() == b"pg_catalog";
        if next.is_symbol(b'(') {
            self.call(name, built_in);
        } else if next.is_symbol(b'.') {
            // It only qualifies the next name.
        } else if built_in && name.starts_with(b"pg_") && name != b"pg_catalog" {
            self.found.catalog = true;
            self.found.server_fact |= vocabulary::is_server_view(name);
        } else {
            self.found.catalog_fact |= vocabulary::is_server_column(name);
            self.found.sequence_state |= matches!(name, b"last_value" | b"is_called" | b"log_cnt");
            self.found.order_sensitive |= vocabulary::is_system_column(name);
        }
        if !qualified {
            self.at_type = self.previous.class == Class::Cast
                || (self.nesting.current.opener == Opener::Cast && self.previous.is("as"));
        }
        if built_in && (self.at_type || next.is_string() || next.is_symbol(b'(')) {
            self.found.server_fact |= vocabulary::is_oid_type(name);
        }
        if built_in && self.rewrites_literals() {
            let start = if qualified { self.before_previous.start } else { token.start };
            clock::rewrite_typed_literal(name, start, self.c, &mut self.found.edits);
        }
    }

    fn call(&mut self, name: &[u8], built_in: bool) {
        self.found.reads_currval |= matches!(name, b"currval" | b"lastval");
        match vocabulary::function(name) {
            // Extensions put these in any schema.
            Some(Function::Ticks) => self.found.ticks = true,
            Some(Function::Collects) => self.next_opener = Some(Opener::Collector),
            Some(Function::ReachesOut) => self.found.refusal = Some(refusal::FOREIGN_DATA),
            _ if !built_in => {}
            Some(Function::Writes) => self.found.writes = true,
            Some(Function::ServerFact) => self.found.server_fact = true,
            Some(Function::ServerFile) => self.found.refusal = Some(refusal::SERVER_FILE),
            Some(Function::Setting) => {
                let setting = Some(self.c.second()).filter(Token::is_string);
                self.found.server_fact |= setting
                    .and_then(settings::option_value)
                    .is_some_and(|name| vocabulary::is_server_setting(&name));
            }
            None => {}
        }
    }

    fn string(&mut self, token: Token<'a>) {
        if self.rewrites_literals() {
            let opener = self.previous.is_symbol(b'(').then_some(self.nesting.current.opener);
            clock::rewrite_cast_literal(token, self.c, opener, &mut self.found.edits);
        }
    }

    /// Where PostgreSQL demands an immutable expression, it takes `'today'::date` but not `now()`.
    fn rewrites_literals(&self) -> bool {
        self.command != Command::Index && !self.nesting.current.immutable
    }
}
