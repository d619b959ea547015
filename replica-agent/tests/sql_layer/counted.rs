//! What counts of a definition: all that a user can define, and nothing else.

use crate::session::{Mode, Replica, Session};

/// These count as the text that PostgreSQL prints for them, or as the name of the object they give.
const PRINTED: &str = "adbin relpartbound conbin indexprs indpred partexprs polqual polwithcheck
    proargdefaults prosqlbody prqual ev_qual ev_action stxexprs tgqual typdefaultbin typdefault
    objid refobjid objoid";
/// These tell of one server's files, statistics, libraries or lazily cleared flags.
const OF_ONE_SERVER: &str = "oid roident relfilenode reltoastrelid relpages reltuples relallvisible
    relallfrozen relfrozenxid relminmxid datfrozenxid datminmxid indcheckxmin relhasindex relhasrules
    relhastriggers relhassubclass dathasloginevt collversion datcollversion";
/// Statistics, and what follows from the other catalogs.
const DERIVED: &str = "'pg_statistic', 'pg_statistic_ext_data', 'pg_shdepend'";

#[tokio::test]
async fn every_column_of_every_catalog_counts_or_is_known_not_to() {
    let admin = Replica::new("SELECT").await.admin;
    let uncounted = format!(
        r#"SELECT relname || '.' || attname FROM pg_class r
            JOIN pg_attribute ON attrelid = r.oid AND attnum > 0 LEFT JOIN pg_bft.catalogs ON catalog = r.oid
        WHERE relnamespace = 11 AND relkind = 'r' AND relname NOT IN ({DERIVED})
            AND (columns ~ ('\mc[.]"?' || attname || '\M')) IS NOT TRUE"#
    );
    let known = format!("{PRINTED} {OF_ONE_SERVER}");
    let is_known =
        |column: &&str| known.split_whitespace().any(|it| column.ends_with(&format!(".{it}")));
    let uncounted = admin.rows(&uncounted).await;
    let (known, unknown): (Vec<_>, Vec<_>) = uncounted.split(' ').partition(is_known);
    assert_eq!(unknown, [""; 0]);
    assert!(known.contains(&"pg_class.relpages"));
}

async fn sealed(session: &Session, sql: &str) -> String {
    session.open(Mode::Speculate).await;
    session.run(sql).await;
    let write_set = session.seal().await.unwrap();
    session.run("ROLLBACK").await;
    write_set
}

#[tokio::test]
async fn every_option_that_a_user_can_set_counts() {
    let Replica { admin, .. } = Replica::new(
        "CREATE TABLE t (a int, b int[], p point); CREATE VIEW v AS TABLE t;
        CREATE INDEX btree ON t (a); CREATE INDEX gin ON t USING gin (b);
        CREATE INDEX gist ON t USING gist (p); CREATE INDEX brin ON t USING brin (a)",
    )
    .await;
    admin.write("CREATE EXTENSION bloom; CREATE INDEX bloom ON t USING bloom (a)").await;
    let mut table = "fillfactor=50 toast_tuple_target=200 parallel_workers=1 user_catalog_table=on
        vacuum_index_cleanup=on vacuum_truncate=on log_autovacuum_min_duration=1 autovacuum_enabled=on
        autovacuum_vacuum_threshold=1 autovacuum_vacuum_scale_factor=1 autovacuum_analyze_threshold=1
        autovacuum_analyze_scale_factor=1 autovacuum_vacuum_insert_threshold=1
        autovacuum_vacuum_insert_scale_factor=1 autovacuum_vacuum_cost_delay=1 autovacuum_vacuum_cost_limit=1
        autovacuum_freeze_min_age=1 autovacuum_freeze_max_age=100000 autovacuum_freeze_table_age=1
        autovacuum_multixact_freeze_min_age=1 autovacuum_multixact_freeze_max_age=100000
        autovacuum_multixact_freeze_table_age=1"
        .to_owned();
    if admin.rows("SELECT current_setting('server_version_num')::int >= 180000").await == "t" {
        table += " autovacuum_vacuum_max_threshold=1 vacuum_max_eager_freeze_failure_rate=1";
    }
    for (object, options) in [
        ("TABLE t", table.as_str()),
        ("TABLE t ALTER a", "n_distinct=1 n_distinct_inherited=1"),
        ("VIEW v", "check_option=local security_barrier=on security_invoker=on"),
        ("INDEX btree", "deduplicate_items=on vacuum_cleanup_index_scale_factor=1"),
        ("INDEX gin", "fastupdate=on gin_pending_list_limit=64"),
        ("INDEX gist", "buffering=on"),
        ("INDEX brin", "pages_per_range=1 autosummarize=on"),
        ("INDEX bloom", "length=96 col1=3"),
    ] {
        let unset = sealed(&admin, &format!("ALTER {object} RESET (fillfactor)")).await;
        for option in options.split_whitespace() {
            let set = sealed(&admin, &format!("ALTER {object} SET ({option})")).await;
            assert_eq!(set.lines().count(), unset.lines().count(), "{option}");
            assert_ne!(set, unset, "{option}");
        }
    }
}

#[tokio::test]
async fn an_option_that_a_server_keeps_for_itself_changes_no_digest() {
    let admin = Replica::new("SELECT").await.admin;
    let create = "CREATE TABLE t (a int, b int) WITH (fillfactor = 50); CREATE VIEW v AS TABLE t;
        ALTER TABLE t ALTER a SET (n_distinct = 3)";
    let stamp = "UPDATE pg_attribute SET attoptions = 'pg_next=1'::text || attoptions
            WHERE attrelid IN ('t'::regclass, 'v'::regclass) AND attnum > 0;
        UPDATE pg_class SET reloptions = reloptions || 'pg_next=2'::text WHERE relname IN ('t', 'v')";
    let outline = "SELECT * FROM pg_bft.outline() ORDER BY 1";
    let unstamped = sealed(&admin, create).await;
    assert_eq!(sealed(&admin, &format!("{create}; {stamp}")).await, unstamped);
    admin.write(create).await;
    let unstamped = admin.rows(outline).await;
    admin.tamper(stamp).await;
    assert_eq!(admin.rows(outline).await, unstamped);
}
