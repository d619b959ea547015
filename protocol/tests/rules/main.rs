//! The rules that decide what commits, tried without any server.
#![cfg(test)]

mod certificates;
mod evidence;
mod faults;
mod fixture;
mod formats;
mod membership;
mod roster;
