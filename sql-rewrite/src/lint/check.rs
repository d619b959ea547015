//! Runs every rule over a statement, and over the code in its strings.

use super::code::Code;
use super::finding::Hit;
use super::grammar::Grammar;
use super::ignore;
use super::nested::Nested;
use super::rules::{self, RuleSet, Transaction, syntax};
use super::schema::{Change, Schema};
use super::segment::{Form, Language, Place, segments};
use super::statement::Statement;

/// Bodies within bodies are read this deep, which bounds both recursion and passes over the text.
const BODIES_MAX: usize = 16;

/// What is remembered from one statement of a file to the next.
pub struct Checker<'a> {
    schema: &'a mut Schema,
    pub grammar: &'a mut Grammar,
    transaction: Transaction,
    /// The rules that are off, by an option or a comment.
    off: RuleSet,
}

impl<'a> Checker<'a> {
    pub fn new(schema: &'a mut Schema, grammar: &'a mut Grammar, off: RuleSet) -> Self {
        Self { schema, grammar, transaction: Transaction::default(), off }
    }

    /// Adds the hits in a client's statement to those that are already known, and sorts them.
    pub fn check(&mut self, code: &Code, mut hits: Vec<Hit>) -> Vec<Hit> {
        self.visit(code, Language::Sql, Place::Client, 0, &mut hits);
        hits.retain(|hit| !self.off.has(hit.rule));
        hits.sort_by_key(|hit| (hit.span.start, hit.rule.name));
        hits.dedup_by_key(|hit| (hit.span.start, hit.rule.name));
        hits
    }

    fn visit(
        &mut self,
        code: &Code,
        language: Language,
        place: Place,
        depth: usize,
        hits: &mut Vec<Hit>,
    ) {
        let is_too_deep = hits.iter().any(|hit| std::ptr::eq(hit.rule, &syntax::TOO_DEEP));
        let segments = if is_too_deep { Vec::new() } else { segments(code, language, place) };
        for segment in segments {
            let statement = Statement::new(code, &segment, self.schema);
            rules::check(&statement, self.off, &mut self.transaction, hits);
            if segment.form == Form::Sql && segment.place != Place::Dynamic {
                let change = Change::of(&statement);
                self.schema.apply(change);
            }
            let Some(nested) = Nested::of(code, &segment) else { continue };
            if depth == BODIES_MAX {
                hits.push(syntax::bodies_too_deep(code.span(nested.string..nested.string + 1)));
                continue;
            }
            // What EXECUTE runs can have gaps for format(), and so can a body in there.
            let place = if place == Place::Dynamic { place } else { nested.place };
            let inner = Code::new(&nested.text, code.dialect);
            let fault = (place != Place::Dynamic)
                .then(|| syntax::check(&inner, nested.language, Some(self.grammar)));
            let mut found = Vec::from_iter(fault.flatten());
            self.visit(&inner, nested.language, place, depth + 1, &mut found);
            hits.extend(found.into_iter().map(|hit| Hit { span: nested.locate(hit.span), ..hit }));
        }
        ignore::apply(code, place, hits, &mut self.off);
    }
}
