"""Build a sanitized copy of the project in `.fuzz/`, and fuzz each target in turn.

This file needs only the standard library. The corpus is kept from one run to the next.
"""

import argparse
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HOME = ROOT / ".fuzz"
SOURCE = HOME / "source"
PYTHON = HOME / "venv" / "bin" / "python"
TARGETS = ("reads", "frames", "books", "layouts", "trade_ids", "consumers", "escape")
SANITIZERS = "address,signed-integer-overflow,shift,bounds,fuzzer-no-link"
FLAGS = f"-O1 -g -fno-omit-frame-pointer -fsanitize={SANITIZERS} -fno-sanitize-recover=all"


def run(*command, **variables):
    return subprocess.run(command, cwd=SOURCE, env=os.environ | variables, check=False).returncode


def build():
    shutil.rmtree(SOURCE, ignore_errors=True)
    built = shutil.ignore_patterns("*.so", "*.c", "__pycache__")
    for name in ("venuekit", "venues", "tests"):
        shutil.copytree(ROOT / name, SOURCE / name, ignore=built)
    for name in ("pyproject.toml", "setup.py", "pytest_venuekit.py", "README.md"):
        shutil.copy(ROOT / name, SOURCE)
    if not PYTHON.exists():
        venv.create(HOME / "venv", with_pip=True)
    install = (PYTHON, "-m", "pip", "install", "--quiet")
    if run(*install, "atheris>=3"):
        sys.exit("Cannot install atheris. See the Python versions and systems that it supports.")
    failed = run(*install, "--editable", ".", CC="clang", CFLAGS=FLAGS)
    # The extensions are optional, so an install succeeds without them.
    if failed or len([*SOURCE.glob("venuekit/*/*.so")]) < len([*SOURCE.glob("venuekit/*/*.pyx")]):
        sys.exit("The sanitized build failed. On Debian it needs clang and libclang-rt-dev.")


def fuzz(target, *arguments):
    [runtime] = HOME.glob("venv/lib/*/site-packages/asan_with_fuzzer.so")
    return run(
        *(PYTHON, "-m", "tests.fuzz.driver", target, *arguments),
        LD_PRELOAD=str(runtime),
        # Python's own allocator would hide its small blocks, and it frees little at exit.
        PYTHONMALLOC="malloc",
        ASAN_OPTIONS="detect_leaks=0:quarantine_size_mb=16:malloc_context_size=3",
        VENUEKIT_PURE_PYTHON="0",
    )


def main():
    parser = argparse.ArgumentParser(prog="make fuzz ARGS=", description=__doc__)
    parser.add_argument("--target", choices=TARGETS, help="only this one")
    parser.add_argument("--seconds", type=int, default=600, help="for each target (600)")
    parser.add_argument("--input", type=Path, help="run one saved input of --target, and stop")
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds must be at least 1")
    if options.input and not (options.target and options.input.is_file()):
        parser.error("--input takes a file that exists, and needs --target")
    if sys.platform != "linux" or not shutil.which("clang"):
        sys.exit("Fuzzing needs Linux and clang. On Debian: apt install clang libclang-rt-dev")
    print(f"Building with sanitizers in {HOME}", flush=True)
    build()
    if options.input:
        sys.exit(fuzz(options.target, options.input.resolve()))
    for target in [options.target] if options.target else TARGETS:
        limits = (f"-max_total_time={options.seconds}", "-max_len=4096", "-timeout=30")
        reports = (f"-artifact_prefix={HOME / target}-", "-print_final_stats=1")
        if fuzz(target, HOME / "corpus" / target, *limits, *reports):
            sys.exit(f"{target} failed. Repeat it: make fuzz ARGS='--target {target} --input FILE'")
        print(f"{target}: nothing found in {options.seconds} s", flush=True)


if __name__ == "__main__":
    main()
