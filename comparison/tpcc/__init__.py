"""The five transactions of TPC-C, as pgbench scripts that send one statement at a time.

There are no terminals and no pauses, so its figures are no TPC-C results.
"""

from pathlib import Path

SCHEMA = Path(__file__).with_name("schema.sql")
CHECK = Path(__file__).with_name("check.sql")

PLACE = r"""
\set w random(1, :warehouses)
\set d random(1, 10)
\set other 1 + (:w + random(0, greatest(0, :warehouses - 2))) % :warehouses
\set c ((random(0, 1023) | random(1, 3000)) + 259) % 3000 + 1
"""

# Sets :c to the middle one of those with some last name, six times in ten.
BY_NAME = r"""
\if random(1, 100) <= 60
\set name ((random(0, 255) | random(0, 999)) + 100) % 1000
SELECT (array_agg(c_id ORDER BY c_first, c_id))[(count(*) + 1) / 2] AS c FROM customer
  WHERE c_w_id = :cw AND c_d_id = :cd AND c_last = last_name(:name) \gset
\endif
"""

ORDER_LINE = r"""
\if :lines >= {number}
\set i ((random(0, 8191) | random(1, 100000)) + 7911) % 100000 + 1
\set supplier case when :remote = {number} then :other else :w end
\set quantity random(1, 10)
SELECT i_price, i_name, i_data FROM item WHERE i_id = :i \gset
UPDATE stock SET s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1,
  s_remote_cnt = s_remote_cnt + (s_w_id <> :w)::int,
  s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity < 10 THEN 91 ELSE 0 END
  WHERE s_w_id = :supplier AND s_i_id = :i
  RETURNING s_quantity, s_data, substr(s_dist, :d * 24 - 23, 24) AS info \gset
INSERT INTO order_line VALUES
  (:w, :d, :o, {number}, :i, :supplier, NULL, :quantity, :quantity * (:i_price)::numeric, :info);
\endif
"""

NEW_ORDER = rf"""{PLACE}
\set lines random(5, 15)
\set remote random(1, 100)
\set all_local case when :remote > :lines then 1 else 0 end
BEGIN;
SELECT c_discount, c_last, c_credit, w_tax FROM customer, warehouse
  WHERE w_id = :w AND c_w_id = w_id AND c_d_id = :d AND c_id = :c;
UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = :w AND d_id = :d
  RETURNING d_next_o_id - 1 AS o, d_tax \gset
INSERT INTO orders VALUES (:w, :d, :o, :c, now(), NULL, :lines, :all_local);
INSERT INTO new_order VALUES (:w, :d, :o);
{"".join(ORDER_LINE.format(number=number) for number in range(1, 16))}
\if random(1, 100) = 1
ROLLBACK;
\else
COMMIT;
\endif
"""

PAYMENT = rf"""{PLACE}
\set away random(1, 100) > 85
\set cw case when :away then :other else :w end
\set cd case when :away then random(1, 10) else :d end
\set cents random(100, 500000)
BEGIN;
{BY_NAME}
UPDATE customer SET c_balance = c_balance - :cents / 1e2, c_payment_cnt = c_payment_cnt + 1,
  c_ytd_payment = c_ytd_payment + :cents / 1e2,
  c_data = CASE c_credit WHEN 'BC'
    THEN left(c_id || ' ' || c_d_id || ' ' || c_w_id || ' ' || :cents || ' ' || c_data, 500)
    ELSE c_data END
  WHERE c_w_id = :cw AND c_d_id = :cd AND c_id = :c
  RETURNING c_first, c_last, c_address, c_since, c_credit, c_credit_lim, c_discount, c_balance;
UPDATE district SET d_ytd = d_ytd + :cents / 1e2 WHERE d_w_id = :w AND d_id = :d
  RETURNING d_name, d_address \gset
UPDATE warehouse SET w_ytd = w_ytd + :cents / 1e2 WHERE w_id = :w RETURNING w_name, w_address \gset
INSERT INTO history VALUES
  (:c, :cd, :cw, :d, :w, now(), :cents / 1e2, :w_name || '    ' || :d_name);
COMMIT;
"""

ORDER_STATUS = rf"""{PLACE}
\set cw :w
\set cd :d
BEGIN;
{BY_NAME}
SELECT c_balance, c_first, c_last FROM customer WHERE c_w_id = :w AND c_d_id = :d AND c_id = :c;
SELECT o_id AS o, o_entry_d, o_carrier_id FROM orders
  WHERE o_w_id = :w AND o_d_id = :d AND o_c_id = :c ORDER BY o_id DESC LIMIT 1 \gset
SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
  WHERE ol_w_id = :w AND ol_d_id = :d AND ol_o_id = :o;
COMMIT;
"""

DELIVER = r"""
\set o 0
SELECT no_o_id AS o FROM new_order WHERE no_w_id = :w AND no_d_id = {district}
  ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o > 0
DELETE FROM new_order WHERE no_w_id = :w AND no_d_id = {district} AND no_o_id = :o;
UPDATE orders SET o_carrier_id = :carrier WHERE o_w_id = :w AND o_d_id = {district} AND o_id = :o
  RETURNING o_c_id AS c \gset
UPDATE order_line SET ol_delivery_d = now()
  WHERE ol_w_id = :w AND ol_d_id = {district} AND ol_o_id = :o;
SELECT sum(ol_amount) AS amount FROM order_line
  WHERE ol_w_id = :w AND ol_d_id = {district} AND ol_o_id = :o \gset
UPDATE customer SET c_balance = c_balance + :amount, c_delivery_cnt = c_delivery_cnt + 1
  WHERE c_w_id = :w AND c_d_id = {district} AND c_id = :c;
\endif
"""

DELIVERY = rf"""{PLACE}
\set carrier random(1, 10)
BEGIN;
{"".join(DELIVER.format(district=district) for district in range(1, 11))}
COMMIT;
"""

STOCK_LEVEL = rf"""{PLACE}
\set threshold random(10, 20)
BEGIN;
SELECT d_next_o_id AS o FROM district WHERE d_w_id = :w AND d_id = :d \gset
SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_w_id = ol_w_id AND s_i_id = ol_i_id
  WHERE ol_w_id = :w AND ol_d_id = :d AND ol_o_id >= :o - 20 AND ol_o_id < :o
    AND s_quantity < :threshold;
COMMIT;
"""

# Each script, and its share in a hundred.
MIX = [(NEW_ORDER, 45), (PAYMENT, 43), (ORDER_STATUS, 4), (DELIVERY, 4), (STOCK_LEVEL, 4)]
