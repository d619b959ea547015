//! Real clients against real clusters. One binary, so that it is linked once and all tests share
//! the limit on running clusters.
#![cfg(test)]

mod adversaries;
mod clients;
mod crashes;
mod determinism;
mod dev;
mod endurance;
mod harm;
mod healing;
mod history;
mod hostile_proxy;
mod hosts;
mod isolation;
mod large;
mod ledger;
mod levels;
mod limits;
mod lint;
mod login;
mod operations;
mod pgbench;
mod profiles;
mod proofs;
mod protocol;
mod readme;
mod sessions;
mod shipping;
mod tamper;
mod transfer;
mod versions;
