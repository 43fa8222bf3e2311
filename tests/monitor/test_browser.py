"""The page, in headless Chromium. Any error in its console fails a test."""

import json
import re
import shutil
import threading
from concurrent.futures import Future
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import trio
from websockets.sync.client import connect

import venuekit
from tests.monitor.support import MARKUP, PERP, SPOT, TOKEN, open_desk
from tests.support import require
from venuekit.monitor import views
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]
PRICE = re.compile(r"\d\d,\d{3}\.?\d*")


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    require(path and find_spec("playwright"), "needs Chromium on the PATH, and Playwright")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def page(browser):
    with browser.new_page(viewport={"width": 1440, "height": 900}) as page:
        page.errors = []
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        yield page
        assert page.errors == []


def expect(locator):
    from playwright.sync_api import expect

    return expect(locator)


@contextmanager
def running(opener):
    """An async block on a thread of its own. `do` calls a function there."""
    entered, done = Future(), trio.Event()

    async def main():
        try:
            async with opener() as world:
                token = trio.lowlevel.current_trio_token()
                world.do = partial(trio.from_thread.run_sync, trio_token=token)
                entered.set_result(world)
                await done.wait()
        except Exception as error:
            entered.set_exception(error)

    thread = threading.Thread(target=trio.run, args=[main])
    thread.start()
    world = entered.result()
    try:
        yield world
    finally:
        world.do(done.set)
        thread.join()


def panel(page, name):
    return page.get_by_role("region", name=name, exact=True)


def leave(page):
    """Before the server goes, which the console would report."""
    page.goto("about:blank")


def test_a_book_appears_loses_sync_and_recovers(page):
    with running(open_desk) as desk:
        page.goto(desk.url)
        rows = panel(page, "Markets").locator("tbody tr")
        expect(rows).to_contain_text([SPOT, PERP])
        expect(rows.last).to_contain_text(PRICE)
        page.keyboard.type("/perp")
        expect(rows).to_have_count(1)
        rows.get_by_role("link").click()
        ladder = panel(page, "Ladder")
        expect(ladder).to_contain_text(PRICE)
        expect(panel(page, "Trades")).to_contain_text(PRICE)
        expect(panel(page, "The same pair").locator("tbody tr")).to_have_count(2)

        desk.do(desk.sim.slow_snapshot, PERP, 2.5)
        desk.do(desk.sim.lose_update, PERP)
        expect(ladder).to_contain_text(re.compile("not synchronized.*gap"))
        assert not PRICE.search(page.locator(".figures").inner_text() + ladder.inner_text())
        assert page.title().startswith("1 of 2 synchronized")
        expect(ladder).to_contain_text(PRICE)
        changes = panel(page, "Changes of state").get_by_role("listitem")
        expect(changes).to_contain_text(["synchronized", "gap"])
        leave(page)


def test_a_breach_a_gateways_client_and_every_view_on_a_phone(page):
    with running(open_desk) as desk, connect(desk.gateway.addresses[0], proxy=None) as client:
        page.goto(f"{desk.url}/#view=positions")
        rows = panel(page, "Net by asset").locator("tbody tr")
        expect(rows).to_contain_text([re.compile("BTC.*certain.*20% long"), MARKUP])
        desk.do(desk.account.trade, PERP, "buy", 10)
        expect(rows.first).to_contain_text(re.compile("breach.*120% long"))
        expect(page.get_by_role("alert")).to_contain_text("New risk is halted")
        assert page.title().startswith("New risk is halted")

        client.send(
            json.dumps({"type": "subscribe", "channel": "ticker", "data": {"symbol": SPOT}})
        )
        page.set_viewport_size({"width": 390, "height": 800})
        for view, name, text in [
            ("gateway", "Subscriptions", "ticker"),
            ("backpressure", "Connections", "connected"),
            ("markets", "Markets", "synchronized"),
            (f"market&market={PERP}", "Ladder", PRICE),
            ("positions", "Fills", "buy 10 BTC"),
        ]:
            page.goto(f"{desk.url}/#view={view}")
            expect(panel(page, name)).to_contain_text(text)
            assert page.evaluate("document.documentElement.scrollWidth") <= 390, view
        leave(page)


