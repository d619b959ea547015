-- Whether a statement's text can reach a user's view, or a user's function that no counter sees:
-- one that the planner inlines or folds into a cached plan, or a part of an aggregate. Every doubt
-- is settled as "it can".

-- A name has `word` set. Otherwise `symbol` is the token, with ' for any string or parameter.
CALL pg_bft.once($$CREATE TYPE pg_bft.token AS (
  word name, symbol text, qualifier name, previous text, following text)$$);

CREATE OR REPLACE FUNCTION pg_bft.tokens(statement text) RETURNS pg_bft.token[]
LANGUAGE plpgsql AS $$
DECLARE
  escaped CONSTANT text := $re$'(?:[^'\\]|\\.|'(?:\s*[\n\r]\s*)?')*'$re$;
  pattern CONSTANT text := concat_ws('|', '[eE]' || escaped,
    CASE WHEN current_setting('standard_conforming_strings')::bool
      THEN $re$'(?:[^']|'')*'$re$ ELSE escaped END,
    $re$\$[$](?:[^$]|\$[^$])*\$[$]|\$[0-9]+|(?:[uU]&)?"(?:[^"]|"")*"$re$,
    $re$--[^\n\r]*|/\*(?:[^*]|\*+[^*/])*\*+/$re$,
    $re$[A-Za-z_\u0080-\U0010FFFF][A-Za-z0-9_$\u0080-\U0010FFFF]*|\S$re$);
