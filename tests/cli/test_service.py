"""What a service needs: a JSON log, the dashboard in its file, and the example unit."""

import json
import logging
import re
import shlex
from datetime import UTC, datetime, timedelta

import pytest
import trio

from tests.feed.support import simulated
from tests.support import ROOT
from venuekit.cli.output import open_output
from venuekit.model.log import log

MARKET = "bybit:BTC-USDT"


def logged(text):
    return [json.loads(line) for line in text.splitlines()]


async def test_a_gap_is_logged_with_its_date_market_and_reason(autojump_clock, capfd):
    with open_output() as output:
        output.logs_json = True
        async with simulated(MARKET) as (sim, feed), feed.subscribe(MARKET, handler=id):
            await feed.wait_synchronized()
            sim.lose_update(MARKET)
            await trio.sleep(2)
        log(logging.ERROR, "%s", 'http://me:hunter2@proxy said\n"é\x1b"')
    *_, gap, odd = logged(capfd.readouterr().err)
    fields = [gap[name] for name in ("level", "market", "channel", "reason", "venue", "account")]
    assert fields == ["WARNING", MARKET, "book", "gap", "bybit", None]
    assert abs(datetime.fromisoformat(gap["time"]) - datetime.now(UTC)) < timedelta(hours=1)
    assert (odd["message"], odd["market"]) == ('http://***@proxy said "é\\x1b"', None)


def test_changes_of_state_and_the_last_error_are_json_too(cli, endpoints):
    result = cli("watch", MARKET, *endpoints, "--duration=2", "--log-format", "JSON")
    assert any(x["market"] == MARKET and "synchronized" in x["message"] for x in logged(result.err))
    result = cli("watch", MARKET, "--duration=soon", "--log-format=json")
    (error,) = logged(result.err)
    assert (result.status, error["level"]) == (2, "ERROR")
    assert "--duration" in error["message"]


def test_the_example_unit_runs_with_the_example_file(cli, endpoints, tmp_path):
    unit = (ROOT / "docs/examples/venuekit.service").read_text(encoding="utf-8")
    manual = (ROOT / "docs/service.md").read_text(encoding="utf-8")
    file = tmp_path / "venuekit.toml"
    file.write_text(re.sub(r':\d+"', ':0"', re.search(r"```toml\n(.*?)```", manual, re.S)[1]))
    _, *words = shlex.split(re.search(r"^ExecStart=(.*)", unit, re.M)[1])
    words[words.index("--config") + 1] = file
    result = cli(*words, *endpoints, "--duration=3")
    assert result.status == 0
    assert any(x["message"].startswith("Dashboard: http://127.0.0.1:") for x in logged(result.err))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ('dashboard = "nowhere"', "dashboard: Cannot serve the dashboard on 'nowhere'"),
        ("[dashboard]\nport = 1", 'Write dashboard = "127.0.0.1:8080"'),
        ('[feed]\ndashboard = "127.0.0.1:0"', "at the top of the file"),
    ],
)
def test_a_mistake_in_the_dashboard_key_is_explained(cli, endpoints, tmp_path, text, remedy):
    (file := tmp_path / "venuekit.toml").write_text(text)
    result = cli("watch", MARKET, *endpoints, "--config", file, "--duration=1")
    assert result.status == 2
    assert remedy in result.err


def test_the_flag_overrides_the_key(cli, endpoints, tmp_path):
    (file := tmp_path / "venuekit.toml").write_text('dashboard = "nowhere"')
    result = cli("watch", MARKET, *endpoints, "--config", file, "--duration=1", "--dashboard=0")
    assert "Dashboard: http://127.0.0.1:" in result.err
