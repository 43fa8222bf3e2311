"""WebSocket and REST reach a venue alike. Every made-up host name here leads to loopback."""

import base64
import errno
import logging
import traceback
from contextlib import asynccontextmanager, suppress
from functools import partial

import httpx
import pytest
import trio
import trio.testing

from tests.wire.peers import (
    AUTHORITY,
    HOST,
    TEXT,
    Peer,
    background,
    frame,
    read_head,
    rest_client,
    secured,
)
from venuekit.adapter.venue import Request
from venuekit.model.errors import UsageError, VenueUnavailable
from venuekit.wire.dial import CONNECT_S_MAX, Dialer
from venuekit.wire.network import Network
from venuekit.wire.websocket import open_link

PASSWORD = "hunter2:@é"
LOGIN = "me:hunter2%3A%40%C3%A9"
BASIC = base64.b64encode(f"me:{PASSWORD}".encode())
PROXY = f"http://{LOGIN}@proxy.test:3128"


async def over_websocket(dialer, secure=True, host=HOST):
    async with open_link(f"ws{'s' * secure}://{host}/", dialer) as link:
        return (await link.receive())[0]


async def over_rest(dialer, secure=True, host=HOST):
    client = rest_client(dialer, f"http{'s' * secure}://{host}")
    try:
        return (await client.fetch(Request("/"))).body
    finally:
        await client.aclose()


each_way = pytest.mark.parametrize("ask", [over_websocket, over_rest])


class World:
    """A venue on ports 80 and 443, and a proxy on 3128 and, with TLS, on 3129."""

    def __init__(self):
        self.dialed, self.tunnels, self.heads, self.closes = [], [], [], []
        self.hung_up = trio.Event()
        self.ports = {}
        self.proxy_heads = []

    def dialer(self, proxy=None, user_agent=None):
        async def open_stream(host, port):
            self.dialed.append(f"{host}:{port}")
            return await self._connect(port)

        return Dialer(Network(open_stream=open_stream), proxy, user_agent)

    async def _connect(self, port):
        return await trio.open_tcp_stream("127.0.0.1", self.ports[port])

    async def venue(self, stream):
        self.heads.append(head := await read_head(stream))
        if b"websocket" in head.lower():
            peer = Peer(stream)
            await stream.send_all(peer.acceptance(head) + frame(TEXT, b"hello"))
            self.closes += [event.code for event in await peer.hear_all() if hasattr(event, "code")]
        else:
            await stream.send_all(b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello")

    async def proxy(self, stream):
        async def pump(source, sink):
            async for data in source:
                await sink.send_all(data)
            nursery.cancel_scope.cancel()

        self.proxy_heads.append(head := await read_head(stream))
        method, target, _ = head.decode().split(None, 2)
        if b"Proxy-Authorization: Basic " + BASIC + b"\r\n" not in head:
            return await stream.send_all(b"HTTP/1.1 407 Who?\r\nContent-Length: 0\r\n\r\n")
        self.tunnels.append(f"{method} {target}")
        async with await self._connect(int(target.rpartition(":")[2])) as onward:
            await stream.send_all(b"HTTP/1.0 200 Connection established\r\n\r\n")
            async with background() as nursery:
                nursery.start_soon(pump, onward, stream)
                return await pump(stream, onward)


@asynccontextmanager
async def open_world():
    async def handle(serve, secure, stream):
        with suppress(trio.BrokenResourceError):
            async with stream:
                await serve(secured(stream) if secure else stream)
        world.hung_up.set()

    world = World()
    async with background() as nursery:
        for port, serve in [
            (80, world.venue),
            (443, world.venue),
            (3128, world.proxy),
            (3129, world.proxy),
        ]:
            handler = partial(handle, serve, port in (443, 3129))
            [listener] = await nursery.start(partial(trio.serve_tcp, handler, 0, host="127.0.0.1"))
            world.ports[port] = listener.socket.getsockname()[1]
        with trio.fail_after(30):
            yield world


@pytest.fixture(autouse=True)
def _trust(_plain_environment, monkeypatch, tmp_path):
    AUTHORITY.cert_pem.write_to_path(tmp_path / "authority.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "authority.pem"))


@each_way
async def test_an_authority_is_trusted_only_if_ssl_cert_file_names_it(ask, monkeypatch):
    async with open_world() as world:
        assert await ask(world.dialer()) == b"hello"
        monkeypatch.delenv("SSL_CERT_FILE")
        with pytest.raises(VenueUnavailable, match=r"unreachable: .*verify failed.*SSL_CERT_FILE"):
            await ask(world.dialer())


@each_way
@pytest.mark.parametrize("proxy", [None, PROXY], ids=["direct", "proxied"])
async def test_a_certificate_for_another_host_is_refused(ask, proxy):
    async with open_world() as world:
        with pytest.raises(VenueUnavailable, match="Hostname mismatch"):
            await ask(world.dialer(proxy), host="other.test")
        assert not any(world.heads)


@each_way
async def test_a_missing_ssl_cert_file_is_named(ask, monkeypatch, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    async with open_world() as world:
        with pytest.raises(UsageError, match=r"SSL_CERT_FILE names .*absent\.pem"):
            await ask(world.dialer())


@each_way
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    "proxy", [PROXY, f" HTTPS://{LOGIN}@proxy.test:3129/ "], ids=["http", "tls"]
)
async def test_one_proxy_setting_carries_everything(ask, secure, proxy):
    async with open_world() as world:
        assert await ask(world.dialer(proxy), secure) == b"hello"
    assert world.dialed == [f"proxy.test:{3128 if proxy == PROXY else 3129}"]
    assert world.tunnels == [f"CONNECT {HOST}:{443 if secure else 80}"]
    assert BASIC not in world.heads[0]
    assert f"Host: {HOST}\r\n".encode() in world.heads[0]


@each_way
@pytest.mark.parametrize(
    ("environment", "setting", "proxied"),
    [
        ({"HTTPS_PROXY": PROXY}, None, True),
        ({"all_proxy": PROXY.removeprefix("http://")}, None, True),
        ({"HTTP_PROXY": PROXY}, None, False),
        ({"HTTPS_PROXY": PROXY, "NO_PROXY": "other.test, .test"}, None, False),
        ({"HTTPS_PROXY": PROXY, "NO_PROXY": f"{HOST}:443"}, None, False),
        ({"HTTPS_PROXY": PROXY, "NO_PROXY": "*"}, None, False),
        ({"HTTPS_PROXY": PROXY, "NO_PROXY": "other.test"}, None, True),
        ({"HTTPS_PROXY": PROXY}, "", False),
        ({"HTTPS_PROXY": "http://other.test:80", "NO_PROXY": "*"}, PROXY, True),
    ],
)
async def test_the_environment_applies_to_both_alike(
    ask, environment, setting, proxied, monkeypatch
):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    async with open_world() as world:
        assert await ask(world.dialer(setting)) == b"hello"
    assert world.dialed == ["proxy.test:3128" if proxied else f"{HOST}:443"]


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "[::1]"])
def test_the_environments_proxy_is_not_used_for_loopback(host, monkeypatch):
    monkeypatch.setenv("ALL_PROXY", PROXY)
    assert Dialer(Network()).proxy_for(httpx.URL(f"ws://{host}:9000")) is None


