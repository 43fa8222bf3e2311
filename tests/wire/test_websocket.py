from contextlib import asynccontextmanager, suppress

import pytest
import trio
import trio.testing
from wsproto.events import CloseConnection, Ping, Pong, TextMessage

from tests.wire.peers import (
    CLOSE,
    HOST,
    PING,
    PONG,
    TEXT,
    Peer,
    background,
    frame,
    header,
    memory_within,
    read_head,
)
from venuekit.adapter.venue import Rejection
from venuekit.model.errors import VenueUnavailable
from venuekit.wire.dial import CONNECT_S_MAX, Dialer
from venuekit.wire.network import Network
from venuekit.wire.replies import REFUSAL_S_MAX
from venuekit.wire.websocket import CLOSE_S_MAX, SEND_S_MAX, open_link


class Scene:
    """One connection in memory. If `clogged`, a send waits until the other end has read it."""

    def __init__(self, clogged=False):
        pair = trio.testing.lockstep_stream_pair if clogged else trio.testing.memory_stream_pair
        self.near, self.far = pair()
        self.peer = Peer(self.far)
        self.dialer = Dialer(Network(open_stream=self._open_stream))

    async def _open_stream(self, host, port):
        return self.near

    async def send(self, data):
        await self.far.send_all(data)

    async def flood(self, data):
        while True:
            await self.send(data)

    @asynccontextmanager
    async def link(self, reply=lambda acceptance: acceptance, then=None, **options):
        async def answer():
            with suppress(trio.BrokenResourceError):
                await self.send(reply(self.peer.acceptance(await read_head(self.far))))
                if then:
                    await then()

        async with background() as self.nursery:
            self.nursery.start_soon(answer)
            async with open_link(f"ws://{HOST}:81/feed?a=é", self.dialer, **options) as link:
                yield link

    async def refusal(self, reply, **options):
        with pytest.raises(VenueUnavailable) as caught:
            async with self.link(reply if callable(reply) else lambda _: reply, **options):
                pass
        with pytest.raises(trio.ClosedResourceError):
            await self.near.send_all(b"the socket must be closed")
        return caught.value


async def drain(link):
    while True:
        await link.receive()


async def failure_of(link):
    with pytest.raises(VenueUnavailable) as caught:
        await link.receive()
    return caught.value


async def test_messages_go_both_ways_and_come_in_batches(autojump_clock):
    scene = Scene()
    async with scene.link() as link:
        assert (scene.peer.request.host, scene.peer.request.target) == (
            f"{HOST}:81",
            "/feed?a=%C3%A9",
        )
        await link.send("测试")
        assert await scene.peer.hear() == TextMessage("测试")
        await trio.sleep(7)
        await scene.send(frame(TEXT, b"1") + frame(TEXT, b"2"))
        assert await link.receive() == [b"1", b"2"]
        assert (link.heard_s, link.backlog) == (7, False)


async def test_frames_in_the_same_read_as_the_handshake_reply_are_delivered(autojump_clock):
    scene, second = Scene(), frame(TEXT, b"\r\n\r\n")
    async with scene.link(lambda reply: reply + frame(TEXT, b"first") + second[:3]) as link:
        with trio.testing.assert_checkpoints():
            assert await link.receive() == [b"first"]
        await scene.send(second[3:])
        assert await link.receive() == [b"\r\n\r\n"]


@pytest.mark.parametrize(
    "vary",
    [
        lambda reply: reply.replace(b"\r\n", b"\n"),
        lambda reply: b"HTTP/1.1 103 Early Hints\r\n\r\n" + reply,
        lambda reply: reply[:-2] + b"Set-Cookie: \xe9" + b"a" * 20_000 + b"\r\n\r\n",
    ],
    ids=["bare line feeds", "an interim reply", "a long header"],
)
async def test_ordinary_variations_of_the_handshake_reply_work(vary, autojump_clock):
    async with Scene().link(lambda reply: vary(reply) + frame(TEXT, b"hello")) as link:
        assert await link.receive() == [b"hello"]


async def test_a_snapshot_of_several_megabytes_fits_the_default_limit(autojump_clock):
    scene, snapshot = Scene(), b"7" * 5_000_000
    async with scene.link() as link:
        await scene.send(frame(TEXT, snapshot))
        assert await link.receive() == [snapshot]


@pytest.mark.parametrize(
    ("ending", "reason", "detail", "our_code"),
    [
        (frame(CLOSE, b"\x03\xe9going\x1b[2J"), "closed", r"code 1001 going\x1b[2J", 1000),
        (frame(PING) + frame(CLOSE), "closed", "code 1005", 1000),
        (frame(3), "unreadable", "opcode 3", 1002),
        (header(TEXT, 101), "unreadable", "limit of 100 bytes", 1002),
    ],
)
async def test_data_comes_before_the_end_and_the_end_is_answered(
    ending, reason, detail, our_code, autojump_clock
):
    scene = Scene()
    async with scene.link(message_bytes_max=100) as link:
        await scene.send(frame(TEXT, b"last") + ending + frame(TEXT, b"too late"))
        assert await link.receive() == [b"last"]
        for _ in range(2):
            failure = await failure_of(link)
            assert failure.reason == reason
            assert detail in failure.detail
    assert await scene.peer.hear_all() == [CloseConnection(our_code, "")]
    assert trio.current_time() == 0


