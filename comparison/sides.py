"""What is compared: each side's processes, on loopback and in a temporary directory."""

import os
import random
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from compatibility.errors import CannotRun
from compatibility.options import ROOT
from compatibility.servers import accepts, postgres_programs, running, server_account

from .usage import Part

# As a replica of pgbft has it. Every setting that sizes memory is otherwise PostgreSQL's default.
MAX_CONNECTIONS = 768
PGPOOL = ROOT / "target/pgpool"
PGPOOL_CLIENTS_MAX = 200
FEWEST_REPLICAS = {"bft": 4, "omnipaxos": 3, "detect": 2}


class Side:
    def __init__(self, name: str, stack: ExitStack) -> None:
        self.name = name
        self.stack = stack
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pgbft-vs-")))
        self.port = free_port()
        self.parts: dict[str, Part] = {}
        # The names of the parts that would share a machine with one database server.
        self.replicas: list[list[str]] = []
        # The processes of pgbft's own, whose memory is reported.
        self.own_pids: dict[str, int] = {}
        # Both are pgbft's alone.
        self.profile: str | None = None
        self.metrics_port: int | None = None

    @property
    def url(self) -> str:
        return url(self.port)

    def run(self, name: str, command: list[str], is_ready: Callable[[], bool], **more: Any) -> int:  # noqa: ANN401
        log = self.directory / f"{name}.log"
        return self.stack.enter_context(running(command, log, is_ready, **more))

    def server(self, name: str, port: int, make: list[str], *settings: str) -> None:
        """`make` is the program that fills its data directory, and that program's options."""
        programs, account = postgres_programs(), server_account(self.directory)
        data = ["-D", str(self.directory / name)]
        output([str(programs / make[0]), *data, *make[1:]], **account)
        command = [str(programs / "postgres"), *data, "-h", "127.0.0.1", "-p", str(port), "-k", ""]
        command += [f"-c{it}" for it in (f"max_connections={MAX_CONNECTIONS}", *settings)]
        self.parts[name] = Part(self.run(name, command, lambda: accepts(url(port)), **account))
        self.replicas.append([name])


INITDB = ["initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8"]


def url(port: int) -> str:
    return f"postgresql://postgres@127.0.0.1:{port}/postgres"


_PORTS = random.sample(range(10_000, 32_000, 2), 1000)


def free_port() -> int:
    """The next is free too. Both are below the ports of outgoing connections."""
    while True:
        port = _PORTS.pop()
        try:
            with socket.create_server(("127.0.0.1", port)):
                socket.create_server(("127.0.0.1", port + 1)).close()
        except OSError:
            continue
        return port


def output(command: list[str], **options: Any) -> str:  # noqa: ANN401
    try:
        done = subprocess.run(command, capture_output=True, text=True, **options)
    except OSError as error:
        raise CannotRun(f"cannot run {command[0]}: {error}") from error
    if done.returncode != 0:
        raise CannotRun(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return str(done.stdout)


def single(side: Side) -> None:
    side.server("server", side.port, INITDB)


def standbys(side: Side) -> None:
    waits = ("synchronous_commit=remote_apply", "synchronous_standby_names=ANY 2 (*)")
    side.server("primary", side.port, INITDB, *waits)
    copy = ["pg_basebackup", "--dbname", side.url, "--write-recovery-conf", "--checkpoint=fast"]
    for number in range(1, 4):
        side.server(f"standby {number}", free_port(), copy)


def pgpool(side: Side) -> None:
    settings: dict[str, object] = {
        "backend_clustering_mode": "native_replication",
        "listen_addresses": "127.0.0.1",
        "port": side.port,
        "pcp_listen_addresses": "",
        "pcp_port": side.port + 1,
        "num_init_children": PGPOOL_CLIENTS_MAX,
        "sr_check_period": 0,
        "pid_file_name": side.directory / "pgpool.pid",
    }
    settings |= dict.fromkeys(("socket_dir", "pcp_socket_dir", "logdir"), side.directory)
    for number in range(4):
        port = free_port()
        side.server(f"server {number}", port, INITDB)
        settings |= {f"backend_hostname{number}": "127.0.0.1", f"backend_port{number}": port}
        settings[f"backend_weight{number}"] = 1
    file, empty = side.directory / "pgpool.conf", side.directory / "pcp.conf"
    file.write_text("".join(f"{name} = '{value}'\n" for name, value in settings.items()))
    empty.touch()
    libraries = [PGPOOL / "usr/lib", *PGPOOL.glob("usr/lib/*-linux-*")]
    environment = {**os.environ, "LD_LIBRARY_PATH": ":".join(map(str, libraries))}
    command = [str(PGPOOL / "usr/sbin/pgpool"), "-n", "-f", str(file), "-F", str(empty)]
    pid = side.run("pgpool", command, lambda: accepts(side.url), env=environment)
    side.parts["Pgpool-II"] = Part(pid)


def pgbft(
    side: Side, binary: Path, replicas: int, round_trip_ms: float, profile: str, writers: int | None
) -> None:
    """Set up as on separate hosts, with every other default."""
    side.profile, side.metrics_port = profile, side.port + 1

    def command(host: str, *arguments: str) -> list[str]:
        return [str(binary), *arguments, "--dir", str(side.directory / host)]

    ports = {f"agent {number}": free_port() for number in range(replicas)}
    entries = [output(command("proxy", "init", "proxy"))]
    for host, port in ports.items():
        entries.append(output(command(host, "init", "replica", f"--address=127.0.0.1:{port}")))
    # A binary from before there were profiles can still be compared.
    chosen = [] if profile == "bft" else [f"--profile={profile}"]
    file = output([str(binary), "init", "cluster", *chosen, "-"], input="\n".join(entries))
    for host in ("proxy", *ports):
        (side.directory / host / "cluster.toml").write_text(file)

    listen = "127.0.0.2" if round_trip_ms else "127.0.0.1"
    if round_trip_ms:
        routes = [f"127.0.0.1:{listen}:{port + next}" for port in ports.values() for next in (0, 1)]
        delay = [sys.executable, "-m", "comparison.delay", str(round_trip_ms / 2000), *routes]
        side.run("delay", delay, lambda: True, cwd=ROOT)
    for host in ports:
        pid = side.run(host, command(host, "agent", "--listen", listen), lambda: True)
        server = host.replace("agent", "server")
        side.parts |= {host: Part(pid, descendants=False), server: Part(pid, itself=False)}
        side.replicas.append([host, server])
        side.own_pids[host] = pid
    proxy = command("proxy", "proxy", f"--listen=127.0.0.1:{side.port}")
    proxy.append(f"--metrics-listen=127.0.0.1:{side.metrics_port}")
    if writers:
        proxy.append(f"--max-writers={writers}")
    side.own_pids["proxy"] = side.run("proxy", proxy, lambda: accepts(side.url))
    side.parts["proxy"] = Part(side.own_pids["proxy"])
