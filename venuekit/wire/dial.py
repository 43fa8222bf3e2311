"""Reaching an address: the proxy, TCP and TLS. WebSocket and REST share these settings."""

import base64
import os
import re
import ssl
from collections.abc import Mapping
from functools import cached_property

import h11
import httpx
import trio

from venuekit.model.errors import UsageError, VenueUnavailable, excerpt
from venuekit.wire import socks
from venuekit.wire.network import Network
from venuekit.wire.proxy_settings import find_proxy, has_system_proxy
from venuekit.wire.threads import run_in_thread
from venuekit.wire.tls import TlsStream

CONNECT_S_MAX = 10
HEAD_BYTES_MAX = 64 * 1024
USER_AGENT = "venuekit"
USER_AGENT_LENGTH_MAX = 512
_SOCKS = ("socks5", "socks5h")
_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443} | dict.fromkeys(_SOCKS, 1080)


def is_secure(url: httpx.URL) -> bool:
    return url.scheme in ("https", "wss")


def parse_address(text: str, what: str, schemes: tuple[str, ...]) -> httpx.URL:
    """Raises UsageError, which never repeats the text: it may hold a password."""
    try:
        url = httpx.URL(text.strip())
        if url.scheme in schemes and url.host and (url.port is None or 0 < url.port < 2**16):
            return url
    except (httpx.InvalidURL, AttributeError, ValueError):
        pass
    raise UsageError(
        f"{what} must be an address such as {schemes[0]}://host:port, "
        f"with the scheme {' or '.join(schemes)}."
    )


def parse_proxy(text: str, what: str = "The proxy") -> httpx.URL:
    """Raises UsageError, which never repeats the text."""
    url = parse_address(text, what, ("http", "https", *_SOCKS))
    longest = max(len(url.username.encode()), len(url.password.encode()))
    if url.scheme in _SOCKS and longest > socks.FIELD_BYTES_MAX:
        raise UsageError(
            f"{what} has a user name or password that is too long: "
            f"SOCKS5 takes up to {socks.FIELD_BYTES_MAX} bytes of each."
        )
    return url


def parse_user_agent(text: object) -> str:
    """Raises UsageError for a value that would break the header."""
    value = text.strip() if isinstance(text, str) else ""
    if len(value) > USER_AGENT_LENGTH_MAX or not re.fullmatch("[ -~]+", value):
        raise UsageError(
            f"The user agent must be one line of 1 to {USER_AGENT_LENGTH_MAX} printable ASCII "
            "characters, such as 'mydesk/1.0'."
        )
    return value


class Dialer:
    """Opens connections. With no `proxy`, that of the environment or the system is used."""

    def __init__(
        self, network: Network, proxy: str | None = None, user_agent: str | None = None
    ) -> None:
        self.network = network
        self.user_agent = USER_AGENT if user_agent is None else parse_user_agent(user_agent)
        self._proxy = parse_proxy(proxy) if proxy else None
        self._from_environment = proxy is None and network.http is None

    def headers(self, declared: Mapping[str, str]) -> httpx.Headers:
        """An adapter's own User-Agent replaces our default, but not one that the user has set."""
        sent = httpx.Headers(declared)
        if self.user_agent != USER_AGENT or "user-agent" not in sent:
            sent["User-Agent"] = self.user_agent
        return sent

    @cached_property
    def ssl_context(self) -> ssl.SSLContext:
        """The default checks, against SSL_CERT_FILE or SSL_CERT_DIR if set, or else certifi."""
        try:
            return httpx.create_ssl_context()
        except OSError as error:
            raise UsageError(
                f"SSL_CERT_FILE names {os.environ.get('SSL_CERT_FILE')!r}, which cannot be used "
                f"({excerpt(error)}). Point it at a PEM file of certificates, or unset it."
            ) from None

    def proxy_for(self, url: httpx.URL) -> httpx.URL | None:
        if not self._from_environment:
            return self._proxy
        text = find_proxy(_host(url), _port(url), secure=is_secure(url))
        where = "the system's settings" if has_system_proxy() else "the environment"
        return parse_proxy(text, f"The proxy in {where}") if text else None

    async def connect(self, url: httpx.URL) -> trio.abc.Stream:
        """Raises VenueUnavailable, within CONNECT_S_MAX. Cancelling leaves nothing open."""
        proxy = None
        try:
            with trio.fail_after(CONNECT_S_MAX):
                proxy = await self._find_proxy(url)
                return await self._open(url, proxy)
        except trio.TooSlowError:
            cause = f"no answer within {CONNECT_S_MAX} s"
        except (OSError, UnicodeError, trio.BrokenResourceError) as error:
            cause = root_cause(error)
            if isinstance(error.__cause__, ssl.SSLCertVerificationError):
                cause += "; SSL_CERT_FILE names the authorities to trust"
        route = f" through the proxy {_authority(proxy)}" if proxy else ""
        raise VenueUnavailable("unreachable", f"cannot connect to {url.host}{route}: {cause}")

    async def _find_proxy(self, url: httpx.URL) -> httpx.URL | None:
        if not (self._from_environment and has_system_proxy()):
            return self.proxy_for(url)
        return await run_in_thread("lookup", lambda: self.proxy_for(url), abandon_on_cancel=True)

    async def _open(self, url: httpx.URL, proxy: httpx.URL | None) -> trio.abc.Stream:
        first = proxy or url
        stream = await self.network.open_stream(_host(first), _port(first))
        try:
            stream = await self._secure(stream, first)
            if proxy is not None:
                if proxy.scheme in _SOCKS:
                    login = proxy.username, proxy.password
                    await socks.open_tunnel(stream, _host(url), _port(url), *login)
                else:
                    await _open_http_tunnel(stream, proxy, url, self.user_agent)
                stream = await self._secure(stream, url)
            # httpcore forgets to close a new connection whose request is already cancelled.
            await trio.lowlevel.checkpoint_if_cancelled()
        except BaseException:
            await trio.aclose_forcefully(stream)
            raise
        return stream

    async def _secure(self, stream: trio.abc.Stream, url: httpx.URL) -> trio.abc.Stream:
        if not is_secure(url):
            return stream
        secured = TlsStream(stream, self.ssl_context, _host(url))
        await secured.do_handshake()
        return secured