async def test_a_failed_send_costs_none_of_the_data_that_has_come(autojump_clock):
    scene = Scene()
    async with scene.link() as link:
        await scene.send(frame(PING) + frame(TEXT, b"1"))
        await scene.far.receive_stream.aclose()
        scene.nursery.start_soon(link.send, "into the void")
        await trio.sleep(1)
        assert await link.receive() == [b"1"]
        await trio.sleep(1)
        await scene.send(frame(PING) + frame(TEXT, b"2"))
        await scene.far.aclose()
        assert await link.receive() == [b"2"]
        assert "without a close frame" in (await failure_of(link)).detail
    assert trio.current_time() == 2


async def test_a_ping_is_answered_with_its_payload_without_waiting_for_the_next_receive(
    autojump_clock,
):
    scene = Scene()
    async with scene.link() as link:
        await scene.send(frame(PING, b"one") + frame(TEXT, b"data") + frame(PING, b"two"))
        assert await link.receive() == [b"data"]
        with trio.fail_after(1):
            assert [await scene.peer.hear(), await scene.peer.hear()] == [
                Pong(b"one"),
                Pong(b"two"),
            ]


async def test_our_ping_waits_for_its_own_pong(autojump_clock):
    async def answer():
        ping = await scene.peer.hear()
        assert isinstance(ping, Ping)
        await scene.send(frame(PONG, b"unasked"))
        await trio.sleep(3)
        await scene.send(frame(PONG, bytes(ping.payload)))

    scene = Scene()
    async with scene.link(then=answer) as link, background() as nursery:
        nursery.start_soon(drain, link)
        await link.ping()
    assert trio.current_time() == 3


async def test_a_ping_flood_holds_up_no_data_and_its_last_ping_is_answered(autojump_clock):
    async def flood():
        for _ in range(100):
            await scene.send(frame(PING, bytes(125)) * 200)
        await scene.send(frame(PING, b"last") + frame(TEXT, b"data"))

    scene = Scene(clogged=True)
    async with scene.link(then=flood) as link:
        with memory_within(500_000), trio.fail_after(1):
            assert await link.receive() == [b"data"]
        pongs = 1
        while await scene.peer.hear() != Pong(b"last"):
            pongs += 1
        assert pongs < 20


@pytest.mark.parametrize("how", ["return", "cancel", "raise"])
async def test_a_close_frame_reaches_the_peer_however_we_leave(how, autojump_clock):
    scene = Scene()
    with trio.CancelScope() as scope, suppress(KeyError):
        async with scene.link():
            if how == "raise":
                raise KeyError
            if how == "cancel":
                scope.cancel()
                await trio.sleep_forever()
    assert await scene.peer.hear_all() == [CloseConnection(1000, "")]
    assert trio.current_time() == 0


@pytest.mark.parametrize("turns", range(8))
async def test_leaving_while_pings_are_being_answered_is_quiet(turns, autojump_clock):
    scene = Scene()
    async with scene.link() as link:
        await scene.send(frame(PING) * 10 + frame(TEXT, b"data"))
        await link.receive()
        for _ in range(turns):
            await trio.lowlevel.checkpoint()
    assert set(map(type, await scene.peer.hear_all())) <= {Pong, CloseConnection}
    assert trio.current_time() == 0


async def test_leaving_is_bounded_when_the_peer_reads_nothing(autojump_clock):
    async with Scene(clogged=True).link():
        pass
    assert trio.current_time() == CLOSE_S_MAX


async def test_a_send_into_a_full_buffer_fails_in_time(autojump_clock):
    with pytest.raises(VenueUnavailable, match="silent: nothing could be sent"):
        async with Scene(clogged=True).link() as link:
            await link.send("hello")
    assert trio.current_time() == SEND_S_MAX


async def test_no_frame_follows_half_of_another(autojump_clock):
    scene = Scene(clogged=True)
    async with scene.link() as link:
        with trio.move_on_after(1):
            async with background() as nursery:
                nursery.start_soon(scene.far.receive_some, 3)
                await link.ping()
        scene.nursery.start_soon(scene.peer.hear_all)
        with pytest.raises(VenueUnavailable, match="nothing could be sent"):
            await link.send("this would be read as the rest of the ping")


@pytest.mark.parametrize(
    "error", [KeyError("mine"), UnicodeError("mine"), ExceptionGroup("mine", [KeyError()])]
)
async def test_the_bodys_own_exception_comes_out_as_itself(error, autojump_clock):
    with pytest.raises(type(error)) as caught:
        async with Scene().link():
            raise error
    assert caught.value is error
    assert error.__context__ is None


