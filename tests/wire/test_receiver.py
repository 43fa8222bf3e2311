"""A real socket, read with no TLS, one layer of it, or two as behind an HTTPS proxy."""

import select
import socket
import struct
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from tests.wire.peers import HOST, background, client_context, secured
from venuekit.wire.receiver import Receiver
from venuekit.wire.spinner import Spinner, make_spinner
from venuekit.wire.tls import TlsStream

any_layers = pytest.mark.parametrize("layers", [0, 1, 2])


@asynccontextmanager
async def connected(layers, spinner=None):
    """Gives a receiver that has had its first read, its stream, the far stream and far socket."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        near = socket.create_connection(listener.getsockname())
        far = listener.accept()[0]
    with near, far, trio.fail_after(30):
        client, server = (trio.SocketStream(trio.socket.from_stdlib_socket(s)) for s in (near, far))
        for _ in range(layers):
            client, server = TlsStream(client, client_context(), HOST), secured(server)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(client.do_handshake)
                nursery.start_soon(server.do_handshake)
        await server.send_all(b"headtail")
        assert await client.receive_some(4) == b"head"
        receiver = Receiver(client, spinner)
        assert await receiver.receive() == b"tail"
        yield receiver, client, server, far


@pytest.fixture(params=["sleeping", "spinning", "spinning as on Windows"])
def spinner(request, monkeypatch):
    if request.param.endswith("Windows"):
        monkeypatch.setattr("venuekit.wire.receiver.sys", SimpleNamespace(platform="win32"))
        monkeypatch.setattr("venuekit.wire.spinner.select", SimpleNamespace(select=select.select))
    return None if request.param == "sleeping" else Spinner()


@any_layers
async def test_a_burst_arrives_whole_through_cancellations_and_then_its_end(layers, spinner):
    sent, received = bytes(range(256)) * 4000, b""

    async def send():
        await server.send_all(sent)
        far.shutdown(socket.SHUT_WR)

    async with connected(layers, spinner) as (receiver, _, server, far), background() as nursery:
        nursery.start_soon(send)
        while True:
            with trio.CancelScope() as scope:
                scope.cancel()
                await receiver.receive()
            assert scope.cancelled_caught
            with trio.testing.assert_checkpoints():
                if not (data := await receiver.receive()):
                    break
            received += data
    assert received == sent


@any_layers
async def test_a_reset_is_a_broken_stream(layers, spinner):
    async with connected(layers, spinner) as (receiver, _, _, far):
        far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        far.close()
        with pytest.raises(trio.BrokenResourceError):
            await receiver.receive()


@any_layers
async def test_closing_ends_a_wait_and_refuses_the_next(layers):
    async def close():
        await trio.testing.wait_all_tasks_blocked()
        await trio.aclose_forcefully(client)

    async with connected(layers) as (receiver, client, _, _), background() as nursery:
        nursery.start_soon(close)
        for _ in range(2):
            with pytest.raises(trio.ClosedResourceError):
                await receiver.receive()


@pytest.mark.parametrize("layers", [1, 2])
async def test_a_damaged_record_is_reported_after_the_data_before_it(layers):
    async with connected(layers) as (receiver, _, server, far):
        await server.send_all(b"good")
        far.send(b"\x17\x03\x03\x00\x20" + bytes(32))
        assert await receiver.receive() == b"good"
        with pytest.raises(trio.BrokenResourceError):
            await receiver.receive()


async def test_readers_that_share_a_spinner_each_get_their_own_bytes(spinner):
    async def echo(receiver, client):
        while True:
            await client.send_all(await receiver.receive())

    async with (
        connected(1, spinner) as one,
        connected(1, spinner) as other,
        background() as nursery,
    ):
        for receiver, client, _, _ in (one, other):
            nursery.start_soon(echo, receiver, client)
        for number, (_, _, server, _) in enumerate([one, one, other, other, one, other] * 3):
            await server.send_all(bytes([number]))
            assert await server.receive_some() == bytes([number])


async def test_nothing_spins_on_a_mock_clock(autojump_clock):
    assert make_spinner() is None