def root_cause(error: BaseException) -> str:
    """The innermost message: the outer ones say only that all attempts failed."""
    while inner := error.exceptions[0] if isinstance(error, ExceptionGroup) else error.__cause__:
        error = inner
    return excerpt(error) or type(error).__name__


async def receive_head(
    stream: trio.abc.Stream, http: h11.Connection
) -> h11.Response | h11.InformationalResponse:
    """The status and headers of a final reply, or of a 101. Raises trio.BrokenResourceError."""
    received_bytes = 0
    try:
        while received_bytes <= HEAD_BYTES_MAX:
            event = http.next_event()
            if isinstance(event, h11.Response | h11.InformationalResponse):
                if event.status_code == 101 or event.status_code >= 200:
                    return event
            elif data := await stream.receive_some(4096):
                received_bytes += len(data)
                http.receive_data(bytes(data))
            else:
                raise trio.BrokenResourceError("the connection ended without an HTTP reply")
    except h11.RemoteProtocolError as error:
        raise trio.BrokenResourceError(f"the reply is not HTTP ({error})") from None
    raise trio.BrokenResourceError(
        f"the reply's head is over the limit of {HEAD_BYTES_MAX:,} bytes"
    )


def http_client() -> h11.Connection:
    """One that leaves the size limit to `receive_head`, whose error names it."""
    return h11.Connection(h11.CLIENT, max_incomplete_event_size=2 * HEAD_BYTES_MAX)


async def _open_http_tunnel(
    stream: trio.abc.Stream, proxy: httpx.URL, url: httpx.URL, user_agent: str
) -> None:
    target = _authority(url)
    headers = [("Host", target), ("User-Agent", user_agent)]
    if proxy.userinfo:
        login = base64.b64encode(f"{proxy.username}:{proxy.password}".encode()).decode()
        headers.append(("Proxy-Authorization", f"Basic {login}"))
    http = http_client()
    request = http.send(h11.Request(method="CONNECT", target=target, headers=headers))
    await stream.send_all(request + http.send(h11.EndOfMessage()))
    status = (await receive_head(stream, http)).status_code
    if not 200 <= status < 300:
        remedy = "; give its login as http://user:password@host:port" if status == 407 else ""
        raise OSError(f"the proxy answered HTTP {status}{remedy}")


def _authority(url: httpx.URL) -> str:
    return f"[{_host(url)}]:{_port(url)}" if ":" in url.host else f"{_host(url)}:{_port(url)}"


def _host(url: httpx.URL) -> str:
    return url.raw_host.decode("ascii")


def _port(url: httpx.URL) -> int:
    return url.port or _PORTS[url.scheme]
