//! The rules that decide what commits, tried without any server.
#![cfg(test)]

mod certificates;
mod decoding;
mod evidence;
mod faults;
mod fixture;
mod formats;
mod membership;
mod roster;
