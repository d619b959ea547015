-- The tables of TPC-C, and their first rows for :warehouses warehouses. Values come from a hash of
-- each row's key, so every server gets the same ones.

CREATE FUNCTION pick(low int, high int, key bigint) RETURNS int LANGUAGE sql IMMUTABLE
RETURN low + (hashint8(key) & 2147483647) % (high - low + 1);

CREATE FUNCTION filler(length int, key bigint) RETURNS text LANGUAGE sql IMMUTABLE
RETURN left(repeat(md5(key::text), length / 32 + 1), length);

CREATE FUNCTION last_name(n int) RETURNS text LANGUAGE sql IMMUTABLE
RETURN (SELECT s[n / 100 + 1] || s[n / 10 % 10 + 1] || s[n % 10 + 1]
  FROM (VALUES ('{BAR,OUGHT,ABLE,PRI,PRES,ESE,ANTI,CALLY,ATION,EING}'::text[])) syllables(s));

CREATE TABLE warehouse AS
SELECT w AS w_id, filler(8, w) AS w_name, filler(60, w) AS w_address,
  (pick(0, 2000, w) / 1e4)::numeric(4, 4) AS w_tax, 300000::numeric(12, 2) AS w_ytd
FROM generate_series(1, :warehouses) w;

CREATE TABLE district AS
SELECT w_id AS d_w_id, d AS d_id, filler(8, d) AS d_name, filler(60, d) AS d_address,
  (pick(0, 2000, w_id * 10 + d) / 1e4)::numeric(4, 4) AS d_tax, 30000::numeric(12, 2) AS d_ytd,
  3001 AS d_next_o_id
FROM warehouse, generate_series(1, 10) d;

CREATE TABLE customer AS
SELECT d_w_id AS c_w_id, d_id AS c_d_id, c AS c_id, filler(12, k) AS c_first,
  last_name(CASE WHEN c <= 1000 THEN c - 1 ELSE (pick(0, 255, k) | pick(0, 999, -k)) % 1000 END)
    AS c_last,
  filler(80, k) AS c_address, timestamp '2000-01-01' AS c_since,
  CASE pick(1, 10, k) WHEN 1 THEN 'BC' ELSE 'GC' END AS c_credit,
  50000::numeric(12, 2) AS c_credit_lim, (pick(0, 5000, k) / 1e4)::numeric(4, 4) AS c_discount,
  (-10)::numeric(12, 2) AS c_balance, 10::numeric(12, 2) AS c_ytd_payment, 1 AS c_payment_cnt,
  0 AS c_delivery_cnt, filler(pick(300, 500, k), k) AS c_data
FROM district, generate_series(1, 3000) c, LATERAL (SELECT (d_w_id * 10 + d_id) * 3000 + c) key(k);

CREATE TABLE history AS
SELECT c_id AS h_c_id, c_d_id AS h_c_d_id, c_w_id AS h_c_w_id, c_d_id AS h_d_id, c_w_id AS h_w_id,
  c_since AS h_date, 10::numeric(6, 2) AS h_amount, filler(18, c_id) AS h_data
FROM customer;

CREATE TABLE orders AS
SELECT d_w_id AS o_w_id, d_id AS o_d_id, o AS o_id, o * 1009 % 3000 + 1 AS o_c_id,
  timestamp '2000-01-01' AS o_entry_d, CASE WHEN o <= 2100 THEN pick(1, 10, o) END AS o_carrier_id,
  pick(5, 15, (d_w_id * 10 + d_id) * 3000 + o) AS o_ol_cnt, 1 AS o_all_local
FROM district, generate_series(1, 3000) o;

CREATE TABLE new_order AS
SELECT o_w_id AS no_w_id, o_d_id AS no_d_id, o_id AS no_o_id FROM orders WHERE o_id > 2100;

CREATE TABLE order_line AS
SELECT o_w_id AS ol_w_id, o_d_id AS ol_d_id, o_id AS ol_o_id, n AS ol_number,
  pick(1, 100000, k) AS ol_i_id, o_w_id AS ol_supply_w_id,
  CASE WHEN o_id <= 2100 THEN o_entry_d END AS ol_delivery_d, 5 AS ol_quantity,
  (CASE WHEN o_id <= 2100 THEN 0 ELSE pick(1, 999999, k) END / 1e2)::numeric(6, 2) AS ol_amount,
  filler(24, k) AS ol_dist_info
FROM orders, generate_series(1, o_ol_cnt) n,
  LATERAL (SELECT ((o_w_id * 10 + o_d_id) * 3000::bigint + o_id) * 15 + n) key(k);

CREATE TABLE item AS
SELECT i AS i_id, pick(1, 10000, i) AS i_im_id, filler(20, i) AS i_name,
  (pick(100, 10000, i) / 1e2)::numeric(5, 2) AS i_price, filler(pick(26, 50, i), i) AS i_data
FROM generate_series(1, 100000) i;

-- s_dist is the ten districts' texts, of 24 characters each.
CREATE TABLE stock AS
SELECT w_id AS s_w_id, i AS s_i_id, pick(10, 100, w_id * 100000 + i) AS s_quantity,
  filler(240, i) AS s_dist, 0 AS s_ytd, 0 AS s_order_cnt, 0 AS s_remote_cnt,
  filler(pick(26, 50, i), -i) AS s_data
FROM warehouse, generate_series(1, 100000) i;

ALTER TABLE warehouse ADD PRIMARY KEY (w_id);
ALTER TABLE district ADD PRIMARY KEY (d_w_id, d_id);
ALTER TABLE customer ADD PRIMARY KEY (c_w_id, c_d_id, c_id);
CREATE INDEX ON customer (c_w_id, c_d_id, c_last, c_first);
ALTER TABLE orders ADD PRIMARY KEY (o_w_id, o_d_id, o_id);
CREATE INDEX ON orders (o_w_id, o_d_id, o_c_id, o_id);
ALTER TABLE new_order ADD PRIMARY KEY (no_w_id, no_d_id, no_o_id);
ALTER TABLE order_line ADD PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number);
ALTER TABLE item ADD PRIMARY KEY (i_id);
ALTER TABLE stock ADD PRIMARY KEY (s_w_id, s_i_id);
VACUUM ANALYZE warehouse, district, customer, history, orders, new_order, order_line, item, stock;
