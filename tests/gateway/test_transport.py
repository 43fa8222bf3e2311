"""The odd ways in which a connection can end, or be left with nothing to write."""

import errno
import ssl
from contextlib import suppress

import trio
import trio.testing
import trustme

from tests.gateway.support import BTC, ETH, Peer, served
from venuekit.gateway.transport import ServerTls
from venuekit.testing.memory import stream_pair


async def test_nothing_is_kept_of_what_follows_the_end_of_tls(autojump_clock):
    authority, theirs = trustme.CA(), ssl.create_default_context()
    ours = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("gateway").configure_cert(ours)
    authority.configure_trust(theirs)
    async with served() as world:
        near, far = stream_pair()
        world.gateway._server.admit(far, lines=False, peer="memory", tls=(tls := ServerTls(ours)))
        secure = trio.SSLStream(near, theirs, server_hostname="gateway")
        await secure.do_handshake()
        with trio.move_on_after(0.1), suppress(trio.BrokenResourceError):
            await secure.unwrap()
        with trio.move_on_after(2), suppress(trio.BrokenResourceError):
            await near.send_all(bytes(1_000_000))
        assert tls._incoming.pending < 20_000
        await trio.sleep(2)
        assert world.gateway.health().clients == ()


async def test_a_write_that_fails_once_leaves_no_hole(autojump_clock):
    failures = []

    def send_now(data):
        raise failures.pop() if failures else BlockingIOError

    async with served() as world:
        near, far = stream_pair()
        world.gateway._server.admit(far, lines=True, peer="memory", send_now=send_now)
        world.nursery.start_soon((peer := Peer(near, lines=True)).read)
        await peer.subscribe("trades", BTC)
        await trio.sleep(1)
        failures.append(OSError(errno.ENOBUFS, "No buffer space available"))
        await trio.sleep(10)
        numbers = [each["sequence"] for each in peer.drain()]
        assert not failures
        assert numbers == list(range(1, len(numbers) + 1))


async def test_a_client_catches_up_though_its_last_batch_would_be_empty(autojump_clock):
    async with served(queue_bytes_max=10_000) as world:
        peer = await world.connect()
        await peer.ask({"method": "SUBSCRIBE", "params": ["depth.BTC_USDT"], "id": 1})
        peer.stalled = True
        while not world.gateway.health().conflations:
            world.sim.burst(BTC, moves=100)
            await trio.sleep(0.01)
        # A trade stream starts with no message. That, alone in the queue, would end the writing.
        world.sim.pause(ETH)
        await peer.send({"method": "SUBSCRIBE", "params": ["trade.ETH_USDT"], "id": 2})
        await trio.sleep(2)
        [client] = world.gateway._server._clients
        assert len(client._session.subscriptions) == 2
        assert all(parcel.data for parcel in client._session.transport.outbox)
        peer.stalled = False
        await trio.sleep(1)
        assert world.gateway.health().clients[0].behind == 0


async def test_a_last_line_needs_no_line_end(autojump_clock):
    async with served() as world:
        near, far = trio.testing.memory_stream_pair()
        world.gateway._server.admit(far, lines=True, peer="memory")
        world.nursery.start_soon((peer := Peer(near, lines=True)).read)
        await peer.write(b'{"id":1,"type":"ping"}')
        await peer.stream.send_eof()
        await peer.ended.wait()
        assert [each["type"] for each in peer.drain()] == ["pong"]
