"""Consumers and gateway clients in trouble, on the page and in the metrics."""

import json
import re
import socket
import sys
import time
from contextlib import ExitStack, asynccontextmanager

import httpx
import pytest
from websockets.sync.client import connect

from tests.monitor.support import MARKUP, PERP, SPOT, open_desk
from tests.monitor.test_browser import browser, expect, leave, page, panel, running  # noqa: F401


def metrics(desk):
    return httpx.get(f"{desk.url}/metrics", trust_env=False).text


def fits_a_phone(page):  # noqa: F811
    page.set_viewport_size({"width": 390, "height": 800})
    return page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_stopped_consumer_and_a_slow_handler_are_named(page, monkeypatch):  # noqa: F811
    monkeypatch.setattr("venuekit.feed.consumer_stats.STOPPED_S", 0.5)

    @asynccontextmanager
    async def open_troubled():
        async with (
            open_desk() as desk,
            desk.feed.subscribe(SPOT, name="pricer", handler=lambda _: time.sleep(0.01)),
            desk.feed.subscribe(PERP, name=MARKUP),
        ):
            yield desk

    with running(open_troubled) as desk:
        page.goto(desk.url)
        expect(page.get_by_role("banner")).to_contain_text(f"stream {MARKUP}: stopped, and 1 more")
        assert "stopped" in page.title()
        page.get_by_role("link", name="backpressure").click()
        rows = panel(page, "Streams").locator("tbody tr")
        expect(rows.first).to_contain_text(re.compile(rf"{MARKUP}.*stopped.*\d m?s"))
        expect(rows.nth(1)).to_contain_text(re.compile(r"pricer.*slow handler.*\d%"))
        expect(rows.last).to_contain_text("keeping up")
        assert fits_a_phone(page)
        text = metrics(desk)
        assert float(re.search(rf'_waiting_seconds{{name="{MARKUP}".*}} (.*)', text)[1]) > 0.5
        assert float(re.search(r'_handler_seconds_total{name="pricer".*} (.*)', text)[1]) > 0.02
        assert f'venuekit_stream_state{{name="{MARKUP}",state="stopped"' in text
        leave(page)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked about a socket's buffer")
def test_a_client_that_reads_nothing_and_a_filter_on_both_tables(page, monkeypatch):  # noqa: F811
    monkeypatch.setattr("venuekit.gateway.connection.STOPPED_S", 0.5)
    with running(open_desk) as desk, ExitStack() as stack:
        url, peers = desk.gateway.addresses[0], []
        for market, queue_max in ((SPOT, None), (PERP, 1)):
            link = stack.enter_context(socket.socket())
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
            link.connect(("127.0.0.1", int(url.rpartition(":")[2])))
            client = stack.enter_context(
                connect(url, sock=link, max_queue=queue_max, close_timeout=0)
            )
            for channel in ("orderbook", "trades"):
                request = {"type": "subscribe", "channel": channel, "data": {"symbol": market}}
                client.send(json.dumps(request))
            peers.append(f"127.0.0.1:{link.getsockname()[1]}")
        page.goto(f"{desk.url}/#view=gateway")
        clients = panel(page, "Clients").locator("tbody tr")
        held = panel(page, "Subscriptions").locator("tbody tr")
        expect(held).to_have_count(4)
        desk.do(lambda: desk.sim.burst(PERP, trades=100))
        expect(clients.first).to_contain_text(re.compile(f"{peers[1]}.*stopped.*{PERP} orderbook"))
        expect(clients.last).to_contain_text("keeping up")
        expect(page.get_by_role("banner")).to_contain_text("1 slow client")
        assert 'venuekit_gateway_client_states{state="stopped"} 1' in metrics(desk)
        for words, peer, count in [(peers[0], 0, 2), ("perp trades", 1, 1), ("stopped", 1, 2)]:
            page.get_by_role("searchbox").fill(words)
            expect(clients).to_have_text([re.compile(peers[peer])])
            expect(held).to_have_text([re.compile(peers[peer])] * count)
        assert fits_a_phone(page)
        leave(page)
