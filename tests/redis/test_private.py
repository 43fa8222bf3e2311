"""The command's private channels, with Redis and without."""

import json
import os
import subprocess
import sys
from functools import partial

import pytest
import trio
from websockets.sync.client import connect

from tests.redis.support import MARKET, PATIENCE_S
from venuekit.testing import open_simulator

TOKEN = "0123456789abcdef0123"
FILE = """
[accounts.main]
venue = "bybit"
key_env = "MAIN_KEY"
secret_env = "MAIN_SECRET"

[gateway.tokens.desk]
token_env = "DESK_TOKEN"
accounts = ["main"]
"""


def first_fill(address, trade):
    with connect(address, proxy=None) as client:
        client.send(json.dumps({"type": "auth", "data": {"token": TOKEN}}))
        client.send(json.dumps({"type": "subscribe", "channel": "orders"}))
        while not json.loads(client.recv(PATIENCE_S))["data"].get("certain"):
            pass
        trio.from_thread.run_sync(trade)
        while not (fills := json.loads(client.recv(PATIENCE_S))["data"].get("fills")):
            pass
    return fills[0]


@pytest.mark.parametrize("with_redis", [False, True])
async def test_a_fill_reaches_its_client_and_never_redis(redis, tmp_path, capfd, with_redis):
    (tmp_path / "g.toml").write_text(FILE)
    async with open_simulator("bybit") as sim, trio.open_nursery() as nursery:
        account = sim.add_account("bybit", "main")
        secrets = {f"MAIN_{part.upper()}": account.settings[part] for part in ("key", "secret")}
        secrets["DESK_TOKEN"] = TOKEN
        command = [sys.executable, "-m", "venuekit", "gateway", "--json", "--listen=0"]
        command += [f"--config={tmp_path / 'g.toml'}", f"--endpoint=bybit={sim.endpoints['bybit']}"]
        command += ["--duration=60"] + [f"--redis={redis.url}"] * with_redis
        run = partial(trio.run_process, command, stdout=subprocess.PIPE, env=os.environ | secrets)
        process = await nursery.start(run)
        async with process.stdout:
            [address] = json.loads(await process.stdout.receive_some())["addresses"]
            trade = partial(account.trade, MARKET, "sell", 3)
            fill = await trio.to_thread.run_sync(first_fill, address, trade)
            process.terminate()
            assert await process.wait() == 0
    assert (fill["account"], fill["symbol"], fill["size"]) == ("main", MARKET, "3")
    commands = str(await redis.call("INFO", "commandstats"))
    assert ("cmdstat_smembers" in commands) == with_redis
    assert not any(f"cmdstat_{name}" in commands for name in ("publish", "set", "eval"))
    errors = capfd.readouterr().err
    assert not any(secret in errors for secret in secrets.values())
