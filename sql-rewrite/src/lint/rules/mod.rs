//! The rules, one file for each family.

mod aggregate;
mod chance;
mod clock;
mod distinct_on;
mod limit;
mod proxy;
mod replaced;
mod replicas;
mod server;
pub mod syntax;
mod system_column;
mod update;
mod window;

pub use replicas::{Transaction, in_commands};

use super::finding::{Hit, Rule};
use super::segment::Place;
use super::statement::Statement;

pub static ALL: [&Rule; 32] = [
    &server::VALUE,
    &server::STATISTICS,
    &system_column::SYSTEM_COLUMN,
    &proxy::SERVER_FILE,
    &proxy::FOREIGN_DATA,
    &proxy::ADMINISTRATION,
    &proxy::PREPARED_TRANSACTION,
    &replicas::TRANSACTION_CONTROL,
    &replicas::LATE_READ_ONLY,
    &replicas::EVENT_TRIGGER,
    &replicas::LARGE_OBJECT,
    &clock::UNREPLACED,
    &chance::UNSEEDED,
    &proxy::UNSUPPORTED,
    &syntax::ERROR,
    &syntax::TOO_DEEP,
    &syntax::TOO_LONG,
    &limit::UNORDERED,
    &distinct_on::UNORDERED,
    &window::UNORDERED,
    &aggregate::UNORDERED,
    &aggregate::FLOAT_SUM,
    &update::AMBIGUOUS,
    &chance::TABLESAMPLE,
    &chance::RANDOM_ORDER,
    &chance::SKIP_LOCKED,
    &system_column::PHYSICAL_ORDER,
    &server::DEPENDENT,
    &replaced::CLOCK,
    &replaced::RANDOM,
    &replaced::SEQUENCE,
    &server::UNVERIFIED_READ,
];

/// The families that look at expressions and queries.
const CHECKS: [fn(&Statement, &mut Vec<Hit>); 8] = [
    server::check,
    clock::check,
    limit::check,
    distinct_on::check,
    window::check,
    aggregate::check,
    update::check,
    chance::check,
];

pub fn check(
    statement: &Statement,
    off: RuleSet,
    transaction: &mut Transaction,
    hits: &mut Vec<Hit>,
) {
    let kind = proxy::kind(statement);
    proxy::check(statement, kind.as_ref(), hits);
    replicas::check(statement, hits);
    if let (Place::Client, Some(kind)) = (statement.place, &kind) {
        transaction.check(statement, kind, hits);
    }
    if statement.evaluates() {
        CHECKS.iter().for_each(|check| check(statement, hits));
        if replaced::RULES.iter().any(|rule| !off.has(rule)) {
            replaced::check(statement, hits);
        }
    }
}

/// A bit for each rule of [`ALL`].
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct RuleSet(u64);

const _: () = assert!(ALL.len() <= u64::BITS as usize);

impl RuleSet {
    pub const ALL: Self = Self(u64::MAX);

    fn of(rule: &Rule) -> Self {
        Self(ALL.iter().position(|other| std::ptr::eq(*other, rule)).map_or(0, |index| 1 << index))
    }

    pub fn has(self, rule: &Rule) -> bool {
        self.0 & Self::of(rule).0 != 0
    }

    pub fn extend(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl<'a> FromIterator<&'a Rule> for RuleSet {
    fn from_iter<I: IntoIterator<Item = &'a Rule>>(rules: I) -> Self {
        Self(rules.into_iter().fold(0, |all, rule| all | Self::of(rule).0))
    }
}
