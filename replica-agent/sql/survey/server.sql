-- What the server holds outside its databases: a kind, a name and attributes, the last two as JSON.
-- Of a catalog's row, only the columns that are listed here count. No version has all of them.
WITH objects(kind, name, fields) AS (
  SELECT 'role', to_jsonb(rolname), to_jsonb(a) FROM pg_authid a
  UNION ALL
  SELECT 'membership', jsonb_build_array(r.rolname, u.rolname),
    to_jsonb(m) || jsonb_build_object('grantor', g.rolname)
  FROM pg_auth_members m JOIN pg_authid r ON r.oid = roleid JOIN pg_authid u ON u.oid = member
    LEFT JOIN pg_authid g ON g.oid = grantor
  UNION ALL
  SELECT 'database', to_jsonb(datname), to_jsonb(d) || jsonb_build_object('datdba', pg_get_userbyid(datdba))
  FROM pg_database d WHERE datconnlimit <> -2
)
SELECT concat_ws(E'\t', kind, name, attributes) COLLATE "C" FROM (
  SELECT kind, name, (SELECT jsonb_object_agg(key, value) FROM jsonb_each(fields) WHERE key = ANY ('{
    rolname, rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin, rolreplication, rolbypassrls,
    rolconnlimit, rolpassword, rolvaliduntil,
    grantor, admin_option, inherit_option, set_option,
    datname, datdba, encoding, datlocprovider, datistemplate, datallowconn, datconnlimit, datcollate,
    datctype, daticulocale, datlocale, daticurules, datacl}'))
  FROM objects
  UNION ALL
  SELECT 'settings', jsonb_build_array(datname, rolname), to_jsonb(setconfig)
  FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase
    LEFT JOIN pg_authid a ON a.oid = setrole
  UNION ALL
  SELECT 'comment', jsonb_build_array(datname, rolname), to_jsonb(description)
  FROM pg_shdescription LEFT JOIN pg_database d ON (d.tableoid, d.oid) = (classoid, objoid)
    LEFT JOIN pg_authid a ON (a.tableoid, a.oid) = (classoid, objoid)
  WHERE classoid <> 'pg_tablespace'::regclass
  UNION ALL
  SELECT 'parameter', to_jsonb(parname), to_jsonb(paracl) FROM pg_parameter_acl
) lines(kind, name, attributes) ORDER BY 1