BEGIN
  RETURN ARRAY(
    SELECT (word, symbol, CASE WHEN lag(symbol) OVER w = '.' THEN lag(word, 2) OVER w END,
      lag(coalesce(word, symbol), 1, '') OVER w, lead(coalesce(word, symbol), 1, '') OVER w
    )::pg_bft.token
    FROM regexp_matches(statement COLLATE "C", pattern, 'g') WITH ORDINALITY matches(match, place),
      LATERAL (SELECT match[1]) raw(raw),
      LATERAL (SELECT CASE
        -- Nested comments, escaped names, tagged dollar quotes and open quotes are not read.
        WHEN raw ~ $re$^(/\*.*/\*|[uU]&"|['"$]$)$re$ THEN 'unreadable'
        WHEN raw ~ $re$^([eE]?'|\$)$re$ THEN ''''
        WHEN raw !~ $re$^["A-Za-z_\u0080-\U0010FFFF]$re$ THEN raw END) symbol(symbol),
      LATERAL (SELECT CASE
        WHEN symbol IS NOT NULL THEN NULL
        WHEN raw ^@ '"' THEN replace(substr(raw, 2, length(raw) - 2), '""', '"')
        ELSE lower(raw) END::name) word(word)
    WHERE symbol IS NULL OR symbol !~ '^(--|/[*])'
    WINDOW w AS (ORDER BY place) ORDER BY place);
END $$;

-- The symbols alone, with a space for each name, and with the operators that keywords stand for.
-- OPERATOR(pg_catalog.…) is left out, and any other OPERATOR leaves an o.
CREATE OR REPLACE FUNCTION pg_bft.symbols(tokens pg_bft.token[]) RETURNS text LANGUAGE sql
RETURN (
  SELECT regexp_replace(replace(string_agg(CASE
    WHEN word = 'null' THEN $$'$$
    WHEN word = 'operator' THEN 'o'
    WHEN word = 'pg_catalog' THEN 'c'
    WHEN word IN ('in', 'case', 'nullif', 'distinct', 'using', 'natural') THEN $$ '=' '<>' $$
    WHEN word = 'between' THEN $$ '<' '>' '<=' '>=' $$
    WHEN word IN ('like', 'similar') THEN $$ '~~' '!~~' '~' '!~' $$
    WHEN word = 'ilike' THEN $$ '~~*' '!~~*' $$
    ELSE coalesce(symbol, ' ') END, ''), '!=', '<>'), 'o[(]c[.][^)]+[)]', ' ', 'g')
  FROM unnest(tokens));

-- A type that no value of a built-in type turns into unasked.
CREATE OR REPLACE FUNCTION pg_bft.is_distinct_type(type oid) RETURNS bool LANGUAGE sql STABLE
RETURN type >= 16384
  AND NOT EXISTS (SELECT FROM pg_type t JOIN pg_type e ON e.oid IN (t.oid, t.typelem)
    WHERE t.oid = type AND (e.typtype = 'd' OR EXISTS (
      SELECT FROM pg_cast WHERE casttarget = e.oid AND castcontext = 'i' AND castsource < 16384)));

-- The signature that PostgreSQL prefers to this one for untyped strings. NULL if it is the same.
CREATE OR REPLACE FUNCTION pg_bft.text_twin(types oid[]) RETURNS oid[] LANGUAGE sql STABLE
RETURN (
  SELECT array_agg(CASE WHEN pg_bft.is_distinct_type(type) THEN 'text'::regtype::oid ELSE type END)
  FROM unnest(types) type HAVING bool_or(pg_bft.is_distinct_type(type)));

-- Functions in C belong to extensions, and are counted when they are called. This is no view,
-- because pg_dump turns on restrict_nonsystem_relation_kind.
DROP VIEW IF EXISTS pg_bft.user_functions;
CREATE OR REPLACE FUNCTION pg_bft.user_functions() RETURNS TABLE (oid oid, proname name,
  pronargs int2, pronargdefaults int2, proargtypes oidvector, lanname name)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT p.oid, p.proname, p.pronargs, p.pronargdefaults, p.proargtypes, l.lanname
  FROM pg_proc p JOIN pg_language l ON l.oid = prolang
  WHERE p.oid >= 16384 AND l.lanname <> 'c'
    AND pronamespace NOT IN ('pg_bft'::regnamespace, 'pg_catalog'::regnamespace);
END;

-- Callers pin search_path.
CREATE OR REPLACE FUNCTION pg_bft.mentions_user_code(statement text) RETURNS bool
LANGUAGE plpgsql AS $$
DECLARE
  tokens pg_bft.token[] := pg_bft.tokens(statement);
  symbols text := pg_bft.symbols(tokens);
  names_type bool;
BEGIN
  -- These run a query that the text does not show.
  IF EXISTS (SELECT FROM unnest(tokens) WHERE symbol = 'unreadable' OR word = 'execute'
    OR word IN ('fetch', 'do') AND previous = ''
    OR word ~ '^(query|cursor|table|schema|database)_to_xml|^ts_(stat|rewrite)$')
  THEN
    RETURN true;
  END IF;

  -- A view that the statement has read is locked by now.
  IF EXISTS (
    SELECT FROM unnest(tokens) JOIN pg_class c ON relname = word
      JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind = 'v' AND c.oid >= 16384 AND nspname <> 'pg_bft'
      AND (qualifier = nspname
        OR previous IN ('from', 'join', ',', '(', 'only', 'table', 'using', 'update', 'into'))
      AND c.oid IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid()))
  THEN
    RETURN true;
  END IF;

  names_type := EXISTS (
    SELECT FROM unnest(tokens) JOIN pg_type t ON typname = word
      JOIN pg_namespace n ON n.oid = typnamespace
    WHERE t.oid >= 16384 AND nspname <> 'pg_bft' AND CASE
      WHEN previous = '.' THEN qualifier = nspname
      WHEN following = '.' THEN false
      WHEN previous = ':' OR following IN ('''', '(') THEN true
      -- It may be the type of a parameter.
      WHEN (tokens[1]).word = 'prepare' AND previous IN ('(', ',') THEN true
      WHEN previous = 'as' THEN following IN (')', '[', 'array')
      -- What remains is a column definition, a column, or the alias of a catalog.
      ELSE previous NOT IN ('select', ',', '(', '=', 'where', 'and', 'or', 'on', 'by')
        AND NOT EXISTS (SELECT FROM pg_class WHERE relname = previous::name AND oid < 16384)
        AND (typrelid = 0 OR EXISTS (SELECT FROM pg_class WHERE oid = typrelid AND relkind = 'c'))
    END);

  -- Calls, as f(x) or as x.f; then operators; then casts and the checks of domains.
  RETURN EXISTS (
    SELECT FROM unnest(tokens) JOIN pg_bft.user_functions() f ON proname = word
    WHERE CASE WHEN following = '(' THEN qualifier IS DISTINCT FROM 'pg_catalog'
               ELSE previous = '.' AND pronargs > 0 AND pronargs - pronargdefaults <= 1
                 AND (names_type OR NOT pg_bft.is_distinct_type(proargtypes[0])) END
      AND (names_type OR previous = '.' OR NOT EXISTS (
        SELECT FROM pg_proc b WHERE b.proname = f.proname AND b.oid < 16384
          AND ARRAY(SELECT unnest(b.proargtypes)) = pg_bft.text_twin(f.proargtypes)))
  ) OR EXISTS (
    SELECT FROM pg_operator o JOIN pg_bft.user_functions() f ON f.oid = oprcode,
      pg_bft.text_twin(ARRAY[oprleft, oprright]) twin
    WHERE o.oid >= 16384 AND strpos(symbols, oprname) > 0 AND (names_type OR twin IS NULL
      -- Only an untyped value beside the operator can take the user's type.
      OR lanname <> 'internal' AND strpos(translate(symbols, '()', ''), '''' || oprname)
        + strpos(translate(symbols, '()', ''), oprname || '''')
        + strpos(symbols, 'o(') > 0
      AND NOT EXISTS (SELECT FROM pg_operator b
        WHERE b.oprname = o.oprname AND b.oid < 16384 AND ARRAY[b.oprleft, b.oprright] = twin))
  ) OR EXISTS (
    SELECT FROM pg_cast JOIN pg_bft.user_functions() f ON f.oid = castfunc
    WHERE lanname <> 'internal' AND (names_type
      -- Only a user's function or operator asks for a user's type unnamed, and those are covered.
      OR castsource < 16384 AND casttarget < 16384)
  ) OR names_type AND EXISTS (
    SELECT FROM pg_constraint c WHERE contypid >= 16384
      AND connamespace <> 'pg_bft'::regnamespace AND EXISTS (
        SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid
          AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass)));
END $$;
