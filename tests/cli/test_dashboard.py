import re
import socket

import httpx
import pytest
import trio

from tests.cli.test_positions import ACCOUNT

MARKET = "bybit:BTC-USDT"
GATEWAY_TOKEN = '[gateway.tokens.desk]\ntoken_env = "DESK_TOKEN"\naccounts = ["main"]\n'
NOT_READY = {
    "publish": "nothing is published (no connection to Redis",
    "positions": "account main is uncertain",
    "gateway of accounts": "account main is uncertain",
}


@pytest.fixture
def arguments(cli, endpoints, tmp_path, monkeypatch):
    """What each command needs to keep running."""
    with socket.socket() as no_redis:
        no_redis.bind(("127.0.0.1", 0))

        def arguments(command):
            file = tmp_path / "file"
            if command == "replay":
                cli("watch", MARKET, *endpoints, "--duration=1", "--record", file)
                return [file, "--speed=0.001"]
            if command in ("positions", "gateway of accounts"):
                file.write_text(ACCOUNT.format("main", "MAIN") + GATEWAY_TOKEN)
                monkeypatch.setenv("DESK_TOKEN", "fedcba9876543210")
                monkeypatch.setenv("MAIN_KEY", "key")
                monkeypatch.setenv("MAIN_SECRET", "secret")
                listen = [] if command == "positions" else ["--listen=0"]
                return ["--config", file, f"--endpoint=bybit=http://{address}", *listen]
            own = {"gateway": ["--listen=0"], "publish": [f"--redis=redis://{address}"]}
            return [] if command == "demo" else [MARKET, *endpoints, *own.get(command, [])]

        address = f"127.0.0.1:{no_redis.getsockname()[1]}"
        yield arguments


@pytest.mark.parametrize(
    ("command", "views"),
    [
        ("demo", "markets market positions backpressure"),
        ("watch", "markets market backpressure"),
        ("replay", "markets market backpressure"),
        ("publish", "markets market backpressure"),
        ("gateway", "markets market backpressure gateway"),
        ("gateway of accounts", "markets market positions backpressure gateway"),
        ("positions", "positions"),
    ],
)
def test_each_command_serves_its_views(spawn, arguments, monkeypatch, command, views):
    monkeypatch.setenv("VENUEKIT_DASHBOARD_TOKEN", token := "0123456789abcdef")

    async def main(*given):
        async with spawn(command.split()[0], *given, "--dashboard=0") as process:
            said = b""
            while not (found := re.search(rb"Dashboard: (\S+)\n", said)):
                said += await process.stderr.receive_some()
            async with httpx.AsyncClient(base_url=found[1].decode(), trust_env=False) as client:
                assert (await client.get("/metrics")).status_code == 401
                client.headers["authorization"] = f"Bearer {token}"
                for view in views.split():
                    sample = (await client.get(f"/sample?view={view}")).json()
                    assert (sample["view"], sample["views"]) == (view, views.split())
                if said := NOT_READY.get(command):
                    ready = await client.get("/ready")
                    assert (ready.status_code, said in ready.text) == (503, True)
                process.terminate()
                assert await process.wait() == 0

    trio.run(main, *arguments(command))


def test_a_gateways_accounts_are_not_shown_without_a_token(cli, arguments, monkeypatch):
    monkeypatch.delenv("VENUEKIT_DASHBOARD_TOKEN", raising=False)
    result = cli("gateway", *arguments("gateway of accounts"), "--dashboard=0", "--duration=1")
    assert (result.status, "Set VENUEKIT_DASHBOARD_TOKEN" in result.err) == (2, True)


def test_a_port_in_use_is_one_line_and_leaves_no_recording(cli, endpoints, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        flags = ["--dashboard", address, "--record", tmp_path / "day.jsonl"]
        result = cli("watch", MARKET, *endpoints, *flags)
    assert (result.status, [*tmp_path.iterdir()]) == (2, [])
    assert re.fullmatch(
        rf"venuekit: Cannot listen on http://{address} .* choose another.\n", result.err
    )
