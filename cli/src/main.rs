fn main() -> std::process::ExitCode {
    pgbft::main()
}
