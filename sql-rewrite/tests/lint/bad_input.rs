use pgbft_sql::lint::{Error, Linter};

use crate::{marks, places};

#[test]
fn every_encoding_and_line_end_gives_the_same_places() {
    let clean = "-- café\nSELECT 'déjà', a FROM t LIMIT 1;\nCOPY t FROM stdin;\nl'été\n\\.\n\
        DO $$ BEGIN\n  /* ü */ COMMIT;\nEND $$;\n";
    let expected = ["2:25 unordered-limit", "7:11 transaction-control"];
    for line_end in ["\n", "\r\n", "\r"] {
        let text = clean.replace('\n', line_end);
        assert_eq!(places(Vec::from_iter(text.chars().map(|c| c as u8))), expected);
        for text in [format!("\u{FEFF}{text}"), text] {
            assert_eq!(places(&text), expected);
            for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(places(Vec::from_iter(text.encode_utf16().flat_map(bytes))), expected);
            }
        }
    }
    assert_eq!(places("SELECT 1;\n\u{FEFF}TABLE t LIMIT 1;"), ["2:9 unordered-limit"]);
    let wide = format!("SELECT '{}', a FROM t LIMIT 1", "😀".repeat(40_000));
    let wide =
        Vec::from_iter([0xFEFF].into_iter().chain(wide.encode_utf16()).flat_map(u16::to_le_bytes));
    assert_eq!(places(wide), ["1:40021 unordered-limit"]);
}

#[test]
fn a_file_that_is_not_text_is_refused_with_its_cause() {
    let files: [(&[u8], &str); 4] = [
        (b"PGDMP\x01\x0e\0", "pg_restore"),
        (b"\x1f\x8b\x08\0", "compressed"),
        (b"\xff\xfe\0\0S\0\0\0", "UTF-32"),
        (b"\x7fELF\x02\x01\0\0\0\0", "NUL"),
    ];
    for (bytes, cause) in files {
        let result = Linter::new(|_| true).check(bytes, |_| Ok(()));
        assert!(
            matches!(&result, Err(Error::Read(e)) if e.to_string().contains(cause)),
            "{result:?}"
        );
    }
}

#[test]
fn broken_sql_is_marked_at_its_place() {
    marks(
        "syntax-error",
        &[
            "«SELEC» a FROM t",
            "SELECT * «FORM» t",
            "SELECT a FROM t WHERE a = «;»",
            "SELECT a FROM t «WHERE»",
            "SELECT 1 + «,» 2",
            "CREATE «TABEL» n (a int)",
            "CREATE TABLE n (a int«,» )",
            "SELECT * FROM t WHERE a = «=» 1",
            "SELECT * FROM t JOIN u ON true LEFT JOIN v «WHERE» a = 1",
            "SELECT * FROM t JOIN (u CROSS JOIN v) JOIN w USING (a) ON true NATURAL LEFT JOIN x",
            "UPDATE t SET «WHERE» a = 1",
            "DROP TABLE«;» ALTER TABLE s.t«;» SELECT DISTINCT «FROM» t",
            "INSERT INTO t «VALUSE» (1)",
            "UPDATE t SET a = 1\n«SELECT» 2;",
            "SELECT «(»1 + (2);",
            "SELECT 1«)»;",
            "SELECT «'abc»",
            "SELECT 1 «/* a /* b */»",
            "DO $$ BEGIN a := 1 + «;» END $$",
            "CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT * «FORM» t'",
            "",
            ";; -- nothing\n",
        ],
    );
}

