"""What differs on Windows and macOS, tested by giving this system their modules and errors."""

import errno
import logging
import os
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import rich.console
import trio

import venuekit
from venuekit.book import compiled
from venuekit.cli import gateway, main, running, writer
from venuekit.cli.output import open_output
from venuekit.gateway.listeners import ListenAddress, keep_alive, listening
from venuekit.model.log import flush_log
from venuekit.redis.address import read_address
from venuekit.wire.lines import parse_line_address

pytestmark = pytest.mark.realtime

UNLIMITED = 2**63 - 1
AS_WINDOWS = """
import functools, importlib, os, pkgutil, select, signal, socket, sys
import click, coredis, httpx, hypercorn.trio, pytest, rich.live, trio, trio_websocket

socket.socketpair = functools.partial(socket.socketpair, socket.AF_UNIX)  # Trio needs it.
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
for module, names in {
    os: "fork register_at_fork geteuid pread pwrite sched_yield sched_getaffinity O_NONBLOCK",
    signal: "SIGALRM SIGHUP SIGKILL SIGPIPE SIGUSR1 alarm pthread_kill pthread_sigmask",
    socket: "AF_UNIX MSG_DONTWAIT SO_REUSEPORT",
    select: "PIPE_BUF poll",
}.items():
    for name in names.split():
        vars(module).pop(name, None)
sys.platform = "win32"

import venuekit
from venuekit.cli import main

for folder in ("shard", "gateway", "redis", "monitor", "inventory"):
    package = importlib.import_module(f"venuekit.{folder}")
    for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        importlib.import_module(found.name)

async def shard():
    async with venuekit.open_sharded_feed("okx:BTC-USDT"):
        pass

with pytest.raises(venuekit.UsageError, match="Use open_feed here"):
    trio.run(shard)
sys.exit(main(["demo", "--json", "--duration", "100"]))
"""


def test_the_demo_runs_without_what_only_unix_has():
    with subprocess.Popen([sys.executable, "-c", AS_WINDOWS], stdout=subprocess.PIPE) as process:
        assert any(b'"type":"book"' in line for line in process.stdout)
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("platform", "raised"), [("win32", writer.ReaderGone), ("linux", venuekit.VenuekitError)]
)
async def test_an_invalid_argument_is_a_closed_pipe_on_windows_only(platform, raised, monkeypatch):
    def write(descriptor, data):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(writer, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(writer, "os", SimpleNamespace(write=write, isatty=lambda _: False))
    out = writer.ThreadedWriter(None)
    out.write("line\n")
    with pytest.raises(raised):
        await out.drain()
    out.close(5)


@pytest.fixture
def terminal(monkeypatch):
    """A terminal to print on, and a function that reads what it was sent."""
    ours, theirs = os.openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    with open(ours, "rb", buffering=0) as screen, open(theirs, "w", encoding="utf-8") as file:
        yield file, lambda: screen.readline().decode()


def test_a_windows_console_is_not_written_to_in_its_code_page(terminal, monkeypatch):
    file, read_line = terminal
    monkeypatch.setattr(writer, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(writer, "os", SimpleNamespace(isatty=os.isatty))
    out = writer.ThreadedWriter(file)
    out.write("5 µs\n")
    trio.run(out.drain)
    out.close(5)
    assert read_line() == "5 µs\r\n"


@pytest.mark.parametrize("is_old", [True, False])
def test_an_old_windows_console_is_sent_no_escapes(is_old, terminal, monkeypatch):
    file, read_line = terminal
    monkeypatch.setattr(rich.console, "detect_legacy_windows", lambda: is_old)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        with open_output() as output:
            output.console.print("stale", style="red")
            assert output.is_live is not is_old
    assert ("\x1b" in read_line()) is not is_old


def test_ctrl_break_stops_a_command_in_order(monkeypatch):
    async def job(stop):
        with stop:
            signal.raise_signal(signal.SIGBREAK)
            await trio.sleep(30)
        stopped.append(stop.cancelled_caught)

    stopped = []
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)
    with open_output() as output:
        running.run(job, output)
    assert stopped == [True]


def test_a_unix_address_says_what_to_use_where_there_are_no_unix_sockets(monkeypatch, capfd):
    monkeypatch.delattr(socket, "AF_UNIX")
    with pytest.raises(venuekit.UsageError, match=r"needs Unix sockets.*tcp://HOST:PORT"):
        parse_line_address("unix://feed.sock", "The endpoint")
    with pytest.raises(venuekit.UsageError, match=r"needs Unix sockets.*redis://HOST:PORT"):
        read_address("unix:///redis.sock")
    assert main(["gateway", "--listen", "unix://feed.sock", "--duration", "1"]) == 2
    assert "needs Unix sockets" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("number", "text", "remedy"),
    [
        (10048, "Only one usage of each socket address is permitted", "Stop what is using it"),
        (10049, "The requested address is not valid in its context", "Name an address of this"),
        (10013, "An attempt was made to access a socket in a way forbidden", "Choose one that"),
        # The resolver's errors have positive numbers on macOS, and os.strerror has others for them.
        (8, "nodename nor servname provided, or not known", "Check the address"),
    ],
)
def test_a_failure_to_listen_has_the_systems_own_words(number, text, remedy, monkeypatch):
    def bind(self, address):
        raise OSError(number, text)

    monkeypatch.setattr(socket.socket, "bind", bind)
    with pytest.raises(venuekit.UsageError, match=rf"\({text}\)\. {remedy}"):
        with listening(ListenAddress.parse("127.0.0.1:0")):
            pass


