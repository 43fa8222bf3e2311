import json
import re
import socket
import sys
import zipfile

import pytest
import trio

import venuekit
from tests.cli.test_commands import documented_fields
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.cli import report
from venuekit.model.events import CHANNELS
from venuekit.testing import open_simulator

ACCOUNT = """
[accounts.{name}]
venue = "binance"
segments = ["usdm"]
key_env = "DESK_KEY"
secret_env = "{secret}"
"""


def unpacked(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


@pytest.fixture
def closed_port():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield closed.getsockname()[1]


async def test_a_report_replays_and_holds_nothing_private(tmp_path, monkeypatch):
    file, config = tmp_path / "report.zip", tmp_path / "desk.toml"
    config.write_text(ACCOUNT.format(name="treasury", secret="DESK_SECRET"))
    async with open_simulator("binance") as sim:
        account = sim.add_account("binance", "treasury")
        account.trade("binance:ETH-USDT-PERP", "buy", "987.654")
        monkeypatch.setenv("DESK_KEY", account.key)
        monkeypatch.setenv("DESK_SECRET", account.secret)
        flags = [f"--endpoint=binance={sim.endpoints['binance']}", "--user-agent=me@desk.example"]
        flags += ["--config", config, "--report", file, "--duration=1.5", "--json"]
        command = [sys.executable, "-m", "venuekit", "check", "binance:BTC-USDT-PERP", *flags]
        done = await trio.run_process(command, capture_stdout=True)
        listen_keys = re.findall(
            r"[A-Za-z0-9]{30,}", " ".join(x.text for x in sim.requests("binance"))
        )
    lines = {each["type"]: each for each in map(json.loads, done.stdout.splitlines())}
    assert [*lines["account_check"]] == documented_fields("account_check")
    assert (lines["check"]["compiled"] > 0) == (IMPLEMENTATION == "compiled")
    files = unpacked(file)
    private = ["treasury", "987.654", "ETH", "desk.example", "127.0.0.1", "DESK_KEY"]
    assert listen_keys
    for text in [*private, account.key, account.secret, *listen_keys]:
        assert text not in "".join(files.values())
    findings = json.loads(files["findings.json"])
    assert [(x["ok"], x["stream"]) for x in findings["accounts"]] == [(True, True)]
    assert "venuekit" in json.loads(files["versions.json"])["packages"]
    async with venuekit.open_replay(file) as replay:
        async with replay.subscribe(channels=CHANNELS) as stream:
            kinds = {type(event).__name__ async for event in stream}
            assert replay.book("binance:BTC-USDT-PERP").bid
    assert kinds >= {"BookUpdate", "Trade", "Quote", "Ticker"}


def test_a_report_is_written_when_everything_fails(cli, tmp_path, closed_port):
    file, config = tmp_path / "report.zip", tmp_path / "desk.toml"
    config.write_text(ACCOUNT.format(name="treasury", secret="NO_SUCH_SECRET"))
    flags = [f"--proxy=http://desk:hunter2@localhost:{closed_port}", "--config", config]
    flags += ["--endpoint=okx=https://t0ken.example", "--endpoint=binance=https://t0ken.example"]
    result = cli("check", "okx", *flags, "--report", file)
    assert (result.status, result.out.count("FAIL"), "treasury" in result.out) == (1, 2, True)
    files = unpacked(file)
    assert not any(word in str(files) for word in ("hunter2", "t0ken", "localhost", "treasury"))
    findings = json.loads(files["findings.json"])
    assert "cannot list its instruments" in findings["markets"][0]["problems"][0]
    assert findings["accounts"][0]["reasons"] == ["unset"]
    replayed = cli("replay", file)
    assert (replayed.status, "holds no market data" in replayed.err) == (0, True)


def test_a_long_recording_is_cut_and_still_replays(cli, endpoints, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "RECORDING_BYTES_MAX", 45_000)
    (file := tmp_path / "report.zip").touch()
    assert cli("check", "okx", *endpoints, "--duration=2.5", "--report", file).status == 0
    assert len(unpacked(file)["recording.jsonl"]) <= 45_000
    replayed = cli("replay", file, "--json")
    assert (replayed.status, replayed.err, bool(replayed.lines("book"))) == (0, "", True)


@pytest.mark.parametrize(
    ("name", "said"),
    [("old.zip", "never overwritten"), ("", "it is a folder"), ("no/new.zip", "No such file")],
)
def test_a_bad_path_is_told_before_anything_is_tried(cli, endpoints, tmp_path, name, said):
    (old := tmp_path / "old.zip").write_text("kept")
    result = cli("check", "okx", *endpoints, "--report", tmp_path / name)
    assert (result.status, said in result.err, "Checking" in result.err) == (2, True, False)
    assert old.read_text() == "kept"


def test_a_mistake_leaves_no_file_to_block_the_next_try(cli, endpoints, tmp_path):
    result = cli("check", "okx:BTC-USTD", *endpoints, "--report", tmp_path / "report.zip")
    assert (result.status, [*tmp_path.iterdir()]) == (2, [])


def test_an_archive_that_is_no_report_is_explained(cli, tmp_path):
    with zipfile.ZipFile(file := tmp_path / "other.zip", "w") as archive:
        archive.writestr("notes.txt", "hello")
    assert "no readable recording.jsonl" in cli("replay", file).err
    file.write_bytes(file.read_bytes()[:40])
    result = cli("replay", file)
    assert (result.status, "Cannot read" in result.err) == (2, True)
