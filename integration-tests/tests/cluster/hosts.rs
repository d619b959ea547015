//! `pgbft init`, `agent`, `proxy` and `cluster`, as operators of separate hosts use them.

mod changes;
mod damage;
mod mistakes;
mod revisions;
