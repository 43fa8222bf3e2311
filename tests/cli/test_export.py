import csv
import re
import runpy
import shlex
import struct
import zipfile
from decimal import Decimal

import pyarrow.parquet
import pytest
import trio

import venuekit
from tests.research.support import record_a_break
from tests.support import ROOT
from venuekit.research import exporting, formats, hftbacktest, playing


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return record_a_break(tmp_path_factory.mktemp("recording") / "r.jsonl")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_file_is_the_table_that_python_gives(cli, recording, tmp_path):
    extras = "--changes", "--depth", 10, "--every", "1s", "--candles", "1m"
    result = cli("export", recording, "--to", tmp_path / "a" / "b", "--exact", "--json", *extras)
    assert (result.status, len(result.lines("file"))) == (0, 10)
    for path in (tmp_path / "a" / "b").iterdir():
        table = venuekit.read_table(path.stem, recording, exact=True)
        assert pyarrow.parquet.read_table(path).equals(table)


def test_csv_has_every_digit_and_empty_cells(cli, recording, tmp_path):
    assert cli("export", recording, "--to", tmp_path, "--format", " CSV").status == 0
    written = [
        {k: v if k == "market" else Decimal(v) if v else None for k, v in row.items()}
        for row in read_csv(tmp_path / "top.csv")
    ]
    assert written == venuekit.read_table("top", recording, exact=True).to_pylist()


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    risky = ["=1+1", "+1", "-1", "@SUM(A1)", "\t1", "\r1", ' =A1,"\n']
    file = formats.CsvFile(tmp_path / "t.csv", {"id": "text", "rate": "number"})
    file.write([[*risky, "a-b"], [Decimal("-1E-7")] * 8])
    file.close()
    rows = read_csv(tmp_path / "t.csv")
    assert [row["id"] for row in rows] == [*(f"'{text}" for text in risky), "a-b"]
    assert {row["rate"] for row in rows} == {"-0.0000001"}


def test_a_file_is_replaced_only_on_request(cli, recording, tmp_path):
    (mine := tmp_path / "ticker.parquet").write_text("mine")
    result = cli("export", recording, "--to", tmp_path)
    assert (result.status, names(tmp_path), mine.read_text()) == (2, [mine.name], "mine")
    assert "--overwrite" in result.err
    (tmp_path / "depth.parquet").write_text("old")
    result = cli("export", recording, "--to", tmp_path, "--overwrite")
    assert pyarrow.parquet.read_table(mine).num_rows
    assert "not from this export: depth.parquet" in result.err
    assert "it is not a folder" in cli("export", recording, "--to", mine).err


def test_damage_leaves_files_that_say_so_and_end_in_nulls(cli, recording, tmp_path):
    lines = recording.read_text().splitlines(keepends=True)
    lines[len(lines) // 4] = "nonsense\n"
    (damaged := tmp_path / "r.jsonl").write_text("".join(lines))
    result = cli("export", damaged, "--to", tmp_path / "out")
    assert result.status == 2
    assert re.search(r"line \d+: it is damaged.*\.partial", result.err)
    assert all(".partial." in name for name in names(tmp_path / "out"))
    prices = pyarrow.parquet.read_table(tmp_path / "out/top.partial.parquet")["bid_price"]
    assert (prices[-2].is_valid, prices[-1].is_valid) == (True, False)
    with pytest.raises(venuekit.RecordingError, match="damaged"):
        venuekit.read_table("top", damaged)


async def test_a_cancelled_export_leaves_nothing(recording, tmp_path):
    with trio.CancelScope() as scope:
        options = exporting.ExportOptions()
        await exporting.export(
            playing.Playback([recording]), tmp_path, options, lambda _: scope.cancel()
        )
    assert (scope.cancelled_caught, names(tmp_path)) == (True, [])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--format", "excel"], "no format"),
        (["--every", "1"], "needs --depth"),
        (["--depth", "5000"], "at most 1,000"),
        (["--format", "hftbacktest", "--exact"], "not for hftbacktest"),
        (["missing.jsonl"], "missing.jsonl"),
        ([ROOT / "README.md", "--merge"], "not a recording"),
    ],
)
def test_a_mistake_writes_nothing(cli, recording, tmp_path, flags, words):
    result = cli("export", *flags, recording, "--to", tmp_path)
    assert (result.status, names(tmp_path)) == (2, [])
    assert words in result.err


@pytest.mark.parametrize("held", [1, 10**6])
def test_hftbacktest_rows_are_in_both_orders(cli, recording, tmp_path, monkeypatch, held):
    monkeypatch.setattr(hftbacktest, "_ROWS_HELD_MAX", held)
    monkeypatch.setattr(playing, "_EVENTS_A_BATCH", 1)
    assert cli("export", recording, "--to", tmp_path, "--format", "hftbacktest").status == 0
    with zipfile.ZipFile(tmp_path / "bybit_BTC-USDT-PERP.npz") as archive:
        header, _, data = archive.read("data.npy").partition(b" \n")
    rows = list(struct.iter_unpack("<Qqqdd24x", data))
    assert (len(header) + 2) % 64 == 0
    assert f"({len(rows)},)".encode() in header
    at_venue, at_receipt = ([x for x in rows if x[0] >> bit & 1] for bit in (31, 30))
    assert [x[1] for x in at_venue] == sorted(x[1] for x in at_receipt)
    assert [x[2] for x in at_receipt] == sorted(x[2] for x in at_venue)
    assert all(x[1] < x[2] for x in rows)
    book, tops = {}, {}
    for flags, _, recv_ns, price, size in at_receipt:
        if flags & 0xFF == 3:
            book.clear()
        elif flags & 0xFF != 2 and flags >> 29 & 1:
            book[price] = size
        tops[recv_ns] = max((price for price, size in book.items() if size), default=None)
    top = venuekit.read_table("top", recording).to_pylist()[:-1]
    for recv_ns, bid in {row["recv_ns"]: row["bid_price"] for row in top}.items():
        assert tops.get(recv_ns) == bid


@pytest.mark.slow
def test_the_how_to_goes_from_a_recording_to_a_plot(cli, endpoints, tmp_path, monkeypatch):
    page = (ROOT / "docs/research.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    record, export = re.search(r"```sh\n(.*?)```", page, re.S)[1].splitlines()
    assert cli(*shlex.split(record)[1:], *endpoints, "--duration", 3).status == 0
    assert cli(*shlex.split(export)[1:]).status == 0
    results = []
    for program in re.findall(r"```python\n(.*?)```", page, re.S):
        (tmp_path / "program.py").write_text(program)
        results.append(runpy.run_path("program.py"))
    plot, one_line = results
    assert plot["top"].mid.notna().any()
    assert list(plot["trades"].id) == list(one_line["trades"].id)
    assert (tmp_path / "mid.png").read_bytes().startswith(b"\x89PNG")
