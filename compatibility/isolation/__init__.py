"""PostgreSQL's isolation specs, run by its own tester."""
