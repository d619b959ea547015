"""Runs other projects' test suites on plain PostgreSQL and on pgbft. See docs/suites.md."""
