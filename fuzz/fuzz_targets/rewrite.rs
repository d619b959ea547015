//! A rewrite keeps a statement one statement, and its positions map back into the original.
#![no_main]

use pgbft_sql::{BareNow, Dialect, analyze, chars, split, with_inner_order, with_total_order};

libfuzzer_sys::fuzz_target!(|sql: &[u8]| {
    for standard_conforming_strings in [true, false] {
        let dialect = Dialect { standard_conforming_strings, utf8: str::from_utf8(sql).is_ok() };
        for statement in split(sql, dialect).into_iter().map(|range| &sql[range]) {
            let ordered = with_total_order(statement, dialect, &[true, false, true]);
            let inner = with_inner_order(statement, dialect, &[true]);
            if let Some(found) = BareNow::find(statement, dialect) {
                for text in found.with_casts(&[1184]).into_iter().chain([found.as_parameters()]) {
                    assert_eq!(split(&text, dialect).len(), 1);
                }
            }
            for rewritten in
                [ordered, inner, Some(analyze(statement, dialect).sql)].iter().flatten()
            {
                assert_eq!(split(rewritten.bytes(), dialect).len(), 1);
                let last = rewritten.original_position(chars(rewritten.bytes(), dialect));
                assert!(last <= chars(statement, dialect) + 1);
            }
        }
    }
});
