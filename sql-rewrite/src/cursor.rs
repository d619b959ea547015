//! A place in a stream of tokens. Looking ahead is copying it.

use crate::lexer::{Class, Token, token_at};
use crate::{Dialect, literal, vocabulary};

#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    sql: &'a [u8],
    pub dialect: Dialect,
    /// The next token, not yet consumed.
    pub token: Token<'a>,
    /// Where the last consumed token ends.
    pub consumed: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(sql: &'a [u8], dialect: Dialect) -> Self {
        let token = token_at(sql, 0, dialect.standard_conforming_strings);
        Self { sql, dialect, token, consumed: 0 }
    }

    /// Starts after any leading semicolons.
    pub fn at_statement(sql: &'a [u8], dialect: Dialect) -> Self {
        let mut cursor = Self::new(sql, dialect);
        while cursor.eat_symbol(b';') {}
        cursor
    }

    pub fn advance(&mut self) -> Token<'a> {
        self.consumed = self.token.end();
        let next = token_at(self.sql, self.consumed, self.dialect.standard_conforming_strings);
        std::mem::replace(&mut self.token, next)
    }

    /// The token after the next.
    pub fn second(mut self) -> Token<'a> {
        self.advance();
        self.token
    }

    fn eat_if(&mut self, wanted: bool) -> bool {
        if wanted {
            self.advance();
        }
        wanted
    }

    pub fn eat(&mut self, keyword: &str) -> bool {
        self.eat_if(self.token.is(keyword))
    }

    pub fn eat_any(&mut self, keywords: &[&str]) -> bool {
        self.eat_if(self.token.is_any(keywords))
    }

    pub fn eat_class(&mut self, class: Class) -> bool {
        self.eat_if(self.token.class == class)
    }

    pub fn eat_symbol(&mut self, symbol: u8) -> bool {
        self.eat_class(Class::Symbol(symbol))
    }

    /// Consumes all of `keywords` in order, or nothing.
    pub fn eat_phrase(&mut self, keywords: &[&str]) -> bool {
        let mut ahead = *self;
        let found = keywords.iter().all(|keyword| ahead.eat(keyword));
        if found {
            *self = ahead;
        }
        found
    }

    /// Consumes a keyword that may also be the statement's final name, unless it is that name.
    pub fn eat_unless_last(&mut self, keyword: &str) -> bool {
        self.eat_if(self.token.is(keyword) && self.second().is_name())
    }

    /// Consumes a name that is not a reserved word.
    pub fn name(&mut self) -> Option<Vec<u8>> {
        let token = self.advance();
        let name = literal::name(token, self.dialect.utf8)?;
        (token.class != Class::Word || !vocabulary::is_reserved(&name)).then_some(name)
    }

    /// Consumes `a`, `a.b` and so on, and returns the last part.
    pub fn qualified_name(&mut self) -> Option<Token<'a>> {
        loop {
            let part = Some(self.advance()).filter(Token::is_name)?;
            if !self.eat_symbol(b'.') {
                return Some(part);
            }
        }
    }

    /// Consumes one token, or everything up to the parenthesis that matches it.
    pub fn skip_item(&mut self) {
        let mut depth = 0usize;
        loop {
            match self.advance().class {
                Class::Symbol(b'(') => depth += 1,
                Class::Symbol(b')') => depth = depth.saturating_sub(1),
                Class::End => return,
                _ => {}
            }
            if depth == 0 {
                return;
            }
        }
    }

    /// Consumes everything through `keyword`, ignoring what is in parentheses.
    pub fn seek(&mut self, keyword: &str) -> bool {
        while !self.at_terminator() && !self.token.is(keyword) {
            self.skip_item();
        }
        self.eat(keyword)
    }

    pub fn at_terminator(&self) -> bool {
        matches!(self.token.class, Class::End | Class::Symbol(b';'))
    }

    /// Whether only semicolons remain.
    pub fn is_done(mut self) -> bool {
        while self.eat_symbol(b';') {}
        self.token.class == Class::End
    }

    /// `value`, if only semicolons remain.
    pub fn finish<T>(self, value: T) -> Option<T> {
        self.is_done().then_some(value)
    }
}
