"""Real sockets on loopback, with the `websockets` library as an independent client."""

import json
import signal
import socket
import ssl
import subprocess
import sys
from functools import partial

import pytest
import trio
import trustme
from websockets.exceptions import ConnectionClosedOK
from websockets.sync.client import connect

from tests.gateway.support import BTC, Book, Peer, served
from venuekit.cli import main
from venuekit.testing import open_simulator

REQUEST = {"id": "a", "type": "subscribe", "channel": "orderbook", "data": {"symbol": BTC}}
LOOPBACK = {"in_memory": False, "updates_per_s": 100, "history": 100_000}


def read_through_a_gap(address, lose, **options):
    """The messages from the first snapshot to a little after the second."""
    with connect(address, proxy=None, **options) as client:
        client.send(json.dumps(REQUEST))
        assert json.loads(client.recv(10))["type"] == "subscribed"
        assert client.ping().wait(10)
        messages = [json.loads(client.recv(10)) for _ in range(10)]
        lose()
        while sum(each["type"] == "orderbook_snapshot" for each in messages[:-10]) < 2:
            messages.append(json.loads(client.recv(10)))
    assert client.close_code == 1000
    return messages


@pytest.mark.parametrize("tls", [False, True])
async def test_an_independent_client_holds_the_true_book(tls):
    authority, theirs, ours = trustme.CA(), ssl.create_default_context(), None
    if tls:
        ours = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("127.0.0.1").configure_cert(ours)
        authority.configure_trust(theirs)
    async with served(listen=["0"], simulator=LOOPBACK, ssl_context=ours) as world:
        [address] = world.gateway.addresses
        assert address.startswith("wss://127.0.0.1:" if tls else "ws://127.0.0.1:")
        lose = partial(trio.from_thread.run_sync, world.sim.lose_update, BTC)
        read = partial(read_through_a_gap, address, lose, ssl=theirs if tls else None)
        book = Book().follow(await trio.to_thread.run_sync(read), world.sim, BTC, 20)
        assert book.reasons == ["gap"]
        with trio.fail_after(10):
            while world.gateway.health().clients:
                await trio.sleep(0.01)


async def test_lines_over_tcp_and_unix_with_a_reader_that_stalls(tmp_path):
    path = tmp_path / "s"
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(str(path))
    listen = ["tcp://127.0.0.1:0", f"unix://{path}"]
    async with served(listen=listen, simulator=LOOPBACK, queue_bytes_max=100_000) as world:
        port = int(world.gateway.addresses[0].rpartition(":")[2])
        streams = await trio.open_tcp_stream("127.0.0.1", port), await trio.open_unix_socket(path)
        healthy, slow = peers = [Peer(stream, lines=True) for stream in streams]
        async with streams[0], streams[1]:
            for peer in peers:
                world.nursery.start_soon(peer.read)
                await peer.ask(REQUEST)
            await world.feed.wait_synchronized()
            slow.stalled = True
            with trio.fail_after(60):
                while not world.gateway.health().conflations:
                    world.sim.burst(BTC, moves=100)
                    await trio.sleep(0.01)
                slow.stalled = False
                while sum(each["type"] == "orderbook_snapshot" for each in slow.inbox) < 2:
                    await trio.sleep(0.05)
        books = [Book().follow(peer.drain(), world.sim, BTC, 20, 50) for peer in (healthy, slow)]
        assert [book.reasons for book in books] == [[], ["stalled"]]
    assert not path.exists()


async def test_the_command_serves_its_file_and_says_goodbye(tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "c")
    (tmp_path / "g.toml").write_text('[gateway]\nlisten = 0\ntls-cert = "c"\ndepth_max = "150"\n')

    def use(address, process):
        with connect(address, ssl=context, proxy=None) as client:
            client.send(json.dumps(REQUEST | {"data": {"symbol": "eth/usdt", "depth": 150}}))
            assert json.loads(client.recv(10))["type"] == "subscribed"
            assert len(json.loads(client.recv(10))["data"]["bids"]) == 150
            process.send_signal(signal.SIGTERM)
            with pytest.raises(ConnectionClosedOK, match="1001.*stopping"):  # noqa: RUF043
                while True:
                    client.recv(10)

    async with open_simulator("bybit") as sim, trio.open_nursery() as nursery:
        command = [sys.executable, "-m", "venuekit", "gateway", BTC, "--json", "--duration=60"]
        command += [f"--config={tmp_path / 'g.toml'}", f"--endpoint=bybit={sim.endpoints['bybit']}"]
        process = await nursery.start(partial(trio.run_process, command, stdout=subprocess.PIPE))
        async with process.stdout:
            [address] = json.loads(await process.stdout.receive_some())["addresses"]
            await trio.to_thread.run_sync(use, address, process)
            assert await process.wait() == 0


@pytest.mark.parametrize(
    ("flags", "table", "words"),
    [
        ("--venue=bybit --listen={busy}", "", "Address already in use"),
        ("--venue=bybit --listen=unix://{file}", "", "Address already in use"),
        ("--venue=bybit --listen=nowhere", "", "Write HOST:PORT"),
        ("--venue=bybt", "", "Did you mean 'bybit'"),
        ("", "", "Name what to serve"),
        ("--venue=bybit --tls-cert={file}", "", "in PEM"),
        ("--venue=bybit --tls-key={file}", "", "needs its certificate"),
        ("--venue=bybit", "orign = 1", "g.toml: [gateway] has no key 'orign'. Did you mean"),
        ("--venue=bybit", "linger_s = -1", "gateway.linger_s: Expected a number of seconds"),
    ],
)
def test_a_mistake_in_the_command_is_one_line(tmp_path, capfd, flags, table, words):
    file = tmp_path / "g.toml"
    file.write_text(f"[gateway]\n{table}")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        flags = flags.format(busy=busy.getsockname()[1], file=file).split()
        assert main(["gateway", *flags, f"--config={file}", "--duration=1"]) == 2
    assert words in capfd.readouterr().err.splitlines()[-1]
    assert file.exists()
