-- Changes when one of the statements $1 is replaced, even by one that prints the same. A view's
-- row is found by its name. For any other statement, all rows that can hold an expression count.
WITH views AS (
  SELECT statement, r.oid, r.xmin FROM unnest($1::text[]) statement
    LEFT JOIN (pg_rewrite r JOIN pg_class c ON c.oid = ev_class AND rulename = '_RETURN')
    ON statement ^@ format('CREATE %sVIEW %s ', CASE relkind WHEN 'm' THEN 'MATERIALIZED ' END,
      c.oid::regclass)
), expressions(oid, xmin) AS (
  SELECT oid, xmin FROM pg_rewrite UNION ALL SELECT oid, xmin FROM pg_constraint
  UNION ALL SELECT oid, xmin FROM pg_attrdef UNION ALL SELECT indexrelid, xmin FROM pg_index
  UNION ALL SELECT oid, xmin FROM pg_proc UNION ALL SELECT oid, xmin FROM pg_trigger
  UNION ALL SELECT oid, xmin FROM pg_policy UNION ALL SELECT oid, xmin FROM pg_statistic_ext
  UNION ALL SELECT oid, xmin FROM pg_type UNION ALL SELECT oid, xmin FROM pg_publication_rel
  UNION ALL SELECT partrelid, xmin FROM pg_partitioned_table
)
SELECT encode(sha256(convert_to(coalesce(string_agg(line, ' ' ORDER BY line COLLATE "C"), ''), 'UTF8')), 'hex')
FROM (
  SELECT concat(oid, ':', xmin) FROM views
  UNION ALL
  SELECT concat(oid, ':', xmin) FROM expressions
  WHERE oid >= 16384 AND EXISTS (SELECT FROM views WHERE oid IS NULL)
) lines(line)
