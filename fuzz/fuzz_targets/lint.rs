//! Any bytes can be checked, shown and rewritten, and findings come in order.
#![no_main]

use std::io;

use pgbft_sql::lint::{Format, Linter, Position, Report, rewrite};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let mut linter = Linter::new(|_| true);
    let mut report = Report::new(Format::Human { color: false }, io::sink());
    let mut last = Position { line: 1, column: 1 };
    let learned = linter.learn(file);
    let checked = linter.check(file, |finding| {
        assert!(last <= finding.start && finding.start <= finding.end);
        last = finding.start;
        report.add("fuzz.sql", &finding)
    });
    assert_eq!(learned.is_ok(), checked.is_ok());
    assert_eq!(rewrite(file, &mut io::sink()).is_ok(), checked.is_ok());
});
