"""The suites of SQLAlchemy and Django, test by test."""
