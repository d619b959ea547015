use pgbft_sql::lint::rewrite;

use crate::{marks, places};

#[test]
fn psql_commands_and_variables_are_not_sql() {
    marks(
        "unordered-limit",
        &[
            "\\set x 'it''s; LIMIT 1'\n\\echo don't\nSELECT a FROM t «LIMIT :n»;",
            "SELECT a FROM t «LIMIT 1» \\gset\nSELECT a FROM t ORDER BY a \\g out.txt\nSELECT 1;",
            "\\x \\\\ SELECT a FROM :\"table\" WHERE b = :'b' AND c[1:a] = $1 «LIMIT 1» \\; SELECT 2;",
            "SELECT a FROM t\n\\if :x\nWHERE a = 1\n\\else\nWHERE a = 2\n\\endif\n«LIMIT 1»;",
            "\\restrict abc\n\\connect app\nSET standard_conforming_strings = off;
         SELECT 'it\\'s; ', a FROM t «LIMIT 1»;",
        ],
    );
}

#[test]
fn copy_data_is_not_sql() {
    marks(
        "unordered-limit",
        &[
            "COPY t (a, b) FROM stdin;\n1\tit's /* $$\n2\tSELECT a FROM t LIMIT 1;\n\\.\nTABLE t «LIMIT 1»;",
            "COPY t (b) FROM STDIN; -- rows\nSELECT a FROM t LIMIT 1;\n\\.\nTABLE t «LIMIT 1»;",
            "\\copy t (b) from stdin csv\n\"it's\n\\.\n\\copy t from 'file'\nTABLE t «LIMIT 1»;",
            "COPY t FROM stdin;\n\\.\nCOPY t FROM stdin; COPY u FROM stdin;\n'\n\\.\n'\n\\.\nTABLE t «LIMIT 1»;",
            "COPY t FROM STDIN;\n\nSELECT a FROM t «LIMIT 1»;",
        ],
    );
}

#[test]
fn places_hold_across_reads_of_the_input() {
    // Each length puts the ends of the data and of the statements elsewhere in a read.
    for padding in 65_490..65_540 {
        let data = "é".repeat(padding / 2) + &"x".repeat(padding % 2);
        let sql = format!("COPY t FROM stdin;\r\n{data}\r\n\\.\r\nSELECT 'é;' FROM t LIMIT ;\r\n");
        assert_eq!(places(&sql), ["4:26 syntax-error"], "{padding}");
    }
    let line = "SELECT '".to_owned() + &"é".repeat(100_000) + "'; TABLE t LIMIT 1;";
    assert_eq!(places(line), ["1:100020 unordered-limit"]);
}

#[test]
fn a_comment_turns_rules_off_where_it_stands() {
    marks(
        "unordered-limit",
        &[
            "-- pgbft-ignore unordered-limit\nSELECT a\nFROM t LIMIT 1;\nTABLE t «LIMIT 1»;",
            "TABLE t\nLIMIT 1; -- pgbft-ignore tablesample, unordered-limit -- any will do\nTABLE t «LIMIT 1»;",
            "SELECT (TABLE t LIMIT 1), -- pgbft-ignore unordered-limit\n(TABLE t «LIMIT 1»);",
            "/* PGBFT-IGNORE */ TABLE t LIMIT 1; TABLE t «LIMIT 1»;",
            "-- pgbft-ignore tablesample\nTABLE t «LIMIT 1»;",
            "-- pgbft-ignore unordered-limt\nTABLE t «LIMIT 1»;",
            "-- Do not write pgbft-ignore here\nSELECT '\n-- pgbft-ignore\n', a FROM t «LIMIT 1»;",
            "TABLE t «LIMIT 1»;\n-- pgbft-ignore-file unordered-limit\n\\x\nTABLE t LIMIT 1; TABLE t LIMIT 1;",
            "DO $$ BEGIN
           -- pgbft-ignore unordered-limit
           INSERT INTO u SELECT * FROM u LIMIT 1;
           INSERT INTO u SELECT * FROM u «LIMIT 2»;
           INSERT INTO u SELECT * FROM u LIMIT 3; -- pgbft-ignore
         END $$",
            "-- pgbft-ignore unordered-limit\nDO $$ BEGIN NULL; INSERT INTO u TABLE u LIMIT 1; END $$",
        ],
    );
}

#[test]
fn a_rewritten_script_differs_only_where_the_proxy_edits_or_refuses() {
    let script = "\\set a 1\n-- Today\nSELECT CURRENT_DATE;\nCOPY t FROM stdin;\nCURRENT_DATE\n\\.\n\
        CREATE INDEX CONCURRENTLY i ON t (a); LOAD 'x';";
    let mut output = Vec::new();
    assert_eq!(rewrite(script.as_bytes(), &mut output).unwrap(), 1);
    assert_eq!(
        String::from_utf8(output).unwrap(),
        "\\set a 1\n-- Today\nSELECT CAST(pg_catalog.now() AS pg_catalog.date) AS \"current_date\";\n\
        COPY t FROM stdin;\nCURRENT_DATE\n\\.\n\
        CREATE INDEX  i ON t (a); /* refused: LOAD is not supported by pgbft */;\n"
    );
}
