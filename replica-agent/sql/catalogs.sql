-- What counts of a definition, and how to read it alike on every server. Catalogs, columns and options
-- count only if they are listed here, so what a new release of PostgreSQL keeps for itself does not.

CREATE OR REPLACE FUNCTION pg_bft.in_progress(writer xid) RETURNS bool
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  top int8 := pg_current_xact_id()::text::int8;
  ahead int8 := (writer::text::int8 - top) & 4294967295;
BEGIN
  RETURN ahead = 0 OR pg_xact_status((top + ahead)::text::xid8) = 'in progress';
EXCEPTION WHEN invalid_parameter_value THEN
  -- A frozen row from before the counter wrapped around.
  RETURN false;
END $$;

-- A row that is visible while its writer is in progress was written by this transaction.
CREATE OR REPLACE FUNCTION pg_bft.is_own(writer xid) RETURNS bool LANGUAGE sql
RETURN age(writer) <= 0 AND pg_bft.in_progress(writer);

CREATE OR REPLACE FUNCTION pg_bft.object_name(catalog regclass, object oid) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN object <> 0 THEN (pg_identify_object(catalog, object, 0)).identity END;

CREATE OR REPLACE FUNCTION pg_bft.object_names(catalog regclass, objects oid[]) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT pg_bft.object_name(catalog, object) FROM unnest(objects) object);

CREATE OR REPLACE FUNCTION pg_bft.is_toast(relation oid) RETURNS bool LANGUAGE sql STABLE
RETURN (pg_identify_object('pg_class'::regclass, relation, 0)).schema = 'pg_toast';

-- Flags such as relhassubclass are cleared lazily, so setting one updates pg_class on some servers
-- only. These are the relations for which this transaction may have set one.
CREATE OR REPLACE FUNCTION pg_bft.flagged() RETURNS SETOF oid LANGUAGE sql BEGIN ATOMIC
  SELECT inhparent FROM pg_inherits WHERE pg_bft.is_own(xmin)
  UNION ALL SELECT ev_class FROM pg_rewrite WHERE pg_bft.is_own(xmin)
  UNION ALL SELECT tgrelid FROM pg_trigger WHERE pg_bft.is_own(xmin);
END;

-- For each catalog, how to describe its row `c` without OIDs and without facts about one server.
CREATE TABLE IF NOT EXISTS pg_bft.catalogs (
  catalog regclass NOT NULL,
  relation text NOT NULL,   -- the OID of the table that the row is about
  columns text NOT NULL,
  condition text NOT NULL   -- which rows to digest; $1 says whether any DDL ran
);

