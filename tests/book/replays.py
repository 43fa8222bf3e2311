"""A digest of a recording's events. As a program, it prints the Python version's for each file."""

import hashlib
import json
import sys
from pathlib import Path

import trio

import venuekit
from venuekit.book.ladder import IMPLEMENTATION


async def digest(path, venues=()):
    events = []
    async with (
        venuekit.open_replay(path, venues=venues) as replay,
        replay.subscribe(depth=3, handler=events.append),
    ):
        await replay.wait_finished()
    assert any(type(event) is venuekit.BookUpdate for event in events)
    return hashlib.sha256(repr(events).encode()).hexdigest()


if __name__ == "__main__":
    assert IMPLEMENTATION == "python"
    for path in map(Path, sys.argv[1:]):
        print(json.dumps({path.name: trio.run(digest, path)}), flush=True)
