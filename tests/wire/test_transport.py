"""REST over real HTTP, in memory."""

import gc
from contextlib import asynccontextmanager, suppress

import pytest
import trio
import trio.testing

from tests.wire.peers import HOST, background, client_context, read_head, rest_client, secured
from venuekit.adapter.venue import Request
from venuekit.model.errors import VenueUnavailable
from venuekit.wire import rest
from venuekit.wire.dial import Dialer
from venuekit.wire.network import Network

GOOD = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"


@asynccontextmanager
async def served(reply, hang_up=False, secure=True):
    """A client, and our end of each connection that it has opened."""

    async def serve(stream):
        with suppress(trio.BrokenResourceError):
            while await read_head(stream):
                await stream.send_all(reply)
                if hang_up:
                    await stream.aclose()
                    break

    async def open_stream(host, port):
        near, far = trio.testing.memory_stream_pair()
        nursery.start_soon(serve, secured(far) if secure else far)
        opened.append(near)
        await trio.lowlevel.cancel_shielded_checkpoint()  # As a real connect ends.
        return near

    opened, dialer = [], Dialer(Network(open_stream=open_stream))
    dialer.ssl_context = client_context()
    async with background() as nursery:
        yield rest_client(dialer, f"http{'s' * secure}://{HOST}"), opened


async def is_closed(stream):
    try:
        await stream.send_all(b"")
    except trio.ClosedResourceError:
        return True
    return False


async def test_requests_share_a_connection_until_the_client_is_closed(autojump_clock):
    async with served(GOOD) as (client, opened):
        for _ in range(3):
            assert (await client.fetch(Request("/"))).body == b"{}"
        assert [await is_closed(each) for each in opened] == [False]
        with trio.CancelScope() as scope:
            scope.cancel()
            await client.aclose()
        assert await is_closed(opened[0])


@pytest.mark.parametrize("secure", [False, True])
async def test_a_request_cancelled_at_any_point_closes_its_connection(secure, autojump_clock):
    async with served(GOOD[:-1], secure=secure) as (client, opened):
        for turns in range(60):
            async with background() as nursery:
                nursery.start_soon(client.fetch, Request("/"))
                for _ in range(turns):
                    await trio.lowlevel.checkpoint()
            assert not opened or await is_closed(opened[-1])
        assert len(opened) > 40


@pytest.mark.parametrize(
    ("reply", "hang_up", "detail", "after_s"),
    [
        (b"", False, "no answer in time", 10),
        (GOOD[:-1], False, "no answer in time", 10),
        (b"", True, "without sending a response", 0),
        (GOOD[:-1], True, "without sending complete message body", 0),
        (b"SSH-2.0\r\n\r\n", False, "illegal status line", 0),
        (b"HTTP/1.1 200 OK\r\n" + b"a: b\r\n" * 30_000, False, "too long", 0),
    ],
    ids=["mute", "stalled", "hung up", "cut short", "garbage", "endless head"],
)
async def test_a_broken_reply_is_a_clear_failure(reply, hang_up, detail, after_s, autojump_clock):
    async with served(reply, hang_up) as (client, opened):
        with pytest.raises(VenueUnavailable, match=f"unreachable: cannot reach {HOST}: .*{detail}"):
            await client.fetch(Request("/"))
        assert trio.current_time() == after_s
        assert await is_closed(opened[0])


async def test_an_oversized_reply_leaves_nothing_for_the_garbage_collector(
    monkeypatch, autojump_clock
):
    monkeypatch.setattr(rest, "REPLY_BYTES_MAX", 100)
    async with served(b"HTTP/1.1 200 OK\r\n\r\n" + bytes(200_000)) as (client, opened):
        with pytest.raises(VenueUnavailable, match="over the limit"):
            await client.fetch(Request("/"))
        assert await is_closed(opened[0])
        gc.collect()  # Trio warns of an abandoned generator, and warnings are errors.