@each_way
async def test_a_refusing_proxy_is_named_and_no_password_shows(ask, caplog):
    caplog.set_level(logging.DEBUG)
    async with open_world() as world:
        await ask(good := world.dialer(PROXY))
        with pytest.raises(VenueUnavailable) as caught:
            await ask(bad := world.dialer(PROXY.replace("me:", "you:")))
    assert caught.value.reason == "unreachable"
    assert "the proxy proxy.test:3128: the proxy answered HTTP 407; give its" in caught.value.detail
    assert ("httpcore" if ask is over_rest else "trio-websocket") in caplog.text
    shown = f"{caplog.text} {vars(good)} {vars(bad)} {traceback.format_exception(caught.value)}"
    assert "hunter2" not in shown
    assert BASIC.decode() not in shown


@pytest.mark.parametrize(
    "proxy",
    ["socks5://me:hunter2@a.test", "http://me:hunter2/@a.test", "http://me:hunter2@a.test:0", "?"],
)
def test_a_bad_proxy_address_is_explained_but_not_repeated(proxy, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", proxy)
    for setting in (proxy, None):
        with pytest.raises(UsageError, match=r"The proxy .*http://host:port") as caught:
            Dialer(Network(), setting).proxy_for(httpx.URL(f"wss://{HOST}"))
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@each_way
@pytest.mark.parametrize("proxy", [None, PROXY], ids=["direct", "proxied"])
async def test_a_mute_host_is_given_up(ask, proxy, autojump_clock):
    async def open_stream(host, port):
        return trio.testing.memory_stream_pair()[0]

    with pytest.raises(VenueUnavailable, match=f"unreachable: cannot connect to {HOST}.*no answer"):
        await ask(Dialer(Network(open_stream=open_stream), proxy))
    assert trio.current_time() == CONNECT_S_MAX


@each_way
async def test_a_failure_to_connect_gives_its_root_cause(ask):
    async def open_stream(host, port):
        attempts = ExceptionGroup("attempts", [OSError(errno.ECONNREFUSED, "Connection refused")])
        raise OSError("all attempts failed") from attempts

    with pytest.raises(VenueUnavailable, match=f"cannot connect to {HOST}: .*Connection refused"):
        await ask(Dialer(Network(open_stream=open_stream)))


async def test_rest_does_not_reuse_a_connection_that_the_venue_has_closed():
    async with open_world() as world:
        client = rest_client(world.dialer())
        await client.fetch(Request("/"))
        await world.hung_up.wait()
        assert (await client.fetch(Request("/"))).body == b"hello"
        await client.aclose()


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("turns", range(4))
async def test_a_close_frame_follows_a_send_that_was_cancelled_at_any_point(secure, turns):
    async with open_world() as world:
        with trio.CancelScope() as scope:
            async with (
                open_link(f"ws{'s' * secure}://{HOST}/", world.dialer()) as link,
                trio.open_nursery() as nursery,
            ):
                await link.receive()
                nursery.start_soon(link.send, "unsubscribe")
                for _ in range(turns):
                    await trio.lowlevel.checkpoint()
                scope.cancel()
        await world.hung_up.wait()
    assert world.closes == [1000]


@each_way
@pytest.mark.parametrize(("given", "sent"), [(None, b"venuekit"), (" desk/1 (x)\n", b"desk/1 (x)")])
async def test_the_venue_and_the_proxy_are_each_sent_one_user_agent(ask, given, sent):
    async with open_world() as world:
        await ask(world.dialer(PROXY, given))
    for head in (world.proxy_heads[0], world.heads[0]):
        fields = [line.partition(b": ") for line in head.split(b"\r\n")]
        assert [value for name, _, value in fields if name.lower() == b"user-agent"] == [sent]


@pytest.mark.parametrize("value", ["", " ", "a\r\nCookie: b", "a\0", "café", "a" * 513, b"a", 1])
def test_a_user_agent_that_would_break_the_header_is_refused(value):
    with pytest.raises(UsageError, match="The user agent must be one line"):
        Dialer(Network(), None, value)
