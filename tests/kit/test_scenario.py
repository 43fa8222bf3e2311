"""Scenarios, their pytest fixtures, and the examples in docs/testing.md."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
import trio

from tests.feed.support import states
from tests.support import ROOT
from venuekit import UnknownMarket, UsageError
from venuekit.testing import Scenario, Simulator
from venuekit.testing.conformance import CHECKS

MARKET = "okx:BTC-USDT"
PAGE = (ROOT / "docs" / "testing.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.S)
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


async def listen(feed):
    events = []
    async with feed.subscribe(MARKET, handler=events.append):
        await trio.sleep(10)
    return events


def test_faults_come_at_their_times_whatever_the_order_of_the_script():
    scenario = Scenario("okx")
    scenario.at(5, Simulator.disconnect, "okx")
    scenario.at(2, Simulator.spoil_update, MARKET, how="lost")
    events = scenario.run(listen)
    troubles = [(e.reason, int(e.clock_s)) for e in events if getattr(e, "reason", None)]
    assert troubles[:2] == [("gap", 2), ("closed", 5)]
    assert states(events)[-1] == ("synchronized", None)
    assert scenario.sim.violations == []


def test_steps_at_one_time_keep_their_order():
    scenario, order = Scenario("okx"), []
    for number in range(5):
        scenario.at(1, lambda _, number: order.append(number), number)
    scenario.run(listen)
    assert order == [0, 1, 2, 3, 4]


def test_a_seed_repeats_and_another_differs():
    scenario = Scenario("okx", seed=1, updates_per_s=2)
    scenario.at(2, Simulator.disconnect, "okx")
    assert scenario.run(listen) == scenario.run(listen)
    assert Scenario("okx", seed=1).run(listen) != Scenario("okx", seed=2).run(listen)


def test_a_tick_split_below_eight_decimals_is_not_rounded():
    market, scenario = "binance:PEPE-USDT", Scenario("binance")

    async def book_after_a_while(feed):
        async with feed.subscribe(market):
            await trio.sleep(5)
            return feed.book(market)

    scenario.at(1, Simulator.amend, market, tick_size="0.000000001")
    book = scenario.run(book_after_a_while)
    assert any(price * 10**8 % 1 for price, _ in book.bids[:20])
    assert book.bids[:20] == scenario.sim.book(market, book.sequence, 20).bids


def test_a_strategy_is_cancelled_when_its_time_is_up():
    assert Scenario("okx").run(listen, for_s=9) is None


def test_a_step_that_never_came_fails_the_run():
    scenario = Scenario("okx")
    scenario.at(11, Simulator.disconnect, "okx")
    with pytest.raises(AssertionError, match="ended after 10 s, before the step at 11 s"):
        scenario.run(listen)


def test_errors_come_out_as_themselves():
    async def divide(feed):
        return 1 / 0

    scenario = Scenario("okx")
    scenario.at(1, Simulator.lose_update, "okx:BTC-USTD")
    with pytest.raises(UnknownMarket, match="Did you mean"):
        scenario.run(listen)
    with pytest.raises(ZeroDivisionError):
        scenario.run(divide)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda s: s.at(-1, Simulator.pause), "`time_s` must be"),
        (lambda s: s.at(1, "disconnect"), "a plain function of the simulator"),
        (lambda s: s.at(1, listen), "a plain function of the simulator"),
        (lambda s: s.run(listen, for_s=0), "for_s must be"),
        (lambda s: s.sim, "until the scenario runs"),
        (lambda s: (s.at(1, lambda _: s.at(2, Simulator.pause)), s.run(listen)), "is running"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(UsageError, match=message):
        mistake(Scenario("okx"))


def run_pytest(folder, code, *options):
    """As in a user's project, with our plugin and only the others that `options` name."""
    (folder / "test_users.py").write_text(code, encoding="utf-8")
    plugin = PROJECT["entry-points"]["pytest11"]["venuekit"]
    return subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-W", "error", "-p", plugin, *options],
        cwd=folder,
        env={**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
        check=False,
    ).stdout


def test_the_examples_pass(tmp_path):
    code = "\n\n".join(EXAMPLES)
    # One check shows that the example works, and test_conformance.py runs the rest.
    options = ["-p", "pytest_trio.plugin", "-k", "not conforms or truth"]
    assert "5 passed" in run_pytest(tmp_path, code, *options)


def test_without_pytest_trio_the_example_catches_a_careless_strategy(tmp_path):
    careless = EXAMPLES[0].replace("        self.price = None", "        pass")
    output = run_pytest(tmp_path, careless)
    assert "3 failed" in output
    assert output.count("assert quoter.price is None") >= 3
    assert len(set(re.findall(r"assert Decimal\('(.*)'\) is None", output))) > 1  # By seed.


def test_the_plugin_imports_nothing_until_it_is_used(tmp_path):
    code = (
        "import sys\n"
        "def test_it(venue_seed):\n"
        "    assert not {'venuekit', 'trio', 'httpx', 'hypothesis'} & set(sys.modules)\n"
    )
    assert "1 passed" in run_pytest(tmp_path, code)


def test_the_page_names_every_check():
    assert [check for check in CHECKS if f"| `{check}` |" not in PAGE] == []
