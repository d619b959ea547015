//! Long runs, outside CI: `scripts/soak` and `scripts/bench-faults`.

mod benchmark;
mod soak;

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn megabytes(bytes: u64) -> u64 {
    bytes / 1_000_000
}
