"""The manual's programs run, its links lead somewhere, and it covers every public name."""

import importlib
import re

import attrs
import pytest
import trio
import trio.testing

import venuekit
import venuekit.testing
from tests.support import EXCHANGES, ROOT
from venuekit.model.events import Reason, State

VENUE_PAGES = sorted((ROOT / "docs" / "venues").glob("*.md"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *VENUE_PAGES]
PUBLIC = [
    *("", ".aio", ".blocking", ".adapter", ".adapter.accounts"),
    *(".testing", ".testing.accounts", ".testing.strategies", ".testing.conformance"),
]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def programs(page):
    return re.findall(r"```python\n(.*?)```", read(page), re.S)


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a program's `main` for a few seconds, with every venue in memory."""
    open_simulator = venuekit.testing.open_simulator
    monkeypatch.setattr(
        venuekit.testing, "open_simulator", lambda *venues: open_simulator(*venues, in_memory=True)
    )

    async def briefly(main):
        async with open_simulator(in_memory=True) as live:
            monkeypatch.setattr(venuekit, "open_feed", live.open_feed)
            with trio.move_on_after(5):
                await main()

    def run(*parts):
        names = {}
        exec("".join(parts).replace("trio.run(main)", ""), names)
        trio.run(briefly, names["main"], clock=trio.testing.MockClock(autojump_threshold=0))
        return capsys.readouterr().out

    return run


def test_the_readmes_program_prints_both_books(run):
    printed = run(programs("README.md")[0])
    for market in ("binance:BTC-USDT", "okx:BTC-USDT"):
        assert f"{market} synchronized None\n{market} Level(price=Decimal(" in printed


def test_each_step_of_the_tutorial_prints_what_it_says(run):
    first, broken, asking, live = programs("docs/tutorial.md")
    for printed in (run(first), run(first, live)):
        assert re.search(r"okx:BTC-USDT-PERP synchronized \nokx:BTC-USDT-PERP \d", printed)
    lines = [line.strip() for line in run(first, broken).splitlines() if "bybit" in line]
    assert re.search(r"```text\n(.*?)```", read("docs/tutorial.md"), re.S)[1] in "\n".join(lines)
    top, best, error = run(first, asking).splitlines()
    assert top.count("Level(") == 3
    assert "quantity=" in best
    assert error.startswith("okx:BTC-USDT-PERP is disconnected (closed")


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_the_pinned_ones_and_all_documented(module):
    module = importlib.import_module(f"venuekit{module}")
    pinned = re.search(rf"^{module.__name__}:\n(.*?)$", read("tests/docs/public.txt") + "\n", re.M)
    assert sorted(module.__all__) == pinned[1].split()
    assert set(module.__all__) <= set(dir(module))
    written = set(re.findall(r"\w+", "".join(map(read, PAGES))))
    assert [
        name for name in module.__all__ if not getattr(module, name) or name not in written
    ] == []


def test_the_reference_has_every_field_state_and_reason():
    events = (*venuekit.Event.__args__, venuekit.Book)
    words = {field for event in events for field in event.__struct_fields__} - {"clock_s"}
    words |= {*State.__args__, *Reason.__args__, *attrs.fields_dict(venuekit.Instrument)}
    words |= {*venuekit.open_feed.__kwdefaults__, *attrs.fields_dict(venuekit.Health)}
    assert [word for word in words if f"`{word}`" not in read("docs/python-api.md")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```", "", read(page), flags=re.S)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    if page not in VENUE_PAGES:
        assert page.name == "README.md" or f"(docs/{page.name})" in read("README.md")


@pytest.mark.parametrize("venue", [*EXCHANGES, "lx"])
def test_each_venue_has_a_page_that_the_overview_leads_to(venue):
    assert f"(venues/{venue}.md)" in read("docs/venues.md")
    assert venue == "lx" or "## What has met real traffic" in read(f"docs/venues/{venue}.md")


def test_the_gateways_program_listens(run):
    assert re.match(r"\('ws://127.0.0.1:\d+',\) 0 clients", run(programs("docs/gateway.md")[0]))


def test_the_dashboards_program_prints_its_address(run):
    importlib.import_module("venuekit.monitor.web")  # Or the mock clock would outrun the import.
    importlib.import_module("venuekit.monitor.connections")
    assert re.fullmatch(r"http://127.0.0.1:\d+\n", run(programs("docs/dashboard.md")[0]))
