"""The example venue, installed as a stranger's package, and the pages that describe adapters."""

import gzip
import json
import logging
import os
import re
import shutil
import subprocess
import sys
import tracemalloc
import zlib
from base64 import b64decode
from contextlib import asynccontextmanager
from importlib.metadata import entry_points

import attrs
import pytest
import trio

import venuekit
from tests.feed.support import drain, only, replayed, states
from tests.support import ROOT
from venuekit import BookUpdate, Trade, adapter
from venuekit.adapter import gunzip
from venuekit.model.log import flush_log
from venuekit.testing import Response, open_simulator

PACKAGE = ROOT / "docs" / "examples" / "tern_venue"
BTC = "tern:BTC-EUR"
# How each of the simulator's tokens begins, in any spelling.
TOKEN = "s3cr3t"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("tern")
    source, site = shutil.copytree(PACKAGE, scratch / "source"), scratch / "site"
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *offline]
    subprocess.run([*pip, "--target", site, source], check=True, timeout=120)
    return site


@pytest.fixture
def tern(site, monkeypatch):
    """The simulated venue. The feed has to find the adapter by itself."""
    monkeypatch.syspath_prepend(site)
    return entry_points(group="venuekit.simulators")["tern"].load()


def changed(venue, **changes):
    socket = attrs.evolve(venue.sockets["/stream"], **changes)
    return attrs.evolve(venue, sockets={"/stream": socket})


@attrs.define
class Run:
    sim: object
    feed: object
    stream: object
    events: list = attrs.field(factory=list)

    async def advance(self, seconds):
        await trio.sleep(seconds)
        self.events += drain(self.stream)


@pytest.fixture
def watch(tmp_path, caplog):
    """Run a feed. Then the token must be nowhere, and a replay must give the same events."""

    @asynccontextmanager
    async def watch(venue, **options):
        caplog.set_level(logging.DEBUG)
        path = tmp_path / "run.jsonl"
        async with (
            open_simulator(venue, in_memory=True) as sim,
            sim.open_feed(record=path, **options) as feed,
            feed.subscribe(BTC, channels=["book", "trades"], overflow="drop_oldest") as stream,
        ):
            run = Run(sim, feed, stream)
            yield run
            shown = repr((feed, stream, feed.health(), run.events))
        flush_log()
        assert TOKEN in sim.requests("tern")[2].text
        assert sim.violations == []
        for line in path.read_text().splitlines():
            packed = b64decode(json.loads(line).get("base64", ""))
            shown += line + repr(zlib.decompressobj(31).decompress(packed))
        assert TOKEN not in shown + caplog.text
        again = await replayed(path, channels=["book", "trades"])
        assert again[: len(run.events)] == run.events
        assert all(isinstance(event, venuekit.Status) for event in again[len(run.events) :])

    return watch


async def test_it_streams_through_faults_with_a_new_token_each_time(
    tern, watch, autojump_clock, tmp_path
):
    async with watch(tern) as run:
        await run.advance(3)
        trades = [(trade.id, trade.price, trade.side) for trade in only(run.events, Trade)]
        assert trades == [(trade.id, trade.price, trade.side) for trade in run.sim.trades(BTC)]
        run.sim.lose_update(BTC)
        await run.advance(2)
        run.sim.disconnect("tern")
        await run.advance(4)
        book, true = run.feed.book(BTC), run.sim.book(BTC)
        assert (tuple(book.bids), tuple(book.asks)) == (true.bids, true.asks)
    assert len(trades) > 3
    assert [reason for _, reason in states(run.events) if reason] == ["gap", "closed", "closed"]
    assert len({each.text for each in run.sim.requests("tern") if each.kind == "connect"}) == 2
    recording = (tmp_path / "run.jsonl").read_text()
    assert recording.count('"base64"') >= len(only(run.events, BookUpdate)) > 50
    assert recording.count("stream?token=[secret]") == 2
    assert recording.count(r"\"token\":\"[secret]\"") == 2


def refuse(padding):
    return {"admit": lambda call: Response("x" * padding + call.params["token"], status=401)}


def hang_up(client):
    client.close(4001, f"{client.params['token']} has expired")


def complain(client, text):
    client.send({"type": "error", "id": json.loads(text)["id"], "why": client.params["token"]})


