use pgbft_sql::{
    Dialect, Kind, analyze, chars, runs_inside_transaction, split, with_inner_order,
    with_total_order,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const FRAGMENTS: &str = "select|select |with | as |from |order by |limit |distinct on |union |case \
    |else |end |cast(|(|(|)|)|[|]|,|;|.|::|*|'|''|\"|$$|$a$|$1|E'|U&'|U&\"|b'|\\|\\u|\\7|/*|*/|--|\n\
    | | |1|1e|é|current_date|localtime(|'now'|'today'|date |timestamp |text|do |language sql \
    |create function |begin |atomic |commit |rollback |to |prepare |transaction |set |fetch \
    |declare c cursor for |copy |explain |reindex |concurrently | uescape |where |join |insert |t |for update skip locked |array_agg(|drop database |force ";

fn input() -> impl Strategy<Value = (Vec<u8>, Dialect)> {
    let fragments: Vec<Vec<u8>> = FRAGMENTS.split('|').map(Into::into).collect();
    let piece = prop_oneof![
        20 => prop::sample::select(fragments),
        1 => prop::collection::vec(any::<u8>(), 0..4),
    ];
    (prop::collection::vec(piece, 0..24), any::<[bool; 2]>()).prop_map(
        |(pieces, [strings, utf8])| {
            (pieces.concat(), Dialect { standard_conforming_strings: strings, utf8 })
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 10_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn each_piece_is_one_statement((sql, d) in input()) {
        let mut end = 0;
        for range in split(&sql, d) {
            prop_assert!(end <= range.start && range.start < range.end);
            end = range.end;
            let piece = &sql[range];
            prop_assert_eq!(split(piece, d), std::iter::once(0..piece.len()).collect::<Vec<_>>());
            prop_assert_ne!(analyze(piece, d).kind, Kind::Empty);
        }
    }

    #[test]
    fn positions_ascend_to_the_end_of_the_input((sql, d) in input()) {
        let total = with_total_order(&sql, d, &[true]).into_iter().chain(with_inner_order(&sql, d, &[true]));
        for rewritten in total.chain([analyze(&sql, d).sql]) {
            let end = chars(rewritten.bytes(), d) + 1;
            prop_assert!((1..=end).map(|p| rewritten.original_position(p)).is_sorted());
            prop_assert_eq!(rewritten.original_position(end), chars(&sql, d) + 1);
        }
    }

    #[test]
    fn the_guard_stops_all_that_is_classified_as_transaction_control((sql, d) in input()) {
        for range in split(&sql, d) {
            let kind = analyze(&sql[range.clone()], d).kind;
            if matches!(kind, Kind::Begin { .. } | Kind::Commit { .. } | Kind::Rollback { .. }) {
                prop_assert!(!runs_inside_transaction(&sql[range]));
            }
        }
    }
}

/// Recursion would overflow the stack here, and quadratic time would not finish.
#[test]
fn long_repetitions_are_handled() {
    let d = Dialect::default();
    let extra = ["(current_date", "create function ", "do '' ", "with a as ", "'a'\n", "$a "];
    for fragment in FRAGMENTS.split('|').chain(extra) {
        let sql = format!("select {}", fragment.repeat(30_000));
        assert!(!split(sql.as_bytes(), d).is_empty());
        assert!(analyze(sql.as_bytes(), d).sql.bytes().starts_with(b"select"));
    }
}
