"""The aiohttp server, the notebook and the programs of docs/asyncio.md run as they are written."""

import asyncio
import importlib.util
import re
import runpy
from functools import partial

import pytest

import venuekit
from tests.support import ROOT, require
from venuekit.testing import serve_simulator

pytestmark = pytest.mark.realtime
EXAMPLES = ROOT / "docs" / "examples"


def test_the_aiohttp_server_gives_a_book_and_streams_prices():
    require(importlib.util.find_spec("aiohttp"), "needs aiohttp")
    from aiohttp.test_utils import TestClient, TestServer

    async def main():
        app = runpy.run_path(EXAMPLES / "aiohttp_server.py")["make_app"]()
        async with asyncio.timeout(30), TestClient(TestServer(app)) as client:
            async with client.ws_connect("/prices") as socket:
                while "bid" not in (streamed := await socket.receive_json()):
                    assert "state" in streamed
            return streamed, await (await client.get("/book")).json()

    for prices in asyncio.run(main()):
        assert float(prices["bid"]) < float(prices["ask"])


def test_the_notebook_runs_in_a_real_kernel(tmp_path, monkeypatch):
    require(importlib.util.find_spec("nbclient"), "needs nbclient and ipykernel")
    import nbclient
    import nbformat

    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(EXAMPLES / "notebook.ipynb", as_version=4)
    asyncio.run(nbclient.NotebookClient(notebook, timeout=60).async_execute())
    printed = "".join(each.text for cell in notebook.cells for each in cell.get("outputs", ()))
    assert re.fullmatch(
        r"mid [\d.]+\nmoved to [\d.]+\nclosed True\nbid Level\(.*\)\nclosed True\n", printed
    )


class Enough(Exception):
    pass


def test_the_programs_of_the_manual(monkeypatch, capsys):
    page = (ROOT / "docs" / "asyncio.md").read_text(encoding="utf-8")
    with_asyncio, plain, cell, test = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(test, {})
    assert capsys.readouterr().out == "gap\n"

    def stop_at_a_book(value):
        if isinstance(value, venuekit.BookUpdate):
            raise Enough

    with serve_simulator("okx") as simulator:
        for module in (venuekit.aio, venuekit.blocking):
            opener = partial(module.open_feed, endpoints=simulator.endpoints, proxy="")
            monkeypatch.setattr(module, "open_feed", opener)
        for program in (with_asyncio, plain):
            with pytest.raises(Enough):
                exec(program, {"print": stop_at_a_book})
        exec(cell, names := {"venuekit": venuekit})
        assert names["stream"].markets == ("okx:BTC-USDT",)
        names["feed"].close()