def babble(client):
    client.send({"type": "book", "symbol": "btc_eur", "n": client.params["token"]})


def tear_the_welcome(message):
    return gzip.compress(message)[: -4 if b"welcome" in message else None]


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        pytest.param(refuse(0), "HTTP 401 [secret]", id="refused handshake"),
        pytest.param(refuse(105), "x[secret]…", id="refusal cut inside the token"),
        pytest.param({"greet": hang_up}, "[secret] has expired", id="close reason"),
        pytest.param({"receive": complain}, "refused: [secret]", id="refused subscription"),
        pytest.param({"greet": babble}, '"n":"[secret]"', id="unreadable message"),
        pytest.param({"wrap": tear_the_welcome}, "cut short", id="torn frame"),
    ],
)
async def test_a_token_that_the_venue_repeats_goes_no_further(
    changes, told, tern, watch, caplog, autojump_clock
):
    async with watch(changed(tern, **changes)) as run:
        await run.advance(3)
    assert told in caplog.text


async def test_a_token_in_an_unreadable_grant_goes_no_further(tern, caplog, autojump_clock):
    rest = {**tern.rest, "/token": lambda call: Response({"address": None, "token": TOKEN})}
    async with (
        open_simulator(attrs.evolve(tern, rest=rest), in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(BTC) as stream,
    ):
        await trio.sleep(3)
        events = drain(stream)
    flush_log()
    assert ("disconnected", "unreadable") in states(events)
    assert "cannot read the reply that comes before connecting" in caplog.text
    assert TOKEN not in repr(events) + caplog.text


async def test_a_gzip_bomb_costs_one_message(tern, watch, caplog, autojump_clock):
    paddings = []

    def inflate(message):
        padding = paddings.pop() if paddings and b'"book"' in message else 0
        return gzip.compress(message + b" " * padding)

    async with watch(changed(tern, wrap=inflate), message_bytes_max=2**16) as run:
        await run.advance(2)
        paddings.append(2**20)
        await run.advance(2)
        assert run.feed.health().connections[0].unreadable == 1
    assert "more than message_bytes_max, 65,536 bytes" in caplog.text
    assert states(run.events)[-2:] == [("synchronizing", "gap"), ("synchronized", None)]


def test_gunzip_stops_at_the_limit():
    bomb = gzip.compress(bytes(2**25))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="more than message_bytes_max"):
            gunzip(bomb, 2**16)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
    assert gunzip(gzip.compress(b"12345"), 5) == gunzip(zlib.compress(b"12345"), 5) == b"12345"


@pytest.mark.parametrize(
    "frame",
    [b"", b"plain", gzip.compress(b"1")[:-1], gzip.compress(b"1") * 2, gzip.compress(b"123456")],
    ids=["empty", "plain", "torn", "two streams", "one byte over"],
)
def test_gunzip_refuses_all_but_one_whole_stream(frame):
    with pytest.raises(ValueError, match="frame"):
        gunzip(frame, 5)


def test_the_packages_own_tests_pass(site):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests"]
    # Without its source, so that only the installed package can be imported.
    shutil.rmtree(site.parent / "source" / "tern_venue")
    done = subprocess.run(
        command,
        cwd=site.parent / "source",
        env={**os.environ, "PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_how_to_quotes_the_package():
    page = (ROOT / "docs" / "add-a-venue.md").read_text(encoding="utf-8")
    files = [PACKAGE / "pyproject.toml", *PACKAGE.glob("*/*.py")]
    sources = [path.read_text(encoding="utf-8") for path in files]
    snippets = re.findall(r"```(?:python|toml)\n(.*?)```", page, re.S)
    assert len(snippets) >= 8
    assert [code for code in snippets if not any(code in source for source in sources)] == []


def test_the_reference_covers_every_name_and_field():
    page = (ROOT / "docs" / "adapter-api.md").read_text(encoding="utf-8")
    names = set(adapter.__all__)
    for value in (getattr(adapter, name) for name in adapter.__all__):
        names.update(getattr(value, "__struct_fields__", ()))
        names.update(f.name for f in getattr(value, "__attrs_attrs__", ()) if f.name[0] != "_")
    assert names - set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page)))) == set()
