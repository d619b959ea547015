//! The ways in which pgbft reaches a host: an image, an archive and a Debian package.

mod compose;
mod packages;
