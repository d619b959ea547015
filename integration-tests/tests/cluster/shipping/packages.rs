use std::{path::Path, process::Command};

use pgbft_integration_tests::{pgbft, run};

#[tokio::test]
async fn the_archive_and_the_package_hold_a_pgbft_that_runs() {
    let directory = tempfile::tempdir().unwrap();
    let mut package =
        Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/package"));
    package.arg(directory.path()).arg(pgbft().get_program());
    let made = run(package, b"").await.success();
    assert!(made.contains(".tar.gz\n"), "{made}");

    for file in made.lines() {
        let root = tempfile::tempdir().unwrap();
        let (mut unpack, prefix) = match file.ends_with(".deb") {
            true => (Command::new("dpkg-deb"), root.path().join("usr")),
            false => (Command::new("tar"), root.path().to_owned()),
        };
        match file.ends_with(".deb") {
            true => unpack.args(["--extract", file]),
            false => unpack.args(["-xf", file, "--strip-components=1", "-C"]),
        };
        unpack.arg(root.path());
        run(unpack, b"").await.success();
        let mut version = Command::new(prefix.join("bin/pgbft"));
        version.arg("--version");
        let expected = format!("pgbft {}\n", env!("CARGO_PKG_VERSION"));
        assert_eq!(run(version, b"").await.success(), expected);
        for part in [
            "lib/systemd/system/pgbft-agent.service",
            "share/bash-completion/completions/pgbft",
            "share/doc/pgbft/docs/runbook.md",
        ] {
            assert!(prefix.join(part).metadata().unwrap().len() > 0, "{part} in {file}");
        }
    }
}
