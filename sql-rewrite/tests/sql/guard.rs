use pgbft_sql::{first_word, runs_inside_transaction};

#[test]
fn transaction_control_is_kept_out() {
    for sql in [
        "COMMIT",
        "end work",
        "Abort",
        "begin",
        "start transaction",
        "rollback",
        "rollback work and chain",
        "rollback -- to a",
        "rollback /* /* */ to a */",
        "rollback prepared 'x'",
        "commit prepared 'x'",
        "prepare transaction 'x'",
        "prepare/**/transaction/* as */$$x$$",
        "prepare transaction E'x'",
        ";COMMIT",
        "/* /* */ select */ commit",
        "-- a\rcommit",
        "\x0c\t\ncommit",
        "/* select",
        "'x'",
        "",
    ] {
        assert!(!runs_inside_transaction(sql.as_bytes()), "{sql}");
    }
}

#[test]
fn other_statements_are_let_in() {
    for sql in [
        "select 'commit'",
        "(select 1)",
        "-- commit\nupdate t set a = 1",
        "rollback to a",
        "ROLLBACK TRANSACTION TO SAVEPOINT a",
        "savepoint a",
        "release a",
        "prepare p as select 1",
        "prepare \"transaction\" as select 1",
        "prepare transaction as select 1",
        "prepare transaction(int) as select $1",
    ] {
        assert!(runs_inside_transaction(sql.as_bytes()), "{sql}");
    }
}

#[test]
fn the_first_word_is_folded() {
    assert_eq!(first_word(b" /* a */ VACUUM(full)").as_deref(), Some("vacuum"));
    assert_eq!(first_word(b"(select 1)"), None);
    assert_eq!(first_word(b";select"), None);
}
