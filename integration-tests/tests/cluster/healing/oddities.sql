-- What a plain dump does not bring back exactly.
RESET search_path;
CREATE TYPE mood AS ENUM ('glad', 'sad');
ALTER TYPE mood ADD VALUE 'calm' BEFORE 'sad';
CREATE TABLE odd (
    gone int,
    id int PRIMARY KEY CHECK (id BETWEEN 1 AND 9 AND id <> 5),
    state varchar(9) CHECK (state IN ('open', 'shut')),
    grid int[][],
    old_name mood UNIQUE
);
INSERT INTO odd VALUES (0, 1, 'open', '{{1}}', 'calm');
ALTER TABLE odd DROP gone, ADD added int DEFAULT 7;
ALTER TABLE odd RENAME old_name TO mood;
GRANT SELECT ON odd TO visitor;
REVOKE SELECT ON odd FROM visitor;
CREATE POLICY both_roles ON odd TO visitor, keeper USING (true);
CREATE VIEW renamed AS SELECT 'a' AS letter UNION SELECT 'b';
CREATE MATERIALIZED VIEW grouped AS SELECT id, state FROM odd GROUP BY id;

CREATE TABLE whole (n int) PARTITION BY LIST (n);
CREATE TABLE detached PARTITION OF whole DEFAULT;
ALTER TABLE whole DETACH PARTITION detached;

CREATE TABLE ancestor (first int);
CREATE TABLE heir (own text) INHERITS (ancestor);
ALTER TABLE ancestor ADD last int;
INSERT INTO heir VALUES (1, 'own', 2);

-- Neither may run as a superuser, and the second needs the search path.
CREATE FUNCTION modest(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    ASSERT current_setting('application_name') <> 'pgbft agent' OR current_user <> 'postgres';
    RETURN $1;
END $$;
CREATE FUNCTION relying(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN modest($1); END';
CREATE TABLE "it's
a ""table""" (n int, g int GENERATED ALWAYS AS (n + modest(1)) STORED);
CREATE INDEX ON "it's
a ""table""" (relying(n));
INSERT INTO "it's
a ""table""" VALUES (1), (1);
ALTER FUNCTION modest OWNER TO keeper;
ALTER TABLE "it's
a ""table""" OWNER TO keeper;

-- The planner runs these, and so does the parser. No audit may, and no repair as a superuser.
CREATE FUNCTION picky(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    ASSERT current_setting('transaction_isolation') <> 'repeatable read';
    RETURN public.modest($1);
END $$;
ALTER FUNCTION picky OWNER TO keeper;
CREATE DOMAIN humble AS int CHECK (current_setting('application_name') <> 'pgbft agent');
CREATE TABLE folded (n int REFERENCES odd, list humble[] DEFAULT '{1}', source regclass);
CREATE INDEX ON folded ((n + picky(1)));
ALTER TABLE folded OWNER TO keeper;
CREATE TABLE fleeting ();
INSERT INTO folded VALUES (1, NULL, 'fleeting'), (1, NULL, 'odd');
CREATE TYPE link AS (n int, source regclass);
CREATE TABLE nested (link link, sources regclass[] DEFAULT '{fleeting}', "it's" text[] DEFAULT '{1,''}');
INSERT INTO nested VALUES ((1, 'fleeting'));
DROP TABLE fleeting;

GRANT CREATE ON DATABASE postgres TO keeper;
GRANT CREATE ON SCHEMA public TO keeper;
SET ROLE keeper;
CREATE EXTENSION ltree;
RESET ROLE;

ALTER ROLE postgres PASSWORD 'the repair runs as this role';
CREATE ROLE "Mixed Case" LOGIN PASSWORD 'secret' VALID UNTIL '2100-01-01' IN ROLE keeper;
COMMENT ON ROLE keeper IS E'line\nand\ttab';
ALTER ROLE keeper SET work_mem = '5MB';
GRANT SET ON PARAMETER log_min_messages TO keeper;
CREATE DATABASE "host=elsewhere" OWNER keeper;
REVOKE CONNECT ON DATABASE "host=elsewhere" FROM PUBLIC;
ALTER DATABASE "host=elsewhere" SET DateStyle = 'German';
ALTER DATABASE "host=elsewhere" SET default_transaction_read_only = on;
