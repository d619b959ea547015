/// The limits on what a peer's message may decode to rest on this.
#[global_allocator]
static ALLOCATOR: pgbft::Meter = pgbft::Meter;

pub fn main() -> std::process::ExitCode {
    pgbft::main()
}
