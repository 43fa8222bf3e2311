"""WebSocket and REST reach a venue alike. Every made-up host name here leads to loopback."""

import base64
import errno
import ipaddress
import logging
import threading
import traceback
import urllib.request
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
    SocksProxy,
    background,
    frame,
    read_head,
    relay,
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
SOCKS = f"socks5://{LOGIN}@proxy.test"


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
    """A venue on ports 80 and 443, an HTTP proxy on 3128 and (TLS) 3129, and SOCKS5 on 1080."""

    def __init__(self):
        self.dialed, self.tunnels, self.heads, self.closes = [], [], [], []
        self.hung_up = trio.Event()
        self.ports = {}
        self.proxy_heads = []
        self.socks = SocksProxy(self._connect, ("me", PASSWORD))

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
        self.proxy_heads.append(head := await read_head(stream))
        method, target, _ = head.decode().split(None, 2)
        if b"Proxy-Authorization: Basic " + BASIC + b"\r\n" not in head:
            return await stream.send_all(b"HTTP/1.1 407 Who?\r\nContent-Length: 0\r\n\r\n")
        self.tunnels.append(f"{method} {target}")
        async with await self._connect(int(target.rpartition(":")[2])) as onward:
            await stream.send_all(b"HTTP/1.0 200 Connection established\r\n\r\n")
            return await relay(stream, onward)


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
            (1080, world.socks.serve),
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
@pytest.mark.parametrize("proxy", [None, PROXY, SOCKS], ids=["direct", "http", "socks"])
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


@each_way
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("scheme", ["socks5", " SOCKS5H"])
async def test_a_socks_proxy_carries_everything_and_resolves_the_name(ask, secure, scheme):
    async with open_world() as world:
        assert await ask(world.dialer(SOCKS.replace("socks5", scheme)), secure) == b"hello"
    assert world.dialed == ["proxy.test:1080"]
    assert world.socks.targets == [(HOST, 443 if secure else 80)]


@pytest.mark.parametrize("host", ["192.0.2.1", "[2001:db8::1]"])
@pytest.mark.parametrize("bound", [b"\1" + bytes(4), b"\3\5proxy", b"\4" + bytes(16)])
async def test_socks_takes_each_kind_of_address_and_needs_no_login(host, bound, monkeypatch):
    monkeypatch.setenv("ALL_PROXY", "socks://proxy.test:1080/")
    async with open_world() as world:
        world.socks.login, world.socks.bound = None, bound
        assert await over_rest(world.dialer(), False, host) == b"hello"
    assert world.socks.targets == [(ipaddress.ip_address(host.strip("[]")), 80)]


@each_way
@pytest.mark.parametrize(
    ("proxy", "replies", "cause"),
    [
        ("socks5://proxy.test", b"\5\xff", "wants a login; give it as socks5://user"),
        (SOCKS, b"\5\xff", "wants a kind of login other than a password"),
        (SOCKS, b"\5\2\1\1", "refused the login"),
        (SOCKS, b"\5\2\1\0\5\2", "its rules do not allow"),
        (SOCKS, b"\5\0\5\x63", "error 99"),
        (SOCKS, b"\5\0\5\0\0\7", "not SOCKS5"),
        (SOCKS, b"\5\0\5\0\0\1\0", "ended without a whole SOCKS5 reply"),
        (SOCKS, b"HTTP/1.1 400 Bad Request\r\n\r\n", "not SOCKS5.*starts with http://"),
    ],
)
async def test_a_socks_failure_is_explained_without_the_password(
    ask, proxy, replies, cause, caplog, autojump_clock
):
    async def open_stream(host, port):
        ours, theirs = trio.testing.memory_stream_pair()
        await theirs.send_all(replies)
        await theirs.send_eof()
        return ours

    caplog.set_level(logging.DEBUG)
    with pytest.raises(VenueUnavailable, match=f"the proxy proxy.test:1080: .*{cause}") as caught:
        await ask(dialer := Dialer(Network(open_stream=open_stream), proxy))
    assert (
        "hunter2" not in f"{caplog.text} {vars(dialer)} {traceback.format_exception(caught.value)}"
    )


