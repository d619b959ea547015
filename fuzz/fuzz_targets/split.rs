//! The pieces are in order, and each is one statement.
#![no_main]

use pgbft_sql::{Dialect, split};

libfuzzer_sys::fuzz_target!(|sql: &[u8]| {
    for standard_conforming_strings in [true, false] {
        let (dialect, mut end) = (Dialect { standard_conforming_strings, utf8: true }, 0);
        for range in split(sql, dialect) {
            assert!(end <= range.start && range.start < range.end);
            end = range.end;
            assert_eq!(split(&sql[range.clone()], dialect), [0..range.len()]);
        }
    }
});
