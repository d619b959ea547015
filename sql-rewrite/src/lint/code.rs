//! A statement or a routine's body as a list of tokens, with brackets paired and names folded.
//!
//! A token is known by its index. Any index is valid: outside the text there are only empty tokens.

use std::ops::Range;

use crate::lexer::{Class, Token, token_at};
use crate::{Dialect, literal, vocabulary};

/// The index of the first token. Rules look back less far than this.
const FIRST: usize = 8;

#[derive(Clone, Copy)]
struct Entry {
    class: Class,
    name_length: u8,
    name_start: u32,
    start: u32,
    end: u32,
    /// The other bracket of a pair, or else this token.
    partner: u32,
}

const EMPTY: Entry =
    Entry { class: Class::End, name_length: 0, name_start: 0, start: 0, end: 0, partner: 0 };

pub struct Code<'a> {
    pub text: &'a str,
    pub dialect: Dialect,
    /// The first bracket that has no partner.
    pub unpaired: Option<usize>,
    entries: Vec<Entry>,
    names: String,
}

impl<'a> Code<'a> {
    /// `text` is no longer than a statement can be, so its offsets fit 32 bits.
    pub fn new(text: &'a str, dialect: Dialect) -> Self {
        let mut entries = Vec::with_capacity(FIRST + (text.len() / 4).min(1 << 12));
        entries.resize(FIRST, EMPTY);
        let mut names = String::with_capacity(text.len().min(1 << 14));
        let (mut open, mut unpaired, mut at) = (Vec::new(), None, 0);
        loop {
            let token = token_at(text.as_bytes(), at, dialect.standard_conforming_strings);
            let (index, name_start) = (entries.len(), names.len());
            let mut partner = index;
            match token.class {
                Class::End => break,
                Class::Word => {
                    let word = &text[token.span()];
                    names.push_str(&word[..word.floor_char_boundary(literal::NAME_BYTES_MAX)]);
                    names[name_start..].make_ascii_lowercase();
                }
                Class::QuotedName(_) => {
                    let name = literal::name(token, true).unwrap_or_default();
                    names.push_str(str::from_utf8(&name).unwrap_or_default());
                }
                Class::Symbol(b'(') => open.push((index, b')')),
                Class::Symbol(b'[') => open.push((index, b']')),
                Class::Symbol(symbol @ (b')' | b']')) => {
                    match open.pop_if(|(_, closer)| *closer == symbol) {
                        Some((opener, _)) => {
                            (partner, entries[opener].partner) = (opener, index as u32);
                        }
                        None => unpaired = unpaired.or(Some(index)),
                    }
                }
                _ => {}
            }
            at = token.end();
            entries.push(Entry {
                class: token.class,
                name_length: (names.len() - name_start) as u8,
                name_start: name_start as u32,
                start: token.start as u32,
                end: at as u32,
                partner: partner as u32,
            });
        }
        let unpaired = unpaired.or(open.first().map(|&(opener, _)| opener));
        Self { text, dialect, unpaired, entries, names }
    }

    pub fn all(&self) -> Range<usize> {
        FIRST..self.entries.len()
    }

    fn entry(&self, at: usize) -> &Entry {
        self.entries.get(at).unwrap_or(&EMPTY)
    }

    pub fn class(&self, at: usize) -> Class {
        self.entry(at).class
    }

