//! A rewrite keeps a statement one statement, and its positions map back into the original.
#![no_main]

use pgbft_sql::{Dialect, analyze, chars, split, with_total_order};

libfuzzer_sys::fuzz_target!(|sql: &[u8]| {
    for standard_conforming_strings in [true, false] {
        let dialect = Dialect { standard_conforming_strings, utf8: str::from_utf8(sql).is_ok() };
        for statement in split(sql, dialect).into_iter().map(|range| &sql[range]) {
            let ordered = with_total_order(statement, dialect, &[true, false, true]);
            for rewritten in ordered.into_iter().chain([analyze(statement, dialect).sql]) {
                assert_eq!(split(rewritten.bytes(), dialect).len(), 1);
                let last = rewritten.original_position(chars(rewritten.bytes(), dialect));
                assert!(last <= chars(statement, dialect) + 1);
            }
        }
    }
});
