-- Gives the server the wanted roles and memberships, so that databases can be restored. It writes
-- the catalogs itself, since no command makes a role such as pg_bft_apply. New roles get their OIDs
-- in the order of pgbft.role_order.
DO $$
DECLARE
  role jsonb;
BEGIN
  FOR role IN
    SELECT line -> 'is' FROM jsonb_array_elements(current_setting('pgbft.wanted')::jsonb) line
    WHERE line ->> 'kind' = 'role'
      AND NOT EXISTS (SELECT FROM pg_authid a WHERE to_jsonb(a) @> (line -> 'is'))
    ORDER BY array_position(current_setting('pgbft.role_order', true)::text[], line ->> 'name')
  LOOP
    -- One statement, since the role may be this session's own, whose rights go with its row.
    WITH old AS (DELETE FROM pg_authid WHERE rolname = role ->> 'rolname' RETURNING oid)
    INSERT INTO pg_authid SELECT * FROM jsonb_populate_record(NULL::pg_authid, role || jsonb_build_object(
      'oid', coalesce((SELECT oid FROM old), pg_nextoid('pg_authid', 'oid', 'pg_authid_oid_index'))));
  END LOOP;

  DELETE FROM pg_auth_members;
  INSERT INTO pg_auth_members
  SELECT m.* FROM jsonb_path_query(current_setting('pgbft.wanted')::jsonb,
      '$[*] ? (@.kind == "membership")') line,
    jsonb_populate_record(NULL::pg_auth_members, jsonb_build_object(
      -- Version 15 has neither.
      'set_option', true,
      'inherit_option', (SELECT rolinherit FROM pg_authid WHERE rolname = line #>> '{name,1}')
    ) || (line -> 'is') || jsonb_build_object(
      'oid', pg_nextoid('pg_auth_members', 'oid', to_regclass('pg_auth_members_oid_index')),
      'roleid', to_regrole(quote_ident(line #>> '{name,0}'))::oid,
      'member', to_regrole(quote_ident(line #>> '{name,1}'))::oid,
      'grantor', coalesce(to_regrole(quote_ident(line #>> '{is,grantor}'))::oid, 0))) m;
END $$
