//! `pgbft`, except that an agent behind a test's relay takes the cluster file beside its key.

#[path = "../../../cli/src/main.rs"]
mod released;

use std::{
    env,
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, ExitCode},
};

fn main() -> ExitCode {
    let mut arguments: Vec<_> = env::args_os().collect();
    let value_of = |flag: &str| arguments.iter().position(|it| it == flag).map(|at| at + 1);
    if let (Some(cluster), Some(key)) = (value_of("--cluster"), value_of("--key")) {
        let relayed = Path::new(&arguments[key]).with_file_name("relayed.toml");
        if relayed.exists() && arguments[cluster] != relayed {
            arguments[cluster] = relayed.into();
            eprintln!("{}", Command::new(&arguments[0]).args(&arguments[1..]).exec());
            return ExitCode::FAILURE;
        }
    }
    released::main()
}
