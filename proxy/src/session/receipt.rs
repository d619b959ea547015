//! Gives a session its receipt, without what its role may not read.

use std::collections::BTreeSet;

use pgbft_frames::Report;
use pgbft_protocol::{Blob, Receipt, Setting, Statement};

use super::Session;
use crate::{client::Arguments, cluster::Read, errors};

const IS_SUPERUSER: &str = "SELECT WHERE current_setting('is_superuser')::bool";

impl Session {
    pub(super) async fn receipt(&mut self) -> Result<Receipt, Report> {
        let receipt = self.replicas.receipt(self.last_commit.ok_or_else(errors::no_receipt)?);
        let mut receipt = self.registration.cancel.or_else(receipt).await?;
        if let Some(transaction) = &receipt.transaction
            && !self.may_read(&transaction.write_set.lines).await?
        {
            receipt.transaction = None;
        }
        Ok(receipt)
    }

    async fn may_read(&mut self, write_set: &Blob) -> Result<bool, Report> {
        let mut context = self.context(&self.state.settings.clone()).with_session(None);
        // The client's own path could put other functions in place of those that decide.
        context.settings.retain(|setting| !setting.name.eq_ignore_ascii_case("search_path"));
        let path = Setting { name: "search_path".into(), value: "pg_catalog, pg_temp".into() };
        context.settings.push(path);

        let sql = tables(write_set).map_or(IS_SUPERUSER.into(), |tables| {
            let names = Vec::from_iter(tables.iter().map(hex::encode)).join(",");
            format!(
                "{IS_SUPERUSER} OR NOT EXISTS (
                    SELECT FROM unnest('{{{names}}}'::text[]) name,
                        to_regclass(convert_from(decode(name, 'hex'), 'UTF8')) t
                    WHERE (has_table_privilege(t, 'SELECT') AND NOT row_security_active(t)) IS NOT TRUE)"
            )
        });
        let arguments = Some(Arguments::NONE.bytes);
        let statement = Statement { sql: sql.into(), arguments, ..Statement::default() };
        let mut read = Read::plain(&context, statement);
        let answer = self.registration.cancel.or_else(Box::pin(self.replicas.read(&mut read)));
        let answer = answer.await?;
        Ok(answer.error().is_none() && answer.command() == b"SELECT 1")
    }
}

/// The tables of a write set that is at hand, and holds only rows of tables with unescaped names.
fn tables(write_set: &Blob) -> Option<BTreeSet<&[u8]>> {
    let Blob::Inline(lines) = write_set else { return None };
    let lines = lines.split(|byte| *byte == b'\n').filter(|line| !line.is_empty());
    lines
        .map(|line| {
            let mut fields = line.split(|byte| *byte == b'\t');
            let (kind, table) = (fields.next()?, fields.next()?);
            (matches!(kind, b"R" | b"T") && !table.contains(&b'\\')).then_some(table)
        })
        .collect()
}
