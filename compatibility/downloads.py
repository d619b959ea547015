"""The suites' sources, through pip and apt. Each is fetched once."""

import importlib.metadata
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from .errors import CannotRun


def output_of(command: list[str], directory: Path) -> str:
    try:
        done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    except OSError as error:
        raise CannotRun(f"cannot run {command[0]}: {error}") from error
    if done.returncode != 0:
        raise CannotRun(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def unpacked(target: Path, download: Callable[[Path], Path], *members: str) -> Path:
    """Fills `target` from the archive that `download` leaves in a scratch directory."""
    if not target.exists():
        print(f"Downloading {target.name}", file=sys.stderr)
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as name:
            scratch = Path(name)
            tree = scratch / "tree"
            tree.mkdir()
            extract = ["tar", "-xf", str(download(scratch)), "--strip-components=1"]
            output_of([*extract, "--no-same-owner", *members], tree)
            tree.rename(target)
    return target


def python_source(cache: Path, package: str) -> Path:
    """The source distribution of the installed version, which alone has the tests."""
    version = importlib.metadata.version(package)

    def download(scratch: Path) -> Path:
        pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--no-binary", package]
        output_of([*pip, f"{package}=={version}"], scratch)
        return next(scratch.glob("*.tar.gz"))

    return unpacked(cache / "downloads" / f"{package}-{version}", download)


def postgres_tests(cache: Path, server_version: str) -> Path:
    """src/test of Debian's source package, of the server's release if apt offers that."""
    package = f"postgresql-{server_version.split('.')[0]}"

    def download(scratch: Path) -> Path:
        options = private_source_lists(scratch)
        # One unreachable source fails the update, and need not hold the package.
        subprocess.run(["apt-get", *options, "update"], capture_output=True)
        shown = output_of(["apt-cache", *options, "showsrc", "--only-source", package], scratch)
        offered = re.findall(r"^Version: (\S+)", shown, re.MULTILINE)
        same = [version for version in offered if version.startswith(f"{server_version}-")]
        if not same:
            print(f"apt has no source of {server_version}; taking its newest", file=sys.stderr)
        wanted = f"{package}={same[0]}" if same else package
        output_of(["apt-get", *options, "source", "--download-only", wanted], scratch)
        return next(scratch.glob("*.orig.tar.*z*"))

    target = cache / "downloads" / f"postgresql-{server_version}"
    return unpacked(target, download, "--wildcards", "*/src/test") / "src/test"


def private_source_lists(scratch: Path) -> list[str]:
    """Options that make apt read the system's sources as deb-src, with its state in `scratch`."""
    if not shutil.which("apt-get"):
        raise CannotRun("PostgreSQL's tests come from Debian's source package, which needs apt")
    for name in ("parts", "lists/partial", "cache"):
        (scratch / name).mkdir(parents=True)
    system = Path("/etc/apt")
    files = [*system.glob("sources.list"), *system.glob("sources.list.d/*")]
    for number, file in enumerate(files):
        if file.suffix in (".list", ".sources"):
            text = as_source_entries(file.read_text(errors="replace"))
            (scratch / "parts" / f"{number}{file.suffix}").write_text(text)
    settings = {
        "Dir::Etc::SourceList": "/dev/null",
        "Dir::Etc::SourceParts": scratch / "parts",
        "Dir::State::Lists": scratch / "lists",
        "Dir::Cache": scratch / "cache",
    }
    return [f"-o{name}={value}" for name, value in settings.items()]


def as_source_entries(text: str) -> str:
    text = re.sub(r"(?im)^types:.*$", "Types: deb-src", text)
    return re.sub(r"(?m)^[ \t]*deb(?=[ \t])", "deb-src", text)
