-- Whoever had all privileges on a table before version 17 has MAINTAIN too from then on.
UPDATE pg_class SET relacl = regexp_replace(relacl::text,
  '(=a\*?r\*?w\*?d\*?D\*?x\*?t(\*?))/', '\1m\2/', 'g')::aclitem[]
WHERE oid >= 16384 AND relacl IS NOT NULL AND current_setting('server_version_num')::int4 >= 170000
