//! Passwords that SASLprep changes, or refuses to change.

use pgbft_integration_tests::{Database, rows, run};

use super::fixture::as_user;

/// A password, another spelling, and whether that is the same password.
const SPELLINGS: [(&str, &str, bool); 11] = [
    ("ﬁ\u{a0}e\u{301}\u{ad}", "fi é", true),
    ("a\u{200b}b", "a b", true),
    // Unassigned in Unicode 3.2, or prohibited, but not once normalised.
    ("pass⅐", "pass1⁄7", false),
    ("e\u{341}", "é", false),
    ("\u{ad}", "\u{ad}\u{ad}", false),
    ("ﬁ\u{7}", "fi\u{7}", false),
    // The direction of a character changes when it is normalised, or has changed since 3.2.
    ("ℵa", "\u{2135}\u{ad}a", true),
    ("א℀א", "אa/cא", true),
    ("א\u{2801}\u{ad}א", "א\u{2801}א", true),
    ("א\u{17b4}\u{ad}א", "א\u{17b4}א", false),
    ("א\u{ad}1", "א1", false),
];

/// Sets each password through `admin`, and has libpq log in to `guarded` with both spellings.
pub async fn are_prepared_alike(admin: &Database, guarded: &Database) {
    let client = admin.connect().await;
    rows(&client, "CREATE ROLE polyglot LOGIN").await;
    let logs_in = async |password| {
        let mut psql = as_user(guarded, "polyglot", password).client_program("psql");
        psql.args(["-Xw", "-c", ""]);
        run(psql, b"").await.code == Some(0)
    };
    for (password, other, same) in SPELLINGS {
        rows(&client, &format!("ALTER ROLE polyglot PASSWORD '{password}'")).await;
        assert_eq!((logs_in(password).await, logs_in(other).await), (true, same), "{password:?}");
    }
}