def test_a_replay_says_so_and_a_symbol_in_markup_is_shown_as_typed(page, tmp_path):
    # The feed folds a name's case and slashes, so the markup is whole only in the venue's words.
    market, detail = "bybit:<B>X-USDT", f"no symbol {MARKUP} <img src=x onerror=alert(1)>"
    status = {"type": "status", "ns": 1, "market": market, "channel": "book", "state": "ended"}
    records = [{"format": "venuekit-capture", "version": 1}, status | {"detail": detail}]
    (file := tmp_path / "odd.jsonl").write_text("".join(json.dumps(x) + "\n" for x in records))

    @asynccontextmanager
    async def open_replay():
        async with venuekit.open_replay(file) as feed, open_boundary_nursery() as nursery:
            await feed.wait_finished()
            yield SimpleNamespace(url=await nursery.start(venuekit.serve_dashboard, feed))
            nursery.cancel_scope.cancel()

    with running(open_replay) as replay:
        page.goto(replay.url)
        expect(panel(page, "Markets")).to_contain_text(detail)
        assert page.locator("main :is(b, img)").count() == 0
        expect(page.get_by_role("banner")).to_contain_text("end of replay, not live")
        panel(page, "Markets").get_by_role("link", name=market).click()
        expect(page.get_by_role("heading", level=1)).to_have_text(market)
        assert page.locator("main :is(b, img)").count() == 0
        leave(page)


def test_it_asks_for_the_token_greys_out_when_cut_off_and_reconnects(page):
    with running(partial(open_desk, token=TOKEN)) as desk:
        page.goto(desk.url)
        field = page.get_by_label("needs its token")
        expect(page.locator("main")).to_contain_text("VENUEKIT_DASHBOARD_TOKEN")
        for token, shown in [("not-the-token", "refused"), (TOKEN, PERP)]:
            expect(field).to_be_focused()
            expect(field).to_have_value("")
            assert page.evaluate("sessionStorage.length") == 0
            page.keyboard.type(f"{token}\n")
            expect(page.locator("main")).to_contain_text(shown)
    expect(page.get_by_role("alert")).to_contain_text("Connection lost")
    expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    assert "synchronized" not in page.get_by_role("banner").inner_text()
    for width in (1440, 390):
        page.set_viewport_size({"width": width, "height": 200})
        page.evaluate("scrollTo(0, document.body.scrollHeight)")
        expect(page.get_by_role("alert")).to_be_in_viewport(ratio=0.9)
    with running(partial(open_desk, token=TOKEN, listen=desk.url)):
        expect(page.locator("main")).to_have_css("filter", "none")
        expect(page.get_by_role("alert")).to_be_empty()
        leave(page)
    # The browser itself reports each request that is refused or fails.
    page.errors[:] = [each for each in page.errors if "Failed to load resource" not in each]


