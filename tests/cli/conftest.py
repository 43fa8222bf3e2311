import json
import os
import subprocess
import sys
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple

import pytest
import trio

from venuekit.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def lines(self, kind=None):
        found = [json.loads(line) for line in self.out.splitlines()]
        return [each for each in found if kind in (None, each["type"])]


@pytest.fixture
def cli(capfd):
    """Run a command in this process."""

    def run(*arguments):
        return Result(main([*map(str, arguments)]), *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def served():
    """The first line of a `venuekit simulate --json` that runs for the whole session."""
    command = [sys.executable, "-m", "venuekit", "simulate", "--json", "--duration", "1h"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())
        finally:
            process.terminate()


@pytest.fixture(scope="session")
def endpoints(served):
    return [f"--endpoint={venue}={url}" for venue, url in served["endpoints"].items()]


@pytest.fixture
def spawn():
    """Run a command as a process, whose output is piped unless the test says otherwise."""

    @asynccontextmanager
    async def start(*arguments, **streams):
        command = [sys.executable, "-m", "venuekit", *map(str, arguments)]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
        environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
        run = partial(trio.run_process, command, check=False, env=environment, **streams)
        with trio.fail_after(30):
            async with trio.open_nursery() as nursery:
                process = await nursery.start(run)
                yield process
                nursery.cancel_scope.cancel()

    return start