def test_a_login_that_socks_cannot_carry_is_refused_at_once():
    Dialer(Network(), f"socks5://me:{'x' * 255}@proxy.test")
    with pytest.raises(UsageError, match="up to 255 bytes"):
        Dialer(Network(), f"socks5://me:{'é' * 128}@proxy.test")


@pytest.mark.parametrize(
    ("no_proxy", "inside", "outside"),
    [
        ("10.0.0.0/8", "10.200.0.1", "11.0.0.1"),
        ("a.test, 192.168.1.7/24 b.test", "192.168.1.255:9000", "192.168.2.1"),
        ("172.16.0.0/255.240.0.0", "172.31.0.1", "172.32.0.1"),
        ("FD00::/8", "[fd12::1]", "[fe80::1]"),
        ("[fd00::]/8,0.0.0.0/1", "[fd12::1]", "[::2]"),
        ("fd00:0::1", "[fd00::1]", "[fd00::2]"),
        ("[fd00::1]:9000", "[fd00::1]:9000", "[fd00::1]:9001"),
        ("10.0.0.1:443", "10.0.0.1", "10.0.0.1:9000"),
        ("10.0.0.0/33,,/,10.0.0.2", "10.0.0.2", "10.0.0.1"),
        ("0.0.0.0/0", "192.0.2.1", HOST),
        ("*.Venue.test", f"api.{HOST}", f"my{HOST}"),
    ],
)
def test_no_proxy_takes_ranges_addresses_and_domains(no_proxy, inside, outside, monkeypatch):
    monkeypatch.setenv("ALL_PROXY", PROXY)
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert Dialer(Network()).proxy_for(httpx.URL(f"wss://{inside}")) is None
    assert Dialer(Network()).proxy_for(httpx.URL(f"wss://{outside}")) == PROXY


@each_way
@pytest.mark.parametrize(
    ("system", "environment", "exceptions", "dialed"),
    [
        ({"https": PROXY, "socks": "http://proxy.test:1080"}, {}, [], "proxy.test:3128"),
        ({"https": PROXY}, {}, [HOST], f"{HOST}:443"),
        ({"https": PROXY}, {"ALL_PROXY": SOCKS}, [HOST], "proxy.test:1080"),
        ({"http": PROXY}, {}, [], f"{HOST}:443"),
        # A SOCKS proxy alone, as Python reports it on macOS and then on Windows.
        ({"socks": f"http://{LOGIN}@proxy.test:1080"}, {}, [], "proxy.test:1080"),
        (
            {"socks": f"socks://{LOGIN}@proxy.test:1080", "https": "socks4://proxy.test:1080"},
            *({}, [], "proxy.test:1080"),
        ),
    ],
)
async def test_the_systems_settings_apply_unless_a_variable_is_set(
    ask, system, environment, exceptions, dialed, monkeypatch
):
    def is_exception(host):
        assert threading.current_thread() is not threading.main_thread(), "It may resolve a name."
        return host in exceptions

    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    proxies = urllib.request.getproxies_environment() or system
    monkeypatch.setattr(urllib.request, "getproxies", lambda: proxies)
    monkeypatch.setattr(urllib.request, "proxy_bypass", is_exception)
    async with open_world() as world:
        assert await ask(world.dialer()) == b"hello"
    assert world.dialed == [dialed]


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
    ["socks4://me:hunter2@a.test", "http://me:hunter2/@a.test", "http://me:hunter2@a.test:0", "?"],
)
def test_a_bad_proxy_address_is_explained_but_not_repeated(proxy, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", proxy)
    for setting in (proxy, None):
        with pytest.raises(UsageError, match=r"The proxy .*http://host:port") as caught:
            Dialer(Network(), setting).proxy_for(httpx.URL(f"wss://{HOST}"))
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@each_way
@pytest.mark.parametrize("proxy", [None, PROXY, SOCKS], ids=["direct", "http", "socks"])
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
