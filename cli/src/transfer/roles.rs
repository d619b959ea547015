//! Restores the roles that a server lacks. Those that it has belong to its other users too.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use pgbft_sql::Dialect;

use super::{
    review::{Review, Weight},
    script::{Item, Script},
    server::{Kind, Server},
    sql::{identifier, sets_pgbft, split_name},
};

const HAS_PASSWORD: &str =
    "SELECT to_json(rolpassword IS NOT NULL) FROM pg_authid WHERE rolname = session_user";

#[derive(Default)]
pub struct Roles {
    new: Vec<String>,
    /// The password and settings of the role that restores, if it has no password, as in a new
    /// cluster. They come last, since they could keep the restore from connecting.
    own: Vec<String>,
    sets_own_password: bool,
}

impl Roles {
    pub fn review(server: &Server, file: &Path, review: &mut Review) -> Result<Self> {
        let mut session = server.session(None)?;
        let existing = session.query::<String>("SELECT to_json(rolname) FROM pg_roles")?;
        let existing: BTreeSet<_> = existing.iter().map(|name| identifier(name)).collect();
        let adopted =
            (!session.value::<bool>(HAS_PASSWORD)?).then(|| identifier(&server.facts.user));
        let (mut roles, mut kept) = (Self::default(), Vec::new());
        let (mut script, is_proxy) = (Script::of_text(file)?, server.facts.kind == Kind::Proxy);
        while let Some(item) = script.next()? {
            let Item::Statement(sql) = item else { continue };
            let names = concerned(&sql);
            let is_new = names.is_empty() || names.iter().any(|name| !existing.contains(*name));
            let is_own = names.len() == 1 && adopted.as_deref() == Some(names[0]);
            if !is_new && !is_own {
                kept.extend(sql.strip_prefix("CREATE ROLE ").map(str::to_owned));
                continue;
            }
            review.statement(&sql, Dialect::default())?;
            let attributes = sql.strip_prefix("ALTER ROLE ").map(|rest| split_name(rest).1);
            let attributes = attributes.filter(|rest| rest.starts_with(" WITH "));
            let password =
                attributes.and_then(|it| Some(split_name(it.split_once(" PASSWORD ")?.1).0));
            if is_proxy && password.is_some_and(|password| password.starts_with("'md5")) {
                let text = "has an MD5 password, and cannot log in until it is set again";
                review.add(Weight::Change, &format!("{} {text}", names.concat()));
            }
            if !is_proxy && sets_pgbft(&sql) {
                continue;
            } else if is_new {
                roles.new.push(sql);
            } else if let Some(password) = password {
                // An MD5 password would lock the user out.
                if !(is_proxy && password.starts_with("'md5")) {
                    roles.own.push(format!("ALTER ROLE {} PASSWORD {password}", names.concat()));
                    roles.sets_own_password = true;
                }
            } else if attributes.is_none() && !sql.starts_with("CREATE ROLE ") {
                roles.own.push(sql);
            }
        }
        if !kept.is_empty() {
            review.add(
                Weight::Note,
                &format!("these exist, and stay as they are: {}", kept.join(", ")),
            );
        }
        Ok(roles)
    }

    pub fn create(&self, server: &Server) -> Result<()> {
        run(server, &self.new)
    }

    pub fn finish(&self, server: &Server) -> Result<()> {
        run(server, &self.own)?;
        if self.sets_own_password {
            say!("Role {:?} now has its password from the backup.", server.facts.user);
        }
        Ok(())
    }
}

/// One transaction, so that a role that exists is whole.
fn run(server: &Server, statements: &[String]) -> Result<()> {
    if !statements.is_empty() {
        server.session(None)?.run(&format!("BEGIN;\n{};\nCOMMIT", statements.join(";\n")))?;
    }
    Ok(())
}

/// The roles that a statement changes, quoted. pg_dumpall has quoted every name.
fn concerned(sql: &str) -> Vec<&str> {
    let (mut names, mut rest, mut before) = (Vec::new(), sql, "");
    let is_grant = sql.starts_with("GRANT ") || sql.starts_with("REVOKE ");
    while !rest.is_empty() && !sql.starts_with("SET ") && (is_grant || names.is_empty()) {
        let (word, after) = split_name(rest);
        if word.starts_with('"') && !matches!(before, "PARAMETER" | "BY" | "FOR") {
            names.push(word);
        }
        (before, rest) = (word, after.get(1..).unwrap_or_default());
    }
    names
}
