"""How the gateway judges its clients, and the limits on those that only hold a connection."""

import json
import socket
import sys

import pytest
import trio

from tests.gateway.support import BTC, ETH, Peer, served
from venuekit.testing.memory import stream_pair


async def test_a_client_that_reads_nothing_is_stopped_and_then_dismissed(autojump_clock):
    async with served(ping_every_s=10, ping_timeout_s=10) as world:
        idle, reader = await world.connect(lines=True), await world.connect()
        await idle.subscribe("orderbook", BTC, depth=100)
        await reader.subscribe("trades", ETH)
        assert [(x.number, x.held) for x in world.gateway.health().clients] == [
            (1, (("orderbook", BTC),)),
            (2, (("trades", ETH),)),
        ]
        idle.stalled, seen = True, {}
        while len(clients := world.gateway.health().clients) == 2:
            seen.setdefault(clients[0].state, clients[0])
            assert clients[1].state == "keeping_up"
            world.sim.burst(BTC, moves=50 * (len(seen) == 1))
            await trio.sleep(0.5)
        assert list(seen) == ["keeping_up", "behind", "stopped", "dismissed"]
        assert 5 < seen["stopped"].waiting_s < 6
        assert seen["stopped"].queued_bytes < 2**19
        assert seen["dismissed"].held == ()


@pytest.mark.realtime
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked about a socket's buffer")
@pytest.mark.parametrize("family", ["tcp", "unix"])
async def test_data_that_waits_in_the_socket_counts(family, tmp_path, monkeypatch):
    monkeypatch.setattr("venuekit.gateway.connection.STOPPED_S", 0.2)
    monkeypatch.chdir(tmp_path)
    listen = ["tcp://127.0.0.1:0" if family == "tcp" else "unix://g.sock"]
    async with served(listen=listen, ping_every_s=0.2, simulator={"updates_per_s": 50}) as world:

        async def until(state):
            with trio.fail_after(20):
                while [x.state for x in world.gateway.health().clients] != [state]:
                    await trio.sleep(0.01)

        with trio.socket.socket(socket.AF_INET if family == "tcp" else socket.AF_UNIX) as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
            port = world.gateway.addresses[0].rpartition(":")[2]
            await client.connect(("127.0.0.1", int(port)) if family == "tcp" else "g.sock")
            request = {"type": "subscribe", "channel": "orderbook", "data": {"symbol": BTC}}
            await client.send(json.dumps(request).encode() + b"\n")
            await until("stopped")
            assert world.gateway.health().clients[0].queued_bytes == 0
            world.nursery.start_soon(Peer(trio.SocketStream(client), lines=True).read)
            await until("keeping_up")


async def test_only_a_line_client_that_never_asks_is_closed(autojump_clock):
    async with served(simulator={"updates_per_s": 1}) as world:
        silent, dribbler, listener = [await world.connect(lines=True) for _ in range(3)]
        websocket = await world.connect()
        await listener.subscribe("trades", BTC)
        await trio.sleep(58)
        await dribbler.write(b'\n{"type"')
        assert not silent.ended.is_set()
        await trio.sleep(30)
        for peer in (silent, dribbler):
            assert peer.ended.is_set()
            assert "IDLE_TIMEOUT" in json.dumps(peer.drain())
        assert not listener.ended.is_set()
        assert not websocket.ended.is_set()


def admit(world, peer):
    ours, theirs = stream_pair()
    world.gateway._server.admit(theirs, lines=True, peer=peer)
    world.nursery.start_soon((client := Peer(ours, lines=True)).read)
    return client


async def test_one_address_cannot_take_every_connection(autojump_clock):
    async with served(connections_per_address_max=2) as world:
        first, _, third = (admit(world, f"127.0.0.1:{port}") for port in (1, 2, 3))
        admit(world, "127.0.0.2:1")
        refusal = json.dumps(await third.receive())
        assert "CONNECTION_LIMIT" in refusal
        assert "Your address has its limit of 2" in refusal
        await first.stream.aclose()
        await trio.sleep(2)
        admit(world, "127.0.0.1:4")
        health = world.gateway.health()
        assert [x.peer for x in health.clients] == ["127.0.0.1:2", "127.0.0.2:1", "127.0.0.1:4"]
        assert health.refusals == 1


@pytest.mark.parametrize(("peer", "refusals"), [("192.0.2.1:1", 1), ("::1:1", 0), ("unix", 0)])
async def test_by_default_the_cap_spares_this_machine(autojump_clock, peer, refusals):
    async with served() as world:
        world.gateway._server._by_address[peer.rsplit(":", 1)[0]] = 2_000
        admit(world, peer)  # In memory: the address is only a label.
        assert world.gateway.health().refusals == refusals
