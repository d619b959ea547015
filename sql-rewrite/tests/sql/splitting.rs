use pgbft_sql::{Dialect, chars, split};

fn pieces(sql: &str, d: Dialect) -> Vec<&str> {
    split(sql.as_bytes(), d).into_iter().map(|range| &sql[range]).collect()
}

#[test]
fn a_semicolon_inside_a_statement_does_not_end_it() {
    for statement in [
        "select ';', \";\", 'it''s;', \"a\"\";\"",
        r"select '\', E'\';', U&'\0041;' UESCAPE '!', U&'a' uescape ';'",
        "select E'a' -- ;\n '\\';'",
        "select $$;$$, $a$ $$; $b$ $a$, a$b$c, $1",
        "select /* ; /* ; */ ; */ 1 -- ;\r + 2",
        "select 1 +/*;*/ 2",
        "create rule r as on insert to t do (notify a; notify b)",
        "create function f() returns int begin atomic select case when a then 1 end; select 1 end; end",
        "create or replace procedure p() begin atomic end",
        "create function begin(atomic int) returns int return 1",
        "select begin atomic",
    ] {
        let sql = format!(";; {statement} ; end;");
        assert_eq!(pieces(&sql, Dialect::default()), [statement, "end"]);
    }
}

#[test]
fn backslashes_follow_the_setting() {
    let off = Dialect { standard_conforming_strings: false, utf8: true };
    assert_eq!(pieces(r"a '\'; b ';'", Dialect::default()), [r"a '\'", "b ';'"]);
    assert_eq!(pieces(r"a '\'; b ';c", off), [r"a '\'; b '", "c"]);
    assert_eq!(pieces(r"a x'\'; b", off), [r"a x'\'", "b"]);
}

#[test]
fn an_unterminated_token_runs_to_the_end() {
    for rest in ["'a; b", "\"a; b", "/* /* */ ; b", "$a$ ; $b$;", "E'\\'; b"] {
        assert_eq!(pieces(&format!("x; {rest}"), Dialect::default()), ["x", rest]);
    }
    assert!(pieces(" ; /* a */ ; -- b", Dialect::default()).is_empty());
}

#[test]
fn characters_are_counted_by_encoding() {
    assert_eq!(chars("é€x".as_bytes(), Dialect::default()), 3);
    assert_eq!(chars("é€x".as_bytes(), Dialect { utf8: false, ..Dialect::default() }), 6);
}
