"""venuekit waits for none of the host's threads."""

import socket
from contextlib import asynccontextmanager

import pytest
import trio
import trio.testing

import venuekit
from tests.support import ROOT
from venuekit.testing import open_simulator
from venuekit.wire.tcp import HEAD_START_S, connect_first


@asynccontextmanager
async def every_thread_taken():
    limiter = trio.to_thread.current_default_thread_limiter()
    limiter.total_tokens = 1
    async with limiter:
        with trio.fail_after(60):
            yield


@pytest.mark.realtime
async def test_names_are_looked_up_while_the_hosts_limiter_is_full(tmp_path):
    async with every_thread_taken(), open_simulator("bybit", host="localhost") as sim:
        port = sim.endpoints["bybit"].rpartition(":")[2]
        options = {"endpoints": {"bybit": f"http://localhost:{port}"}, "proxy": ""}
        async with venuekit.open_feed(**options, record=tmp_path / "a.jsonl.gz") as feed:
            async with feed.subscribe("bybit:BTC-USDT"):
                await feed.wait_synchronized()
                assert feed.book("bybit:BTC-USDT").bid


def test_nothing_uses_trios_default_limiter():
    # The command and the shard worker are processes of our own, with no host in them.
    ours = ("venuekit/cli/", "venuekit/shard/worker.py")
    calls = ("to_thread.", "trio.Path", "trio.open_file", "trio.wrap_file", "open_tcp_stream(")
    assert [
        (name, call)
        for path in ROOT.glob("venuekit/**/*.py")
        if not (name := path.relative_to(ROOT).as_posix()).startswith(ours)
        for call in calls
        if call in path.read_text(encoding="utf-8")
    ] == []


class Resolver:
    def __init__(self, *addresses):
        self.addresses = addresses

    async def getaddrinfo(self, host, port, *_):
        return [(0, socket.SOCK_STREAM, 0, "", (each, port)) for each in self.addresses]


async def test_the_hosts_resolver_is_used_and_a_dead_address_costs_one_head_start(autojump_clock):
    resolver, tried = Resolver("::1", "::2", "127.0.0.2", "127.0.0.1"), []
    trio.socket.set_custom_hostname_resolver(resolver)
    stream, _ = trio.testing.memory_stream_pair()

    async def connect(address, port):
        tried.append(address)
        if address == "::1":
            await trio.sleep_forever()
        if address != "127.0.0.1":
            raise ConnectionRefusedError
        return stream

    assert await connect_first("venue.invalid", 443, connect) is stream
    assert tried == ["::1", "127.0.0.2", "::2", "127.0.0.1"]
    assert trio.current_time() == HEAD_START_S
    assert trio.socket.set_custom_hostname_resolver(None) is resolver


async def test_when_every_address_fails_the_first_error_is_raised():
    trio.socket.set_custom_hostname_resolver(Resolver("::1", "127.0.0.1"))

    async def refuse(address, port):
        raise ConnectionRefusedError(address)

    with pytest.raises(ConnectionRefusedError, match="::1"):
        await connect_first("venue.invalid", 443, refuse)