    pub fn token(&self, at: usize) -> Token<'a> {
        let span = self.span(at..at + 1);
        Token { class: self.class(at), start: span.start, text: &self.text.as_bytes()[span] }
    }

    /// The bytes of these tokens.
    pub fn span(&self, tokens: Range<usize>) -> Range<usize> {
        let start = self.entry(tokens.start).start;
        let last = tokens.end.min(self.entries.len()).saturating_sub(1);
        start as usize..self.entry(last).end.max(start) as usize
    }

    pub fn source(&self, tokens: Range<usize>) -> &'a str {
        &self.text[self.span(tokens)]
    }

    /// A word in lower case, or a quoted name without its quotes. Empty for any other token.
    pub fn name(&self, at: usize) -> &str {
        let entry = self.entry(at);
        let start = entry.name_start as usize;
        self.names.get(start..start + usize::from(entry.name_length)).unwrap_or_default()
    }

    /// A word that can be a keyword: it is not quoted, and follows no dot.
    pub fn word(&self, at: usize) -> &str {
        if self.class(at) == Class::Word && !self.is(at - 1, b'.') { self.name(at) } else { "" }
    }

    pub fn is(&self, at: usize, symbol: u8) -> bool {
        self.class(at) == Class::Symbol(symbol)
    }

    pub fn is_name(&self, at: usize) -> bool {
        self.entry(at).name_length > 0
    }

    /// A name that is not a reserved word, so it can be a table, a column or an alias.
    pub fn is_identifier(&self, at: usize) -> bool {
        self.is_name(at) && !vocabulary::is_reserved(self.word(at).as_bytes())
    }

    pub fn is_string(&self, at: usize) -> bool {
        matches!(self.class(at), Class::String(_))
    }

    /// The value of a short string, in lower case.
    pub fn short_string(&self, at: usize) -> Option<String> {
        let token = Some(self.token(at)).filter(|token| token.is_string())?;
        let value = literal::value(Some(token).filter(|token| token.text.len() < 100)?)?;
        Some(String::from_utf8(value).ok()?.to_ascii_lowercase())
    }

    pub fn has_phrase(&self, at: usize, words: &[&str]) -> bool {
        words.iter().zip(at..).all(|(word, at)| self.word(at) == *word)
    }

    /// Past `words` if they are at `at`, or else `at`.
    pub fn skip(&self, at: usize, words: &[&str]) -> usize {
        if self.has_phrase(at, words) { at + words.len() } else { at }
    }

    /// The other bracket of a pair, or else `at`.
    pub fn partner(&self, at: usize) -> usize {
        if self.all().contains(&at) { self.entry(at).partner as usize } else { at }
    }

    /// The next token, or the one after the partner of an opening bracket.
    pub fn after(&self, at: usize) -> usize {
        self.partner(at).max(at) + 1
    }

    /// What the bracket at `open` encloses.
    pub fn inside(&self, open: usize) -> Range<usize> {
        open + 1..self.partner(open).max(open + 1)
    }

    /// The tokens of `range` that are in no brackets of it. A pair counts as its opening bracket.
    pub fn level(&self, range: Range<usize>) -> impl Iterator<Item = usize> {
        let all = std::iter::successors(Some(range.start), |&at| Some(self.after(at)));
        all.take_while(move |&at| at < range.end)
    }

    pub fn find(&self, range: Range<usize>, word: &str) -> Option<usize> {
        self.level(range).find(|&at| self.word(at) == word)
    }

    /// The parts of `range` that commas separate.
    pub fn list(&self, range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let (mut start, end) = (range.start, range.end);
        let commas = self.level(range).filter(|&at| self.is(at, b','));
        let items = commas.chain([end]).map(move |at| std::mem::replace(&mut start, at + 1)..at);
        items.filter(|item| !item.is_empty())
    }

    /// The last part of the dotted name that starts at `at`.
    pub fn last_part(&self, mut at: usize) -> usize {
        while self.is(at + 1, b'.') && self.is_name(at + 2) {
            at += 2;
        }
        at
    }

    /// The part of a dotted name before the one at `at`. Empty if there is none.
    pub fn qualifier(&self, at: usize) -> &str {
        if self.is(at - 1, b'.') { self.name(at - 2) } else { "" }
    }

    /// The name at `at` with its qualifier.
    pub fn qualified(&self, at: usize) -> Range<usize> {
        if self.qualifier(at).is_empty() { at..at + 1 } else { at - 2..at + 1 }
    }

    /// The last part of the name, if `range` is a dotted name and nothing else.
    pub fn column(&self, range: Range<usize>) -> Option<usize> {
        let last = self.last_part(range.start);
        (self.is_identifier(range.start) && last + 1 == range.end).then_some(last)
    }

    /// The names in the list in the parentheses at `open`.
    pub fn names_in(&self, open: usize) -> impl Iterator<Item = &str> {
        self.list(self.inside(open)).map(|item| self.name(item.start))
    }
}
