import io
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len
from rich.console import Console

from venuekit import BookUpdate, Changes, Level
from venuekit.cli.market_table import MarketTable, Row, figure
from venuekit.feed.health import MarketHealth


def row(market, price="9.5", state="synchronized", reason=None, depth=1, lag_s=None):
    health = MarketHealth(
        market=market,
        channel="book",
        state=state,
        reason=reason,
        detail=None,
        age_s=0.1,
        messages=1,
        rate_per_s=1,
        gaps=0,
        resyncs=0,
        lag_s=lag_s,
    )
    levels = (Level(Decimal(price), Decimal("1e13")),) * depth
    update = BookUpdate(market, 1, True, levels[0], levels[0], Changes(), levels, levels, 1, 1)
    return Row(health, update)


def render(rows, width=80, lines_max=None):
    console = Console(file=io.StringIO(), width=width, force_terminal=False)
    console.print(MarketTable().render(rows, width, lines_max))
    return console.file.getvalue()


def test_a_book_that_is_not_synchronized_has_no_prices():
    text = render([row("a:B-C", state="synchronizing", reason="gap", depth=3)])
    assert text.splitlines()[1].split()[:7] == ["a:B-C", "synchronizing", "gap", *"----"]
    assert "9.5" not in text


def test_trouble_comes_first_when_rows_do_not_fit():
    rows = [*(row(f"a:B{n}-C") for n in range(30)), row("z:B-C", state="ended", reason="delisted")]
    lines = render(rows, lines_max=10).splitlines()
    assert (len(lines), lines[1].split()[0]) == (10, "z:B-C")
    assert "and 23 more" in lines[-1]


def test_depth_gives_way_before_markets():
    text = render([row("a:B-C", depth=50), row("a:D-C", depth=50)], lines_max=11)
    assert (len(text.splitlines()), text.count("9.5"), text.count("synchronized")) == (11, 20, 2)


def test_a_name_stays_text():
    assert r"a:[red]测试\x1b[2J:smile:" in render([row("a:[red]测试\x1b[2J:smile:")])


@pytest.mark.parametrize(
    ("value", "text"),
    [("65000.10", "65000.1"), ("1e-8", "0.00000001"), ("1.2e-12", "1.2e-12"), ("1e13", "1e13")],
)
def test_figures(value, text):
    assert figure(Decimal(value)) == text


@settings(max_examples=60)
@given(
    digits=st.integers(1, 10**18 - 1),
    exponent=st.integers(-40, 20),
    name=st.integers(5, 45),
    width=st.integers(40, 120),
)
def test_a_price_is_whole_or_absent_and_the_table_fits(digits, exponent, name, width):
    price = Decimal(f"{digits}e{exponent}")
    rows = [row("m" * name, price), row("n", state="synchronizing", reason="out_of_range")]
    text = render(rows, width)
    assert Decimal(figure(price)) == price
    assert max(map(cell_len, text.splitlines())) <= width
    assert "…" not in text
    assert (figure(price) in text.split()) or (width < 80 and "bid" not in text)


def test_the_lag_is_shown_within_80_columns():
    late = row("binance:BTC-USDT-PERP", state="synchronizing", reason="lagging", lag_s=34.2)
    lines = render([late, row("okx:BTC-USDT", "104250.15", lag_s=0.04)]).splitlines()
    assert [line.split()[-1] for line in lines] == ["lag", "34.2s", "0.0s"]
    assert ("lagging" in lines[1], "104250.15" in lines[2]) == (True, True)
    assert max(map(cell_len, lines)) <= 80