@pytest.mark.parametrize(
    ("old", "new", "detail"),
    [
        (b"Accept: ", b"Accept: x", "Bad accept token"),
        (b"Sec-WebSocket-Accept", b"Other", "Bad accept token"),
        (b"Upgrade: ", b"Upgrade: x", "Upgrade"),
        (b"Connection: ", b"Connection: \xff", "decode"),
        (b"\r\n\r\n", b"\r\nSec-WebSocket-Extensions: permessage-deflate\r\n\r\n", "extension"),
    ],
)
async def test_a_wrong_acceptance_is_refused_at_once(old, new, detail, autojump_clock):
    failure = await Scene().refusal(lambda reply: reply.replace(old, new))
    assert (failure.reason, trio.current_time()) == ("unreadable", 0)
    assert detail in failure.detail


@pytest.mark.parametrize(
    "reply", [b"SSH-2.0\r\n\r\n", b"\x15\x03\x01", b"HTTP/1.1 101\r\n:\r\n\r\n"]
)
async def test_garbage_for_a_handshake_reply_is_refused_at_once(reply, autojump_clock):
    failure = await Scene().refusal(reply)
    assert (failure.reason, trio.current_time()) == ("unreachable", 0)
    assert "not HTTP" in failure.detail


@pytest.mark.parametrize(
    ("start", "more"), [(b"HTTP/1.1 101 OK\r\n", b"a: b\r\n"), (b"", b"HTTP/1.1 100 OK\r\n\r\n")]
)
async def test_an_endless_handshake_reply_is_refused_and_the_limit_is_named(
    start, more, autojump_clock
):
    scene = Scene(clogged=True)
    failure = await scene.refusal(start, then=lambda: scene.flood(more * 100))
    assert (failure.reason, trio.current_time()) == ("unreachable", 0)
    assert "65,536 bytes" in failure.detail


async def test_a_hang_up_in_the_handshake_is_reported_at_once(autojump_clock):
    scene = Scene()
    failure = await scene.refusal(b"HTTP/1.1 1", then=scene.far.aclose)
    assert (failure.reason, trio.current_time()) == ("unreachable", 0)


async def test_a_handshake_with_no_reply_is_given_up(autojump_clock):
    failure = await Scene().refusal(b"")
    assert (failure.reason, trio.current_time()) == ("unreachable", CONNECT_S_MAX)


def rejection(status, field="Server: test", body=b""):
    return f"HTTP/1.1 {status} No\r\n{field}\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body


@pytest.mark.parametrize(
    ("reply", "reason", "detail", "retry_after_s"),
    [
        (rejection(403, body=b"\xef\xbb\xbf\n<html>No</html>"), "blocked", "HTTP 403: the", 60),
        (rejection(451, body=b"restricted"), "blocked", "HTTP 451 restricted", 300),
        (rejection(429, "Retry-After: 42"), "rate_limited", "HTTP 429", 42),
        (rejection(302, "Location: /elsewhere"), "refused", "redirects are not followed", 0),
        (rejection(503), "unreachable", "HTTP 503", 0),
        (rejection(200), "refused", "HTTP 200 in place of a WebSocket", 0),
    ],
)
async def test_a_rejection_is_reported_for_what_it_is(
    reply, reason, detail, retry_after_s, autojump_clock
):
    failure = await Scene().refusal(reply)
    assert (failure.reason, failure.retry_after_s) == (reason, retry_after_s)
    assert detail in failure.detail
    assert trio.current_time() == 0


async def test_the_adapter_may_explain_a_rejection(autojump_clock):
    failure = await Scene().refusal(
        rejection(403, body=b"too often"),
        diagnose=lambda status, body: Rejection("rate_limited", body.decode(), pause_s=600),
    )
    assert (str(failure), failure.retry_after_s) == ("rate_limited: too often", 600)


@pytest.mark.parametrize("flood", [False, True])
async def test_a_rejection_whose_body_never_ends_is_still_reported(flood, autojump_clock):
    scene = Scene(clogged=True)
    then = (lambda: scene.flood(b"no " * 1000)) if flood else None
    failure = await scene.refusal(b"HTTP/1.1 451 No\r\n\r\n", then=then)
    assert (failure.reason, trio.current_time()) == ("blocked", 0 if flood else REFUSAL_S_MAX)


@pytest.mark.parametrize("address", ["ftp://a.test/secret", "wss://a.test:99999/secret", "secret"])
async def test_an_unusable_address_from_the_venue_is_a_failure_that_does_not_quote_it(
    address, autojump_clock
):
    with pytest.raises(VenueUnavailable, match="must be an address") as caught:
        async with open_link(address, Scene().dialer):
            pass
    assert "secret" not in str(caught.value)


async def test_a_handshake_that_breaks_as_it_times_out_gives_one_error(autojump_clock):
    async def break_late(max_bytes=None):
        with trio.CancelScope(shield=True):
            await trio.sleep(CONNECT_S_MAX + 1)
        raise trio.BrokenResourceError

    scene = Scene()
    scene.near.receive_some = break_late
    assert (await scene.refusal(b"")).reason == "unreachable"
