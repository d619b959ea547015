-- Work on a restored database: its sequences, defaults, triggers, views and policies are live.
SET search_path = library, public;
INSERT INTO members (name) VALUES ('New')
RETURNING id, card, key <> old_key, joined = seen, joined = now(), since = CURRENT_DATE, luck < 1;
INSERT INTO books (title) VALUES ('New') RETURNING id, words;
INSERT INTO loans (book, member, day) VALUES (25, 4, '2024-06-01') RETURNING id;
SELECT nextval('countdown'), nextval('never_used');
SELECT count(*) FROM loan_events;
SELECT count(*) FROM late_loans;
SELECT * FROM popularity ORDER BY book;
SET ROLE visitor;
SELECT id, name FROM members;
