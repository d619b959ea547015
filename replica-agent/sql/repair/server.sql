-- Once the wanted roles and databases exist, makes the rest of survey/server.sql come out as wanted.
DO $$
DECLARE
  wanted jsonb := current_setting('pgbft.wanted');
  line jsonb;
  old record;
  target text;
  acl aclitem[];
  named_database oid;
  named_role oid;
BEGIN
  DELETE FROM pg_db_role_setting;
  DELETE FROM pg_shdescription WHERE classoid <> 'pg_tablespace'::regclass;
  -- Privileges go and come by command, which keeps pg_shdepend right.
  FOR old IN
    SELECT DISTINCT object, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') AS grantee FROM (
      SELECT format('DATABASE %I', datname), datacl FROM pg_database
      UNION ALL SELECT format('PARAMETER %I', parname), paracl FROM pg_parameter_acl
    ) objects(object, privileges), aclexplode(privileges)
  LOOP
    EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', old.object, old.grantee);
  END LOOP;

  FOR line IN SELECT jsonb_array_elements(wanted) LOOP
    SELECT oid INTO named_database FROM pg_database
    WHERE datname = coalesce(line #>> '{name,0}', line ->> 'name');
    SELECT oid INTO named_role FROM pg_authid WHERE rolname = line #>> '{name,1}';
    target := format('%s %I', line ->> 'kind', line ->> 'name');
    acl := NULL;
    CASE line ->> 'kind'
    WHEN 'settings' THEN
      INSERT INTO pg_db_role_setting VALUES (coalesce(named_database, 0), coalesce(named_role, 0),
        ARRAY(SELECT jsonb_array_elements_text(line -> 'is')));
    WHEN 'comment' THEN
      INSERT INTO pg_shdescription VALUES (coalesce(named_database, named_role),
        CASE WHEN named_role IS NULL THEN 'pg_database' ELSE 'pg_authid' END::regclass, line ->> 'is');
    WHEN 'parameter' THEN
      acl := ARRAY(SELECT jsonb_array_elements_text(line -> 'is'));
    WHEN 'database' THEN
      EXECUTE format('ALTER %s OWNER TO %I', target, line #>> '{is,datdba}');
      SELECT datacl INTO acl FROM jsonb_populate_record(NULL::pg_database, (line -> 'is') - 'datdba');
    ELSE
      NULL;
    END CASE;

    FOR old IN SELECT DISTINCT grantee::regrole FROM aclexplode(nullif(acl, '{}')) LOOP
      EXECUTE format('GRANT ALL ON %s TO %s', target, coalesce(nullif(old.grantee::text, '-'), 'PUBLIC'));
    END LOOP;
    IF line ->> 'kind' = 'parameter' THEN
      INSERT INTO pg_parameter_acl
      SELECT pg_nextoid('pg_parameter_acl', 'oid', 'pg_parameter_acl_oid_index'), line ->> 'name'
      WHERE NOT EXISTS (SELECT FROM pg_parameter_acl WHERE parname = line ->> 'name');
      UPDATE pg_parameter_acl SET paracl = acl WHERE parname = line ->> 'name';
    ELSIF line ->> 'kind' = 'database' THEN
      UPDATE pg_database SET datacl = acl, datistemplate = (line #> '{is,datistemplate}')::bool,
        datallowconn = (line #> '{is,datallowconn}')::bool,
        datconnlimit = (line #> '{is,datconnlimit}')::int4
      WHERE oid = named_database;
    END IF;
  END LOOP;

  DELETE FROM pg_parameter_acl
  WHERE NOT wanted @> jsonb_build_array(jsonb_build_object('kind', 'parameter', 'name', parname));
  FOR old IN SELECT rolname FROM pg_authid
    WHERE oid >= 16384 AND NOT wanted @> jsonb_build_array(jsonb_build_object('kind', 'role', 'name', rolname))
  LOOP
    EXECUTE format('DROP ROLE %I', old.rolname);
  END LOOP;
END $$