def test_a_market_that_falls_behind_shows_its_lag_and_no_prices(page):
    with running(partial(open_desk, lag_s_max=1)) as desk:
        page.goto(desk.url)
        rows = panel(page, "Markets").locator("tbody tr")
        expect(rows.last).to_contain_text(PRICE)
        page.wait_for_timeout(1500)  # The feed must first have seen the venue on time.
        desk.do(partial(desk.sim.delay_data, PERP, 2.5, over_s=3))
        expect(rows.first).to_contain_text(re.compile(f"{PERP}.*lagging"))
        expect(rows.first.locator(".late")).to_have_text(re.compile(r"[12]\.\d s"))
        assert not PRICE.search(rows.first.inner_text())
        rows.first.get_by_role("link").click()
        expect(panel(page, "Ladder")).to_contain_text("the book is behind the venue")
        expect(panel(page, "Trades")).to_contain_text(re.compile(r"not current.*lagging.*\d,\d{3}"))
        page.set_viewport_size({"width": 375, "height": 700})
        expect(page.locator(".figures .late")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        desk.do(desk.sim.delay_data, PERP, 0)
        expect(panel(page, "Ladder")).to_contain_text(PRICE)
        leave(page)


def test_a_halted_market_says_so(page):
    @asynccontextmanager
    async def open_halted():
        async with open_simulator("okx", in_memory=True) as sim, open_boundary_nursery() as nursery:
            sim.amend("okx:BTC-USDT", state="halted")
            async with sim.open_feed() as feed, feed.subscribe("okx:BTC-USDT", handler=id):
                yield SimpleNamespace(url=await nursery.start(venuekit.serve_dashboard, feed))
                nursery.cancel_scope.cancel()

    with running(open_halted) as desk:
        page.goto(desk.url)
        rows = panel(page, "Markets").locator("tbody tr")
        expect(rows).to_contain_text("halted")
        rows.get_by_role("link").click()
        expect(panel(page, "Ladder")).to_contain_text("the venue has halted this market")
        leave(page)


def test_rows_keep_their_focus_and_their_place_and_a_view_is_as_it_was_left(page, browser):
    phone = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
    with running(open_desk) as desk, browser.new_page(**phone) as touched:
        page.set_viewport_size({"width": 1000, "height": 300})
        for each in (page, touched):
            each.goto(desk.url)
            expect(panel(each, "Markets").get_by_role("link")).to_have_text([SPOT, PERP])
        links = panel(page, "Markets").get_by_role("link")
        page.get_by_role("searchbox").fill("btc")
        links.last.focus()
        desk.do(desk.sim.slow_snapshot, PERP, 60)
        desk.do(desk.sim.lose_update, PERP)
        expect(links).to_have_text([PERP, SPOT])
        expect(links.first).to_be_focused()

        rows = panel(touched, "Markets").locator("tbody tr")
        expect(rows).to_contain_text(["synchronized", "gap"])
        touched.get_by_role("button", name="Sort").tap()
        expect(rows).to_contain_text(["gap", "synchronized"])
        leave(touched)

        page.evaluate("scrollTo(0, 60)")
        for come_back in (page.go_back, page.get_by_role("link", name="Markets").last.click):
            page.keyboard.press("Enter")
            expect(page.get_by_role("heading", level=1)).to_have_text(PERP)
            assert page.evaluate("scrollY") == 0
            come_back()
            expect(links.first).to_be_focused()
            expect(page.get_by_role("searchbox")).to_have_value("btc")
            assert page.evaluate("scrollY") == 60
        page.get_by_role("link", name="positions").click()
        expect(page.get_by_placeholder("Filter by asset")).to_have_value("")
        page.get_by_role("link", name="markets").click()
        expect(page.get_by_role("searchbox")).to_have_value("btc")
        leave(page)


SWAP, INVERSE, TINY = "okx:BTC-USDT-PERP", "okx:BTC-USD-PERP", "okx:BABYDOGE-USDT"
# The text of each element that is cut off by its panel, or that takes more than one line.
MANGLED = """nodes => nodes.filter(node => {
  const range = document.createRange();
  range.selectNodeContents(node.lastChild);
  const boxes = [...range.getClientRects()], edge = node.closest(".panel, .figures");
  return boxes.some(x => x.top > boxes[0].top + 5 || x.right > edge.getBoundingClientRect().right);
}).map(node => node.textContent)"""


@asynccontextmanager
async def open_okx():
    """A low-priced coin, and an account whose sizes are in contracts."""
    async with open_simulator("okx", in_memory=True) as sim, open_boundary_nursery() as nursery:
        account = sim.add_account("okx", "main")
        limits = {"BTC": {"max_net": 10, "max_gross": 6, "accounts": {"main": {"max_net": 1}}}}
        tables = {"accounts": {"main": account.settings}, "limits": limits}
        async with (
            sim.open_feed() as feed,
            sim.open_inventory(tables) as inventory,
            feed.subscribe(SWAP, TINY, channels=["book", "trades"], handler=id),
        ):
            await inventory.wait_certain()
            url = await nursery.start(partial(venuekit.serve_dashboard, feed, inventory=inventory))
            yield SimpleNamespace(**locals())
            nursery.cancel_scope.cancel()


def test_every_breach_and_drift_is_shown_with_its_limit_and_its_units(page, monkeypatch):
    monkeypatch.setattr(views, "ENTRIES", 2)
    with running(open_okx) as desk:
        page.goto(f"{desk.url}/#view=positions")
        banners, assets = page.get_by_role("alert"), panel(page, "Net by asset")
        desk.do(desk.account.trade, INVERSE, "buy", 1009)
        expect(banners).to_contain_text(re.compile(r"halted: .* reached about \d\.\d{1,7}, past"))
        page.evaluate("Object.defineProperty(document, 'hidden', {value: true, configurable: 1})")
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        desk.do(desk.account.trade, SWAP, "buy", 600)
        expect(banners).to_contain_text(re.compile("halted.*breached.*max_gross of 6.*max_net"))
        assert page.title().startswith("New risk is halted · Limit breached")
        page.evaluate("delete document.hidden")
        expect(panel(page, "Fills")).to_contain_text(f"buy 600 contracts (6 BTC) on {SWAP} at")
        expect(assets.locator("tr", has_text=SWAP)).to_contain_text(re.compile(r"\d USDT"))
        expect(assets.locator("tr", has_text=INVERSE)).to_contain_text(re.compile(r"\d BTC"))

        page.set_viewport_size({"width": 375, "height": 800})
        passed = assets.locator(".passed")
        limits = r"main.*past max_net≈7\.\d+±1", r"all accounts.*past max_gross≈7\.\d+gross6"
        expect(passed).to_have_text([*map(re.compile, limits)])
        assert assets.locator(".scroll").evaluate("x => x.scrollWidth <= x.clientWidth")

        desk.do(desk.account.vanish, SWAP)
        desk.do(desk.account.disconnect)
        drift = "corrected from 600 contracts (6 BTC) to 0 contracts (0 BTC)"
        expect(banners).to_contain_text(drift)
        alerts = panel(page, "Drift, breaches and halts")
        expect(panel(page, "Changes of account state")).to_contain_text("certain")
        expect(alerts.get_by_role("listitem")).to_contain_text([drift, "max_gross"])
        alerts.get_by_label("Next page").click()
        expect(alerts.get_by_role("listitem")).to_contain_text(["halted", "max_net"])
        leave(page)


def test_a_low_priced_coin_is_found_and_fits_and_its_trades_turn_grey_in_an_outage(page):
    with running(open_okx) as desk:
        page.set_viewport_size({"width": 375, "height": 800})
        page.goto(desk.url)
        links = panel(page, "Markets").get_by_role("link")
        expect(panel(page, "Markets")).to_contain_text("0.00000000")
        assert links.evaluate_all(MANGLED) == []
        for word, market in [("BTCUSDT", SWAP), ("spot", TINY), ("perpetual", SWAP)]:
            page.get_by_role("searchbox").fill(word)
            expect(links).to_have_text([market])

        page.goto(f"{desk.url}/#view=market&market={TINY}")
        trades = panel(page, "Trades")
        expect(trades).to_contain_text(re.compile(r"≈[\d.]+T"))
        for width in (375, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.locator("td.num, dd").evaluate_all(MANGLED) == []

        # Missed trades are found only when the next one comes, so the break takes no time.
        desk.do(desk.sim.mute, TINY)
        desk.do(partial(desk.sim.burst, TINY, trades=70))
        desk.do(desk.sim.unmute, TINY)
        expect(panel(page, "Changes of state")).to_contain_text(re.compile(r"gap: missed \d+"))
        desk.do(desk.sim.outage, "okx", 60)
        expect(trades.locator(".stale")).to_have_css("filter", "grayscale(1)")
        leave(page)
