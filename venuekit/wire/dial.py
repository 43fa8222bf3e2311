"""Reaching an address: the proxy, TCP and TLS. WebSocket and REST share these settings."""

import base64
import ipaddress
import os
import ssl
import urllib.request
from functools import cached_property

import h11
import httpx
import trio

from venuekit.model.errors import UsageError, VenueUnavailable, excerpt
from venuekit.wire.network import Network
from venuekit.wire.tls import TlsStream

_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443}


def is_secure(url: httpx.URL) -> bool:
    return url.scheme in ("https", "wss")


def parse_address(text: str, what: str, schemes: tuple[str, ...]) -> httpx.URL:
    """Raises UsageError, which never repeats the text: it may hold a password."""
    try:
        url = httpx.URL(text.strip())
        if url.scheme in schemes and url.host and 0 < (url.port or 1) < 2**16:
            return url
    except (httpx.InvalidURL, AttributeError, ValueError):
        pass
    raise UsageError(
        f"{what} must be an address such as {schemes[0]}://host:port, "
        f"with the scheme {' or '.join(schemes)}."
    )


class Dialer:
    """With no `proxy`, the environment's is used (HTTPS_PROXY, ALL_PROXY, NO_PROXY and so on)."""

    def __init__(self, network: Network, proxy: str | None = None) -> None:
        self.network = network
        self._proxy = parse_address(proxy, "The proxy", ("http", "https")) if proxy else None
        self._from_environment = proxy is None and network.http is None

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
        proxies = urllib.request.getproxies_environment()
        text = proxies.get("https" if is_secure(url) else "http") or proxies.get("all")
        if not text or _is_loopback(url.host) or urllib.request.proxy_bypass(url.host):
            return None
        text = text if "://" in text else f"http://{text}"
        return parse_address(text, "The proxy in the environment", ("http", "https"))

    async def connect(self, url: httpx.URL) -> trio.abc.Stream:
        """Raises VenueUnavailable."""
        proxy = self.proxy_for(url)
        first = proxy or url
        stream = None
        try:
            stream = await self.network.open_stream(_host(first), _port(first))
            stream = await self._secure(stream, first)
            if proxy is not None:
                await _tunnel(stream, proxy, url)
                stream = await self._secure(stream, url)
        except BaseException as error:
            if stream is not None:
                await trio.aclose_forcefully(stream)
            if isinstance(error, OSError | trio.BrokenResourceError | h11.RemoteProtocolError):
                route = f" through the proxy {proxy.host}" if proxy else ""
                raise VenueUnavailable(
                    "unreachable", f"cannot connect to {url.host}{route}: {root_cause(error)}"
                ) from None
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


async def _tunnel(stream: trio.abc.Stream, proxy: httpx.URL, url: httpx.URL) -> None:
    target = f"[{_host(url)}]:{_port(url)}" if ":" in url.host else f"{_host(url)}:{_port(url)}"
    headers = [("Host", target)]
    if proxy.userinfo:
        login = base64.b64encode(f"{proxy.username}:{proxy.password}".encode()).decode()
        headers.append(("Proxy-Authorization", f"Basic {login}"))
    http = h11.Connection(h11.CLIENT)
    request = http.send(h11.Request(method="CONNECT", target=target, headers=headers))
    await stream.send_all(request + http.send(h11.EndOfMessage()))
    while not isinstance(reply := http.next_event(), h11.Response):
        if reply is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some(4096)))
    if not 200 <= reply.status_code < 300:
        raise OSError(f"it answered HTTP {reply.status_code}")


def _host(url: httpx.URL) -> str:
    return url.raw_host.decode("ascii")


def _port(url: httpx.URL) -> int:
    return url.port or _PORTS[url.scheme]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
