"""The recent trade ids: the compiled table must remember what the Python sets do.

An input is steps with a zero byte between each two. A step's first byte says whether to look for
the rest as an id, to add it, or to add a run of ids that begin with it.
"""

from venuekit.book import _ladder, ladder_py

GUIDES = (ladder_py.RecentIds.add,)
RUNS_MAX = 6


def check(data):
    ours, theirs, runs, named = _ladder.RecentIds(), ladder_py.RecentIds(), 0, []
    for step in filter(None, data.split(b"\0")):
        text = step[1:].decode(errors="surrogateescape")
        is_run = step[0] > 127 and (runs := runs + 1) <= RUNS_MAX
        for trade_id in [f"{text}{n}" for n in range(4 * step[0])] if is_run else [text]:
            assert (trade_id in ours) == (trade_id in theirs)
            named.append(trade_id)
            if is_run or step[0] % 2:
                ours.add(trade_id)
                theirs.add(trade_id)
    assert [each in ours for each in named] == [each in theirs for each in named]
    assert ours.dump() == theirs.dump()


def seeds():
    yield b"\x01a\0\x02a\0\x01\0\x01\xff\xc3\xa9\0\x01a"
    yield b"\xffa\0\xff109720e4-ed7e-5e0b-b96f-\0\x80a\0\xffb\0\x01a1"
    for length in (1, 3, 4, 7, 8, 9, 16, 17, 36):  # Ids are compared a word at a time.
        yield b"\0".join(b"\x01" + last.rjust(length, b"7") for last in (b"1", b"2", b"1"))
