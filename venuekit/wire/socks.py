"""The client's side of a SOCKS5 handshake (RFC 1928), with a password login (RFC 1929).

The libraries for this either open the socket themselves, which is the dialer's job, or expect
each reply to arrive in one piece.
"""

import ipaddress

import trio

FIELD_BYTES_MAX = 255

_VERSION, _LOGIN_VERSION, _CONNECT = 5, 1, 1
_NO_LOGIN, _PASSWORD_LOGIN = 0, 2
_IPV4, _NAME, _IPV6 = 1, 3, 4
_LOGIN_FORM = "socks5://user:password@host:port"
_NOT_SOCKS = "the reply is not SOCKS5; the address of an HTTP proxy starts with http://"
_FAILURES = {
    1: "it has failed",
    2: "its rules do not allow this connection",
    3: "the network is unreachable",
    4: "the host is unreachable",
    5: "the host refused the connection",
    6: "the host did not answer in time",
    7: "it does not make TCP connections",
    8: "it does not take this kind of address",
}


async def open_tunnel(
    stream: trio.abc.Stream, host: str, port: int, username: str, password: str
) -> None:
    """Have the proxy at the end of `stream` connect it to `host`, which the proxy resolves.

    Raises OSError or trio.BrokenResourceError, and neither repeats the login.
    """
    await _log_in(stream, username, password)
    await stream.send_all(bytes([_VERSION, _CONNECT, 0]) + _address(host) + port.to_bytes(2))
    if code := await _receive_answer(stream):
        raise OSError(f"the proxy answered that {_FAILURES.get(code, f'it had error {code}')}")
    # The proxy's own address follows. It is of no use, but must not be taken for the venue's data.
    _, kind = await _receive(stream, 2)
    if kind not in (_IPV4, _NAME, _IPV6):
        raise OSError(_NOT_SOCKS)
    length = 4 if kind == _IPV4 else 16 if kind == _IPV6 else (await _receive(stream, 1))[0]
    await _receive(stream, length + 2)


async def _log_in(stream: trio.abc.Stream, username: str, password: str) -> None:
    methods = bytes([_NO_LOGIN, _PASSWORD_LOGIN] if username or password else [_NO_LOGIN])
    await stream.send_all(bytes([_VERSION]) + _with_length(methods))
    method = await _receive_answer(stream)
    if method not in methods:
        if _PASSWORD_LOGIN in methods:
            raise OSError("the proxy wants a kind of login other than a password")
        raise OSError(f"the proxy wants a login; give it as {_LOGIN_FORM}")
    if method == _PASSWORD_LOGIN:
        login = _with_length(username.encode()) + _with_length(password.encode())
        await stream.send_all(bytes([_LOGIN_VERSION]) + login)
        _, status = await _receive(stream, 2)
        if status:
            raise OSError(f"the proxy refused the login; check it in {_LOGIN_FORM}")


def _address(host: str) -> bytes:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return bytes([_NAME]) + _with_length(host.encode("ascii"))
    return bytes([_IPV4 if address.version == 4 else _IPV6]) + address.packed


def _with_length(field: bytes) -> bytes:
    if len(field) > FIELD_BYTES_MAX:
        raise OSError(f"SOCKS5 takes no name of over {FIELD_BYTES_MAX} bytes")
    return bytes([len(field)]) + field


async def _receive_answer(stream: trio.abc.Stream) -> int:
    version, answer = await _receive(stream, 2)
    if version != _VERSION:
        raise OSError(_NOT_SOCKS)
    return answer


async def _receive(stream: trio.abc.Stream, count: int) -> bytes:
    received = b""
    while len(received) < count:
        if not (data := await stream.receive_some(count - len(received))):
            raise trio.BrokenResourceError("the connection ended without a whole SOCKS5 reply")
        received += data
    return received
