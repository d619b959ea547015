//! A transaction that is replayed after another, on its connection, meets nothing of it but its rows.

use crate::session::{CLOCK, KEY, Mode, Replica, Session, code};

async fn next_turn(session: &Session, deferred: bool) -> Result<u64, tokio_postgres::Error> {
    let next = "SELECT pg_bft.next_turn($1, $2, pg_catalog.sha256('seed'), $3)";
    session.client.execute(next, &[&&KEY[..], &CLOCK, &deferred]).await
}

#[tokio::test]
async fn each_turn_has_its_own_write_set_settings_role_and_constraint_modes() {
    let schema = "CREATE TABLE t (a text PRIMARY KEY, b text REFERENCES t INITIALLY DEFERRED)";
    let Replica { admin, .. } = Replica::new(schema).await;
    assert_eq!(admin.rows("SELECT pg_bft.initially_deferred()").await, "t");
    admin.open(Mode::Replay).await;
    admin.run("INSERT INTO t VALUES ('x'); SET search_path = ''; SET ROLE app").await;
    admin.seal().await.unwrap();
    next_turn(&admin, true).await.unwrap();
    admin.run("INSERT INTO t VALUES ('y', 'postgres'); INSERT INTO t VALUES (current_user)").await;
    let write_set = "R\tpublic.t\t1\t(postgres,)\nR\tpublic.t\t1\t(y,postgres)\n";
    assert_eq!(admin.seal().await.unwrap(), write_set);
    admin.commit("").await;
    assert_eq!(admin.rows("SELECT count(*) FROM t").await, "3");

    admin.write("ALTER TABLE t ADD UNIQUE (b) DEFERRABLE").await;
    assert_eq!(admin.rows("SELECT pg_bft.initially_deferred()").await, "");
}

#[tokio::test]
async fn only_the_agent_starts_a_turn_and_only_after_a_seal() {
    let Replica { app, .. } = Replica::new("SELECT").await;
    for sql in ["SELECT pg_bft.forget_changes('guess')", "SELECT pg_bft.next_turn('', 0, '', true)"]
    {
        assert_eq!(app.refusal(Mode::Replay, sql).await, "42501", "{sql}");
    }
    app.open(Mode::Replay).await;
    assert_eq!(code(next_turn(&app, false).await), "55000");
}
