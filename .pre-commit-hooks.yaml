- id: pgbft-lint
  name: pgbft lint
  description: Find the SQL that will not replicate. Needs pgbft on the PATH.
  entry: pgbft lint
  language: system
  files: (?i)\.(sql|psql|pgsql)$
  # One process sees every file, so that a query's tables are known.
  require_serial: true
