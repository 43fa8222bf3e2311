"""Each release's own recording of simulated venues replays to the events that the release gave."""

import gzip
import json
from pathlib import Path

import pytest

RELEASED = Path(__file__).parent / "released"
RELEASES = sorted(path.name.partition(".")[0] for path in RELEASED.glob("*.events.jsonl.gz"))


def corrected(release, event):
    """69b729a gave Bybit's open interest for both sides together."""
    is_bybit_ticker = event["type"] == "ticker" and event["market"].startswith("bybit:")
    if release == "69b729a" and is_bybit_ticker:
        return event | {"open_interest": str(int(event["open_interest"]) // 2)}
    return event


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_recording_replays_as_it_did(release, cli):
    lines = gzip.decompress((RELEASED / f"{release}.events.jsonl.gz").read_bytes()).splitlines()
    expected = [corrected(release, json.loads(line)) for line in lines]
    recording = RELEASED / f"{release}.jsonl.gz"
    events = cli("replay", recording, "--json", "--channels", "book,trades,quotes,ticker").lines()
    assert len(events) == len(expected) > 200
    # A later release may add fields.
    assert [
        {key: got[key] for key in want} for got, want in zip(events, expected, strict=True)
    ] == expected
