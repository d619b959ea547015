"""PostgreSQL's regression scripts, statement by statement."""
