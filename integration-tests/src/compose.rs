//! The cluster of `docker/compose.yaml`, with the freshly built `pgbft` in its image.

use std::{env, fs, path::Path, process::Command};

use tempfile::TempDir;
use tokio::sync::SemaphorePermit;

use crate::{Output, cluster::TURNS, command::binary, run, wait_until};

/// Dropping it removes its containers, network, volumes and images.
pub struct Compose {
    project: String,
    base_image: String,
    is_plugin: bool,
    context: TempDir,
    _turn: SemaphorePermit<'static>,
}

fn docker(arguments: &[&str]) -> Command {
    let mut command = Command::new("docker");
    command.args(arguments);
    command
}

fn succeeds(mut command: Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

impl Compose {
    pub async fn up(password: &str) -> Self {
        assert!(succeeds(docker(&["info"])), "this test needs a Docker engine");
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
        let base_image = match env::var("PGBFT_TEST_IMAGE") {
            Ok(image) => image,
            Err(_) => run(Command::new(root.join("scripts/base-image")), b"").await.success(),
        };
        let context = tempfile::Builder::new().prefix("pgbft-test-").tempdir().unwrap();
        fs::create_dir(context.path().join("docker")).unwrap();
        for file in root.join("docker").read_dir().unwrap().map(Result::unwrap) {
            fs::copy(file.path(), context.path().join("docker").join(file.file_name())).unwrap();
        }
        let mut strip = Command::new("strip");
        strip.arg("-o").arg(context.path().join("pgbft")).arg(binary());
        run(strip, b"").await.success();

        let this = Self {
            project: format!("pgbft-test-{:08x}", rand::random::<u32>()),
            base_image: base_image.trim().into(),
            is_plugin: succeeds(docker(&["compose", "version"])),
            context,
            _turn: TURNS.acquire().await.unwrap(),
        };
        let mut up = this.command(&["up", "--detach"]);
        up.env("POSTGRES_PASSWORD", password);
        run(up, b"").await.success();
        this
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command =
            if self.is_plugin { docker(&["compose"]) } else { Command::new("docker-compose") };
        command.args(["--project-name", &self.project]).args(arguments);
        command.current_dir(self.context.path().join("docker"));
        command.env("BASE_IMAGE", &self.base_image).env("BUILD_IMAGE", &self.base_image);
        command.env("BINARY", "pgbft").env("PGBFT_PORT", "0");
        command
    }

    pub fn network(&self) -> String {
        format!("{}_default", self.project)
    }

    /// The id of a service's container.
    pub async fn container(&self, service: &str) -> String {
        let project = format!("--filter=label=com.docker.compose.project={}", self.project);
        let service = format!("--filter=label=com.docker.compose.service={service}");
        self.docker(&["ps", "--all", "--quiet", &project, &service]).await.success().trim().into()
    }

    pub async fn docker(&self, arguments: &[&str]) -> Output {
        run(docker(arguments), b"").await
    }

    pub async fn exec(&self, service: &str, command: &[&str]) -> Output {
        self.docker(&[&["exec", &self.container(service).await], command].concat()).await
    }

    /// By the image's own health check.
    pub async fn wait_until_healthy(&self, service: &str) {
        let inspect =
            ["inspect", "--format={{.State.Health.Status}}", &self.container(service).await];
        wait_until(&format!("{service} is healthy"), async || {
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            self.docker(&inspect).await.success() == "healthy\n"
        })
        .await;
    }

    /// Where the proxy's port is published.
    pub async fn address(&self) -> String {
        self.docker(&["port", &self.container("proxy").await, "6432"]).await.success().trim().into()
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        if std::thread::panicking()
            && let Ok(logs) = self.command(&["logs", "--no-color", "--tail=25"]).output()
        {
            eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
        }
        succeeds(self.command(&["down", "--volumes", "--rmi=local", "--timeout=1"]));
    }
}
