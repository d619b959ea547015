//! All that users have stored on one server, in a form that can be compared.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Database, rows, run, value};

const DATABASES: &str = "SELECT datname FROM pg_database WHERE NOT datistemplate";
const ROLES: &str = "
    SELECT rolname, rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin, rolpassword,
        ARRAY(SELECT roleid::regrole::text FROM pg_auth_members WHERE member = a.oid ORDER BY 1)
    FROM pg_authid a WHERE rolname !~ '^pg_' ORDER BY 1";
const TABLES: &str = "
    SELECT format('%I.%I', nspname, relname)
    FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'm') AND relispopulated
        AND nspname !~ '^pg_' AND nspname <> 'information_schema'";

/// Roles, and each database's schema and rows, by name. The state of sequences is left out, since
/// correct replicas differ in it.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents(BTreeMap<String, String>);

impl Contents {
    /// Reads every database of `server`, which is one replica or a plain server.
    pub async fn of(server: &Database) -> Self {
        let mut parts = BTreeMap::from([("roles".into(), server.rows(ROLES).await.join("\n"))]);
        for name in server.rows(DATABASES).await {
            let database = server.clone().named(&name);
            parts.insert(format!("schema of {name}"), schema(&database).await);
            let client = database.connect().await;
            for table in rows(&client, TABLES).await {
                // A sum of hashes needs no sort, and still counts duplicates.
                let digest = format!(
                    "SELECT count(*), sum(('x' || left(md5(ROW(t.*)::text), 16))::bit(64)::int8)
                     FROM ONLY {table} t"
                );
                parts.insert(format!("rows of {name}.{table}"), value(&client, &digest).await);
            }
        }
        Self(parts)
    }

    /// One line for each part that differs, with the first line in which it does.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let names: BTreeSet<_> = self.0.keys().chain(other.0.keys()).collect();
        let differing = names.into_iter().filter(|name| self.0.get(*name) != other.0.get(*name));
        let describe = |name: &String| {
            let [ours, theirs] = [self, other].map(|contents| {
                let lines = contents.0.get(name).into_iter().flat_map(|part| part.lines());
                lines.chain(["(nothing)"])
            });
            format!("{name}: {:?}", ours.zip(theirs).find(|(a, b)| a != b).unwrap_or_default())
        };
        differing.map(describe).collect()
    }
}

async fn schema(database: &Database) -> String {
    let dump_with = async |program: &str| {
        let mut command = database.client_program(program);
        command.arg("--schema-only");
        run(command, b"").await
    };
    let mut dump = dump_with("pg_dump").await;
    if dump.stderr.contains("server version mismatch") {
        dump = dump_with(crate::newer_postgres().join("pg_dump").to_str().unwrap()).await;
    }
    let dump = dump.success();
    // These hold a key that pg_dump draws at random.
    let random = |line: &str| line.starts_with("\\restrict") || line.starts_with("\\unrestrict");
    dump.lines().filter(|line| !random(line)).collect::<Vec<_>>().join("\n")
}
