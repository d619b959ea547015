//! One statement of a client's, analysed once and made ready for the replicas.

use std::num::NonZeroU32;

use bytes::Bytes;
use pgbft_frames::{
    Report,
    reply::{Column, FIRST_USER_OID},
};
use pgbft_protocol::{Order, Statement};
use pgbft_sql::{Analysis, Dialect, Kind};

use super::types::Meaning;

pub struct Query {
    /// As the client wrote it.
    pub text: Bytes,
    /// As the replicas get it.
    pub sql: Bytes,
    pub analysis: Analysis,
    pub dialect: Dialect,
    /// The parameter types that the client gave.
    pub types: Vec<u32>,
    /// What it meant by those that are users' types.
    pub user_types: Vec<(u32, Meaning)>,
    /// How many characters come before it in the client's string.
    pub offset: usize,
    /// The client may run it many times.
    pub reusable: bool,
}

impl Query {
    pub fn new(text: Bytes, dialect: Dialect, offset: usize) -> Self {
        Self::with_iterations(text, dialect, offset, pgbft_sql::SCRAM_ITERATIONS_DEFAULT)
    }

    /// Hashes its passwords with `iterations`.
    pub fn with_iterations(
        text: Bytes,
        dialect: Dialect,
        offset: usize,
        iterations: NonZeroU32,
    ) -> Self {
        let analysis = pgbft_sql::analyze_with_iterations(&text, dialect, iterations);
        let rewritten = analysis.sql.bytes();
        let sql = if rewritten == text { text.clone() } else { Bytes::copy_from_slice(rewritten) };
        let (types, user_types) = Default::default();
        Self { text, sql, analysis, dialect, types, user_types, offset, reusable: false }
    }

    /// Another form of it, which is not kept parsed.
    pub fn with_text(&self, text: Bytes) -> Self {
        Self::new(text, self.dialect, self.offset).with_types_of(self)
    }

    #[must_use]
    pub fn with_types_of(self, other: &Self) -> Self {
        Self { types: other.types.clone(), user_types: other.user_types.clone(), ..self }
    }

    pub fn kind(&self) -> &Kind {
        &self.analysis.kind
    }

    /// Whether a transaction that has failed takes it.
    pub fn ends_failure(&self) -> bool {
        matches!(
            self.kind(),
            Kind::Commit { .. } | Kind::Rollback { .. } | Kind::RollbackTo(_) | Kind::Empty
        )
    }

    /// Without `arguments`, the replicas only describe it.
    pub fn statement(&self, arguments: Option<Bytes>) -> Statement {
        let reads = matches!(self.kind(), Kind::Read | Kind::Show(_) | Kind::Prepare { .. });
        Statement {
            sql: self.sql.clone(),
            // Each server numbers users' types differently, so those are added by name.
            parameter_types: self
                .types
                .iter()
                .map(|oid| if *oid < FIRST_USER_OID { *oid } else { 0 })
                .collect(),
            server_facts: self.analysis.server_facts
                && reads
                && arguments.is_some()
                && self.user_types.is_empty(),
            arguments,
            order: self.order(),
            reusable: self.reusable,
            ..Statement::default()
        }
    }

    fn order(&self) -> Order {
        if self.analysis.ordered {
            return Order::Exact;
        }
        if *self.kind() != Kind::Read
            || pgbft_sql::first_word(&self.sql).is_none_or(|word| word != "copy")
        {
            return Order::Any;
        }
        let text = self.sql.to_ascii_lowercase();
        let words =
            text.rsplit(|byte| !byte.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let options: Vec<&[u8]> = words.take_while(|word| *word != b"stdout").take(256).collect();
        let header = options.iter().position(|word| *word == b"header");
        let value = header.and_then(|index| options.get(index.checked_sub(1)?));
        match (header, value) {
            (None, _) | (_, Some(&(b"false" | b"off" | b"0"))) => Order::Any,
            _ => Order::Header,
        }
    }

    /// Whether ties could make its rows differ between correct replicas.
    pub fn may_tie(&self) -> bool {
        self.analysis.ordered || self.analysis.limited
    }

    pub fn break_ties(&self, columns: &[Column]) -> Option<Bytes> {
        let sql = pgbft_sql::with_total_order(&self.text, self.dialect, &sortable(columns))?;
        Some(Bytes::copy_from_slice(sql.bytes()))
    }

    /// Also orders its subqueries and aggregates. The result may not be valid.
    pub fn order_within(&self, columns: &[Column]) -> Option<Bytes> {
        let sql = pgbft_sql::with_inner_order(&self.text, self.dialect, &sortable(columns))?;
        Some(Bytes::copy_from_slice(sql.bytes()))
    }

    pub fn may_depend_on_order(&self) -> bool {
        self.analysis.order_sensitive || self.analysis.stores_query
    }

    /// Whether correct replicas may differ on it, with the same data.
    pub fn is_blameless(&self) -> bool {
        self.analysis.order_sensitive || self.analysis.server_facts || self.analysis.varies
    }

    /// Makes an error point into the text that the client sent.
    pub fn localise(&self, error: Report) -> Report {
        let position =
            error.get(b'P').and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok());
        match position {
            Some(position) => {
                let position =
                    self.analysis.sql.original_position(position).saturating_add(self.offset);
                error.with(b'P', position.to_string())
            }
            None => error,
        }
    }
}

fn sortable(columns: &[Column]) -> Vec<bool> {
    columns.iter().map(|column| pgbft_sql::sortable(column.type_oid)).collect()
}
