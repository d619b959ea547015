-- Names, settings and text that a careless restore would mangle.
CREATE ROLE "o'Neil ""x"" /=é" LOGIN PASSWORD 'pass/word' CONNECTION LIMIT 7;
CREATE ROLE keeper;
CREATE ROLE visitor;
GRANT keeper TO "o'Neil ""x"" /=é";
ALTER ROLE keeper SET search_path = library, "A b";
COMMENT ON ROLE visitor IS E'a;\nb';
ALTER ROLE postgres PASSWORD 'se/cret';

CREATE DATABASE library;
CREATE DATABASE "host=a/b 'c' ""d"" é" OWNER "o'Neil ""x"" /=é" TEMPLATE template0 LOCALE 'C';
ALTER DATABASE "host=a/b 'c' ""d"" é" SET DateStyle = 'SQL, DMY';
ALTER ROLE visitor IN DATABASE library SET work_mem = '5MB';
COMMENT ON DATABASE library IS 'Books';
GRANT CREATE ON DATABASE library TO keeper WITH GRANT OPTION;
SET ROLE keeper;
GRANT CREATE ON DATABASE library TO visitor;
RESET ROLE;

CREATE TABLE "t ""1"";
/=é" ("a, b" text, day date DEFAULT '2024-02-01');
INSERT INTO "t ""1"";
/=é" VALUES ('\.'), (''), (NULL), (E'a\r\nb;\n');
CREATE TABLE no_columns ();
INSERT INTO no_columns DEFAULT VALUES;
CREATE FUNCTION looks_like_rows() RETURNS text LANGUAGE sql AS $$ SELECT ';
COPY no_columns FROM stdin;
\.
\connect other
' $$;

-- 9 MB without a key, so that a row that is loaded twice stays. Its load can be made to fail.
CREATE TABLE wide (
    id int CHECK (id <> 800 OR current_setting('test.stop', true) IS DISTINCT FROM 'yes'),
    filler text
);
INSERT INTO wide SELECT n, repeat(md5(n::text), 320) FROM generate_series(1, 900) n;

-- Each transaction of the writer adds one row to both.
CREATE TABLE a_debits (id serial PRIMARY KEY);
CREATE TABLE z_credits (id int REFERENCES a_debits);