DELETE FROM pg_bft.catalogs;
INSERT INTO pg_bft.catalogs
-- The columns of every version. `special` adds those that hold an expression or any object.
WITH counted(relname, attnames) AS (VALUES
  ('pg_aggregate', '{aggfnoid, aggkind, aggnumdirectargs, aggtransfn, aggfinalfn, aggcombinefn,
    aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn, aggfinalextra, aggmfinalextra,
    aggfinalmodify, aggmfinalmodify, aggsortop, aggtranstype, aggtransspace, aggmtranstype,
    aggmtransspace, agginitval, aggminitval}'),
  ('pg_am', '{amname, amhandler, amtype}'),
  ('pg_amop', '{amopfamily, amoplefttype, amoprighttype, amopstrategy, amoppurpose, amopopr, amopmethod,
    amopsortfamily}'),
  ('pg_amproc', '{amprocfamily, amproclefttype, amprocrighttype, amprocnum, amproc}'),
  ('pg_attrdef', '{adrelid, adnum}'),
  ('pg_attribute', '{attrelid, attname, atttypid, attstattarget, attlen, attnum, attndims, attcacheoff,
    atttypmod, attbyval, attalign, attstorage, attcompression, attnotnull, atthasdef, atthasmissing,
    attidentity, attgenerated, attisdropped, attislocal, attinhcount, attcollation, attacl, attoptions,
    attfdwoptions, attmissingval}'),
  ('pg_auth_members', '{roleid, member, grantor, admin_option, inherit_option, set_option}'),
  ('pg_authid', '{rolname, rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin,
    rolreplication, rolbypassrls, rolconnlimit, rolpassword, rolvaliduntil}'),
  ('pg_cast', '{castsource, casttarget, castfunc, castcontext, castmethod}'),
  ('pg_class', '{relname, relnamespace, reltype, reloftype, relowner, relam, reltablespace, relisshared,
    relpersistence, relkind, relnatts, relchecks, relrowsecurity, relforcerowsecurity, relispopulated,
    relreplident, relispartition, relrewrite, relacl, reloptions}'),
  ('pg_collation', '{collname, collnamespace, collowner, collprovider, collisdeterministic,
    collencoding, collcollate, collctype, colliculocale, collicurules, colllocale}'),
  ('pg_constraint', '{conname, connamespace, contype, condeferrable, condeferred, convalidated,
    conrelid, contypid, conindid, conparentid, confrelid, confupdtype, confdeltype, confmatchtype,
    conislocal, coninhcount, connoinherit, conkey, confkey, conpfeqop, conppeqop, conffeqop,
    confdelsetcols, conexclop, conenforced, conperiod}'),
  ('pg_conversion', '{conname, connamespace, conowner, conforencoding, contoencoding, conproc,
    condefault}'),
  ('pg_database', '{datname, datdba, encoding, datlocprovider, datistemplate, datallowconn,
    datconnlimit, dattablespace, datcollate, datctype, daticulocale, datacl, daticurules, datlocale}'),
  ('pg_db_role_setting', '{setdatabase, setrole, setconfig}'),
  ('pg_default_acl', '{defaclrole, defaclnamespace, defaclobjtype, defaclacl}'),
  ('pg_depend', '{classid, objsubid, refclassid, refobjsubid, deptype}'),
  ('pg_description', '{classoid, objsubid, description}'),
  ('pg_enum', '{enumtypid, enumsortorder, enumlabel}'),
  ('pg_event_trigger', '{evtname, evtevent, evtowner, evtfoid, evtenabled, evttags}'),
  ('pg_extension', '{extname, extowner, extnamespace, extrelocatable, extversion, extconfig,
    extcondition}'),
  ('pg_foreign_data_wrapper', '{fdwname, fdwowner, fdwhandler, fdwvalidator, fdwacl, fdwoptions}'),
  ('pg_foreign_server', '{srvname, srvowner, srvfdw, srvtype, srvversion, srvacl, srvoptions}'),
  ('pg_foreign_table', '{ftrelid, ftserver, ftoptions}'),
  ('pg_index', '{indexrelid, indrelid, indnatts, indnkeyatts, indisunique, indnullsnotdistinct,
    indisprimary, indisexclusion, indimmediate, indisclustered, indisvalid, indisready, indislive,
    indisreplident, indkey, indcollation, indclass, indoption}'),
  ('pg_inherits', '{inhrelid, inhparent, inhseqno, inhdetachpending}'),
  ('pg_init_privs', '{classoid, objsubid, privtype, initprivs}'),
  ('pg_language', '{lanname, lanowner, lanispl, lanpltrusted, lanplcallfoid, laninline, lanvalidator,
    lanacl}'),
  ('pg_largeobject', '{loid, pageno, data}'),
  ('pg_largeobject_metadata', '{lomowner, lomacl}'),
  ('pg_namespace', '{nspname, nspowner, nspacl}'),
  ('pg_opclass', '{opcmethod, opcname, opcnamespace, opcowner, opcfamily, opcintype, opcdefault,
    opckeytype}'),
  ('pg_operator', '{oprname, oprnamespace, oprowner, oprkind, oprcanmerge, oprcanhash, oprleft,
    oprright, oprresult, oprcom, oprnegate, oprcode, oprrest, oprjoin}'),
  ('pg_opfamily', '{opfmethod, opfname, opfnamespace, opfowner}'),
  ('pg_parameter_acl', '{parname, paracl}'),
  ('pg_partitioned_table', '{partrelid, partstrat, partnatts, partdefid, partattrs, partclass,
    partcollation}'),
  ('pg_policy', '{polname, polrelid, polcmd, polpermissive, polroles}'),
  ('pg_proc', '{proname, pronamespace, proowner, prolang, procost, prorows, provariadic, prosupport,
    prokind, prosecdef, proleakproof, proisstrict, proretset, provolatile, proparallel, pronargs,
    pronargdefaults, prorettype, proargtypes, proallargtypes, proargmodes, proargnames, protrftypes,
    prosrc, probin, proconfig, proacl}'),
  ('pg_publication', '{pubname, pubowner, puballtables, pubinsert, pubupdate, pubdelete, pubtruncate,
    pubviaroot, pubgencols}'),
  ('pg_publication_namespace', '{pnpubid, pnnspid}'),
  ('pg_publication_rel', '{prpubid, prrelid, prattrs}'),
  ('pg_range', '{rngtypid, rngsubtype, rngmultitypid, rngcollation, rngsubopc, rngcanonical,
    rngsubdiff}'),
  ('pg_replication_origin', '{roname}'),
  ('pg_rewrite', '{rulename, ev_class, ev_type, ev_enabled, is_instead}'),
  ('pg_seclabel', '{classoid, objsubid, provider, label}'),
  ('pg_sequence', '{seqrelid, seqtypid, seqstart, seqincrement, seqmax, seqmin, seqcache, seqcycle}'),
  ('pg_shdescription', '{classoid, description}'),
  ('pg_shseclabel', '{classoid, provider, label}'),
  ('pg_statistic_ext', '{stxrelid, stxname, stxnamespace, stxowner, stxstattarget, stxkeys, stxkind}'),
  ('pg_subscription', '{subdbid, subskiplsn, subname, subowner, subenabled, subbinary, substream,
    subtwophasestate, subdisableonerr, subconninfo, subslotname, subsynccommit, subpublications,
    subpasswordrequired, subrunasowner, suborigin, subfailover}'),
  ('pg_subscription_rel', '{srsubid, srrelid, srsubstate, srsublsn}'),
  ('pg_tablespace', '{spcname, spcowner, spcacl, spcoptions}'),
  ('pg_transform', '{trftype, trflang, trffromsql, trftosql}'),
  ('pg_trigger', '{tgrelid, tgparentid, tgname, tgfoid, tgtype, tgenabled, tgisinternal, tgconstrrelid,
    tgconstrindid, tgconstraint, tgdeferrable, tginitdeferred, tgnargs, tgattr, tgargs, tgoldtable,
    tgnewtable}'),
  ('pg_ts_config', '{cfgname, cfgnamespace, cfgowner, cfgparser}'),
  ('pg_ts_config_map', '{mapcfg, maptokentype, mapseqno, mapdict}'),
  ('pg_ts_dict', '{dictname, dictnamespace, dictowner, dicttemplate, dictinitoption}'),
  ('pg_ts_parser', '{prsname, prsnamespace, prsstart, prstoken, prsend, prsheadline, prslextype}'),
  ('pg_ts_template', '{tmplname, tmplnamespace, tmplinit, tmpllexize}'),
  ('pg_type', '{typname, typnamespace, typowner, typlen, typbyval, typtype, typcategory, typispreferred,
    typisdefined, typdelim, typrelid, typsubscript, typelem, typarray, typinput, typoutput, typreceive,
    typsend, typmodin, typmodout, typanalyze, typalign, typstorage, typnotnull, typbasetype, typtypmod,
    typndims, typcollation, typacl}'),
  ('pg_user_mapping', '{umuser, umserver, umoptions}')
), reference AS (
  SELECT fktable, fkcols[1] AS attname, pktable, is_array FROM pg_get_catalog_foreign_keys()
  WHERE cardinality(fkcols) = 1 AND pkcols = '{oid}'
), special(relname, extra, condition) AS (VALUES
  ('pg_attrdef', 'pg_get_expr(adbin, adrelid)', NULL),
  ('pg_attribute', NULL, 'pg_bft.is_own(c.xmin) AND attnum > 0 AND NOT pg_bft.is_toast(attrelid)'),
  -- TRUNCATE, REINDEX and ANALYZE update pg_class and change no definition.
  ('pg_class', 'pg_get_expr(relpartbound, c.oid)', $$relnamespace <> 'pg_toast'::regnamespace AND (
    ($1 OR relkind = 'S') AND pg_bft.is_own(c.xmin) OR c.oid IN (SELECT pg_bft.flagged()))$$),
  ('pg_constraint', 'pg_get_constraintdef(c.oid)', NULL),
  ('pg_depend', 'pg_bft.object_name(classid, objid), pg_bft.object_name(refclassid, refobjid)',
    $$pg_bft.is_own(c.xmin) AND (deptype IN ('e', 'x')
      OR deptype = 'a' AND classid = 'pg_class'::regclass AND NOT pg_bft.is_toast(objid))$$),
  ('pg_description', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_index', 'pg_get_indexdef(indexrelid)',
    '($1 OR indisclustered) AND pg_bft.is_own(c.xmin) AND NOT pg_bft.is_toast(indrelid)'),
  ('pg_init_privs', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_namespace', NULL, $$pg_bft.is_own(c.xmin) AND nspname !~ '^pg_(toast_)?temp_'$$),
  ('pg_partitioned_table', 'pg_get_partkeydef(partrelid)', NULL),
  ('pg_policy', 'pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)', NULL),
  ('pg_proc', 'pg_get_function_arguments(c.oid), pg_get_function_sqlbody(c.oid)',
    $$pg_bft.is_own(c.xmin) AND pronamespace <> 'pg_bft'::regnamespace$$),
  ('pg_publication_rel', 'pg_get_expr(prqual, prrelid)', NULL),
  ('pg_rewrite', 'pg_get_ruledef(c.oid)', NULL),
  ('pg_seclabel', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_shdescription', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_shseclabel', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_statistic_ext', 'pg_get_statisticsobjdef(c.oid)', NULL),
  ('pg_trigger', 'pg_get_triggerdef(c.oid)', 'pg_bft.is_own(c.xmin) AND NOT tgisinternal'),
  -- typdefault is the default as printed under the client's settings.
  ('pg_type', 'pg_get_expr(typdefaultbin, 0)', NULL)
)
SELECT c.oid,
  coalesce(CASE c.relname WHEN 'pg_class' THEN 'c.oid' WHEN 'pg_index' THEN 'indrelid' END,
    (array_agg(a.attname::text ORDER BY attnum) FILTER (
      WHERE pktable = 'pg_class'::regclass AND a.attname ~ 'relid$|^ev_class$'))[1], '0::oid'),
  concat_ws(', ', string_agg(CASE
    WHEN is_array THEN format('pg_bft.object_names(%L, c.%I::oid[])', pktable, a.attname)
    WHEN pktable IS NOT NULL THEN format('pg_bft.object_name(%L, c.%I)', pktable, a.attname)
    ELSE format('c.%I', a.attname)
  END, ', ' ORDER BY attnum), s.extra),
  coalesce(s.condition, 'pg_bft.is_own(c.xmin)')
FROM counted
  JOIN pg_class c ON c.relname = counted.relname AND c.relnamespace = 'pg_catalog'::regnamespace
  JOIN pg_attribute a ON attrelid = c.oid AND a.attname = ANY (attnames::name[])
  LEFT JOIN reference r ON fktable = c.oid AND r.attname = a.attname
  LEFT JOIN special s ON s.relname = c.relname
GROUP BY c.oid, c.relname, s.extra, s.condition;

-- The column that names the object that a catalog's row is, or is a part of.
CREATE OR REPLACE FUNCTION pg_bft.object_column(catalog regclass) RETURNS name LANGUAGE sql STABLE
RETURN (SELECT attname FROM pg_attribute WHERE attrelid = catalog
  AND attnum = CASE WHEN catalog = ANY ('{pg_depend,pg_enum}'::regclass[]) THEN 2 ELSE 1 END);

-- The storage parameters that users can set, or all if the method is an extension's. PostgreSQL 15.20
-- keeps a position of its own log among those of a column.
CREATE OR REPLACE FUNCTION pg_bft.users_options(options text[], of_extension bool) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN (SELECT array_agg(option ORDER BY place) FROM unnest(options) WITH ORDINALITY given(option, place)
  WHERE of_extension OR split_part(option, '=', 1) = ANY ('{
    autovacuum_analyze_scale_factor, autovacuum_analyze_threshold, autovacuum_enabled,
    autovacuum_freeze_max_age, autovacuum_freeze_min_age, autovacuum_freeze_table_age,
    autovacuum_multixact_freeze_max_age, autovacuum_multixact_freeze_min_age,
    autovacuum_multixact_freeze_table_age, autovacuum_vacuum_cost_delay, autovacuum_vacuum_cost_limit,
    autovacuum_vacuum_insert_scale_factor, autovacuum_vacuum_insert_threshold,
    autovacuum_vacuum_max_threshold, autovacuum_vacuum_scale_factor, autovacuum_vacuum_threshold,
    fillfactor, log_autovacuum_min_duration, parallel_workers, toast_tuple_target, user_catalog_table,
    vacuum_index_cleanup, vacuum_max_eager_freeze_failure_rate, vacuum_truncate,
    check_option, security_barrier, security_invoker,
    autosummarize, buffering, deduplicate_items, fastupdate, gin_pending_list_limit, pages_per_range,
    vacuum_cleanup_index_scale_factor,
    n_distinct, n_distinct_inherited, false_positive_rate, n_distinct_per_range, siglen,
    values_per_range}'));

CREATE OR REPLACE FUNCTION pg_bft.has_users_opclass(index oid, place int2) RETURNS bool
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_index WHERE indexrelid = index AND indclass[place - 1] >= 16384);

-- PostgreSQL orders the privileges that an object gets by default by their roles' OIDs.
CREATE OR REPLACE FUNCTION pg_bft.sorted_privileges(acl aclitem[]) RETURNS aclitem[]
LANGUAGE sql STABLE STRICT
RETURN ARRAY(SELECT item FROM unnest(acl) item ORDER BY item::text COLLATE "C");

CREATE OR REPLACE FUNCTION pg_bft.sorted_roles(roles oid[]) RETURNS oid[] LANGUAGE sql STABLE STRICT
RETURN ARRAY(SELECT role FROM unnest(roles) role ORDER BY role::regrole::text COLLATE "C");

-- inhseqno, without the gaps that former parents left and a restore closes.
CREATE OR REPLACE FUNCTION pg_bft.parents_place(child oid, number int4) RETURNS int8 LANGUAGE sql STABLE
RETURN (SELECT count(*) FROM pg_inherits WHERE inhrelid = child AND inhseqno <= number);

-- ADD COLUMN stores the value of the rows that are there already, and VACUUM FULL or a repair later
-- writes it into them, on one server. So it counts only in the transaction that stores it. This runs
-- before each command that can; the memo's key `missing` holds the columns that had such a value.
CREATE OR REPLACE FUNCTION pg_bft.note_missing_values() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
  PERFORM pg_bft.remember(jsonb_build_object('missing',
    coalesce(pg_bft.memo() -> 'missing', '{}') || coalesce(jsonb_object_agg(attrelid || '.' || attnum, 1), '{}')))
  FROM pg_attribute WHERE atthasmissing AND NOT pg_bft.is_own(xmin);
END $$;

CREATE OR REPLACE FUNCTION pg_bft.is_new_value(relation oid, place int2, writer xid) RETURNS bool
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN pg_bft.is_own(writer) AND (pg_bft.memo() -> 'missing' ? (relation || '.' || place)) IS FALSE;
END $$;

-- `columns` of pg_bft.catalogs, with the part that counts in place of each column that also shows
-- something of one server's history. `format` is that of the layer whose digests are wanted.
CREATE OR REPLACE FUNCTION pg_bft.as_counted(columns text, format int4) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  pattern text;
  part text;
BEGIN
  FOR pattern, part IN SELECT p.pattern, p.part FROM (VALUES
    (6, 'reloptions', 'pg_bft.users_options(\&, c.relam >= 16384)'),
    (6, 'attoptions', 'pg_bft.users_options(\&, pg_bft.has_users_opclass(c.attrelid, c.attnum))'),
    (7, '\w+acl|initprivs', 'pg_bft.sorted_privileges(\&)'),
    (7, 'polroles', 'pg_bft.sorted_roles(\&)'),
    (7, 'inhseqno', 'pg_bft.parents_place(c.inhrelid, \&)'),
    (7, 'atthasmissing', '(\& AND pg_bft.is_new_value(c.attrelid, c.attnum, c.xmin))'),
    (7, 'attmissingval',
      'CASE WHEN \& IS NOT NULL AND pg_bft.is_new_value(c.attrelid, c.attnum, c.xmin) THEN \&::text END'),
    -- The rest depend on the command that made the object, which is another one in a restore.
    (7, 'connoinherit', $p$(\& OR c.contype IN ('p', 'u', 'x', 'f'))$p$),
    (7, 'collencoding', '-1')
  ) p(since, pattern, part) WHERE since <= format
  LOOP
    columns := regexp_replace(columns, '\mc[.](?:' || pattern || ')\M', part, 'g');
  END LOOP;
  RETURN columns;
END $$;