def test_keepalive_is_set_by_the_name_that_macos_has(monkeypatch):
    idle = getattr(socket, "TCP_KEEPIDLE", None) or socket.TCP_KEEPALIVE
    monkeypatch.delattr(socket, "TCP_KEEPIDLE", raising=False)
    monkeypatch.setattr(socket, "TCP_KEEPALIVE", idle, raising=False)
    with socket.socket() as connection:
        keep_alive(connection, idle_s=21, timeout_s=12)
        options = (idle, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)
        assert [connection.getsockopt(socket.IPPROTO_TCP, each) for each in options] == [21, 3, 4]


@pytest.mark.parametrize(
    ("soft", "hard", "allowed", "expected"),
    [
        (256, UNLIMITED, 24_576, 24_576),
        (256, UNLIMITED, 10_240, 10_240),
        (2**21, UNLIMITED, 24_576, 2**21),
        (1024, 524_288, 524_288, 524_288),
    ],
)
def test_the_gateway_takes_as_many_files_as_it_may(soft, hard, allowed, expected, monkeypatch):
    def setrlimit(kind, wanted):
        if wanted[0] > allowed:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = wanted

    limits = [soft, hard]
    monkeypatch.setattr("resource.getrlimit", lambda kind: tuple(limits))
    monkeypatch.setattr("resource.setrlimit", setrlimit)
    gateway._allow_more_files()
    assert limits == [expected, hard]


@pytest.mark.parametrize(
    ("ladder", "is_wanted", "remedies"),
    [
        ("python", True, ["Install a C compiler"]),
        ("python", False, ["Unset VENUEKIT_PURE_PYTHON"]),
        ("compiled", True, []),
    ],
)
async def test_live_feeds_warn_once_of_the_python_ladder(
    ladder, is_wanted, remedies, monkeypatch, caplog
):
    monkeypatch.setattr(compiled, "IMPLEMENTATION", ladder)
    monkeypatch.setattr(compiled, "_is_wanted", is_wanted)
    compiled.warn_once_if_not_compiled.cache_clear()
    for _ in range(2):
        async with venuekit.open_feed():
            pass
    flush_log(5)
    for record, remedy in zip(caplog.records, remedies, strict=True):
        assert record.levelno == logging.WARNING
        assert remedy in record.getMessage()