#[test]
fn plpgsql_is_checked_for_its_blocks_and_its_sql() {
    marks("syntax-error", &[
        "DO $$ BEGIN IF a THEN NULL; «END»; $$",
        "DO $$ BEGIN LOOP NULL; END LOOP«;» $$",
        "DO $$ BEGIN «RETRUN» 1; END $$",
        "DO $$ BEGIN IF a > «THEN» NULL; END IF; END $$",
        "DO $$ BEGIN SELECT * INTO r «FORM» t; END $$",
        "DO $$ #variable_conflict use_column
         <<top>> DECLARE r t%ROWTYPE; n int DEFAULT 1; c CURSOR (k int) FOR SELECT * FROM t JOIN u ON a = k;
         BEGIN
           SELECT INTO STRICT r.a, n a, id FROM t; INSERT INTO t DEFAULT VALUES RETURNING * INTO r;
           CASE n WHEN 1, 2 THEN r.a := 1; ELSE x[1] = 2; END CASE;
           <<l>> WHILE n < 9 LOOP EXIT l WHEN n = 3; END LOOP l;
           FOR r IN SELECT * FROM t LOOP RETURN NEXT; END LOOP;
           BEGIN GET DIAGNOSTICS n = ROW_COUNT; EXCEPTION WHEN SQLSTATE '23505' THEN RAISE; END;
         END top $$",
    ]);
}

#[test]
fn unusual_but_valid_sql_is_no_syntax_error() {
    marks(
        "syntax-error",
        &[
            "ALTER USER app WITH LOGIN; SET ROLE TO DEFAULT; ALTER STATISTICS IF EXISTS s SET STATISTICS 0;",
            "SELECT f(a=>-- comment\n1), U&'\\0041', 'a'\n'b', 1.e3, x[1:2], \"a\"\"b\"c",
            "DO :'body'; CREATE USER u PASSWORD 'secret'",
        ],
    );
}

#[test]
fn the_rest_of_a_file_is_checked_after_broken_sql() {
    let broken = [
        ("SELEC 1;", 1),
        ("SELECT (1;", 8),
        ("SELECT 'a;", 8),
        ("SELECT \"a;", 8),
        ("SELECT $q$a;", 8),
        ("SELECT /* a;", 8),
    ];
    for (first, column) in broken {
        assert_eq!(
            places(format!("{first}\nSELECT 'b', \"c\" FROM t LIMIT 1;\nTABLE t LIMIT 1;\n")),
            [&format!("1:{column} syntax-error"), "2:24 unordered-limit", "3:9 unordered-limit"],
        );
    }
}

#[test]
fn deep_nesting_is_refused_and_the_rest_is_checked() {
    let shapes = [
        ("(", ")"),
        ("ARRAY[", "]"),
        ("CASE WHEN true THEN ", " END"),
        ("NOT ", ""),
        ("(SELECT ", ")"),
    ];
    for (open, close) in shapes {
        let nested = |depth| {
            format!("SELECT {}1{};\nTABLE t LIMIT 1", open.repeat(depth), close.repeat(depth))
        };
        assert_eq!(places(nested(1_000)), ["2:9 unordered-limit"]);
        let found = places(nested(100_000));
        assert!(
            found[0].ends_with("too-deep") && found[1..] == ["2:9 unordered-limit"],
            "{found:?}"
        );
    }
    let bodies =
        (0..20).fold("NULL".to_owned(), |body, n| format!("DO $t{n}$ BEGIN {body}; END $t{n}$"));
    assert!(matches!(&places(bodies)[..], [only] if only.ends_with("too-deep")));
}

#[test]
fn the_parser_has_stack_for_the_longest_statement_that_it_gets() {
    for step in ["@ ", "(+) ", "t JOIN ", "a = NOT ", "CASE END ", "f(]"] {
        let count = 49_000 / step.split_inclusive([' ', '(', '+']).count();
        assert_eq!(
            places(format!("SELECT * FROM t WHERE {};", step.repeat(count))).len(),
            1,
            "{step}"
        );
    }
}

#[test]
fn a_statement_past_the_proxys_limit_is_refused_and_the_rest_is_checked() {
    let row = format!("('{}'),\n", "x".repeat(1 << 20));
    let sql = format!("INSERT INTO t VALUES\n{}('');\nTABLE t LIMIT 1;", row.repeat(34));
    assert_eq!(places(sql), ["1:1 too-long", "37:9 unordered-limit"]);
}
