"""One Python 3.13 environment for each library, made when first needed.

They are kept in `.bench/`, or in the folder that BENCH_ENVS names, which checkouts can share.
The peers' pins conflict, and none of them may become a dependency of ours. venuekit is built
from the checkout as a user's install would be, and again whenever its source has changed.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT

# With the speed-ups that each recommends. uvloop and msgspec come as their own dependencies.
PEERS = {
    "cryptofeed": ["cryptofeed==3.0.1"],
    "ccxt": ["ccxt==4.5.98", "orjson==3.13.0"],
    "nautilus_trader": ["nautilus_trader==1.231.0"],
}
PINNED = {**PEERS, "hftbacktest": ["hftbacktest==2.4.4"]}
BUILD_PRODUCTS = {".c", ".so", ".pyd", ".pyc"}


class SetupError(Exception):
    pass


def output_of(*command):
    try:
        done = subprocess.run(command, capture_output=True, text=True)
    except OSError:
        return ""
    return done.stdout.strip() if done.returncode == 0 else ""


def candidate_pythons():
    yield sys.executable
    yield "python3.13"
    if pyenv_root := output_of("pyenv", "root"):
        yield from sorted(Path(pyenv_root).glob("versions/3.13*/bin/python"), reverse=True)
    yield output_of("uv", "python", "find", "3.13")


def find_python(chosen):
    # Each is run, since a pyenv shim is on the PATH whether or not it works.
    for python in [chosen] if chosen else candidate_pythons():
        if output_of(python, "--version").startswith("Python 3.13."):
            return python
    problem = f"{chosen} is not Python 3.13" if chosen else "found no Python 3.13"
    raise SetupError(f"{problem}. Install it, and name it with --python or BENCH_PYTHON.")


def source_files():
    files = [
        ROOT / name
        for name in ("pyproject.toml", "setup.py", "pytest_venuekit.py", "README.md", "LICENSE")
    ]
    files += sorted([*ROOT.glob("venuekit/**/*"), *ROOT.glob("venues/**/*")])
    return [file for file in files if file.is_file() and file.suffix not in BUILD_PRODUCTS]


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SetupError(f"`{' '.join(map(str, command))}` failed:\n{done.stdout}{done.stderr}")


def install_checkout(python):
    # From a copy, so that the build neither litters the checkout nor picks up stale products.
    with tempfile.TemporaryDirectory() as folder:
        for file in source_files():
            copy = Path(folder, file.relative_to(ROOT))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        run(python, "-m", "pip", "install", f"{folder}[dashboard]")


def prepare(library, base_python=None):
    """The interpreter of an up-to-date environment that holds `library`."""
    folder = Path(os.environ.get("BENCH_ENVS") or ROOT / ".bench", library).absolute()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if library in PINNED:
        wanted = " ".join(PINNED[library])
    else:
        wanted = hashlib.sha256(b"".join(map(Path.read_bytes, source_files()))).hexdigest()
    installed = folder / "installed.txt"
    if python.exists() and installed.exists() and installed.read_text() == wanted:
        return python

    print(f"Installing {library} in {folder}", file=sys.stderr)
    if not python.exists():
        run(find_python(base_python), "-m", "venv", "--clear", folder)
    if library in PINNED:
        run(python, "-m", "pip", "install", *PINNED[library])
    else:
        install_checkout(python)
    installed.write_text(wanted)
    return python
