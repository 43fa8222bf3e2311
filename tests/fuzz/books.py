"""The compiled parser, ladder, layouts and templates against the Python version.

An input is three bytes of settings and then parts, cut at `|`. They are a venue's frames if the
first byte is odd, and otherwise the bids and the asks of one message after another.
"""

from array import array
from random import Random

from tests.fuzz.rig import FORMS, SNAPSHOT_ID, every_way, update
from venuekit.book import _ladder, ladder_py
from venuekit.book.data import LEVELS_MAX, LevelFormat

FORMATS = {
    LevelFormat(): ('["{p}","{s}"]', '[ {p} ,\r\n\t{s} , "0", -3.5e+1 ]'),
    LevelFormat(2, 1): ('["a\\u00e9\\"",{s},{p}]', '[null,"{s}","{p}",[true,{{"k":false}},[]]]'),
    LevelFormat("p", "s"): ('{{"p":{p},"s":{s}}}', '{{"s" : "{s}","n":{{"p":[1]}},"p":"{p}"}}'),
}
GUIDES = ()  # The compiled code alone guides the search.
NUMBERS = ("7", "7.50", "12345678.12345678", "1e-99", "9.9E+99", "0.000012", "1000000000")
WIDE = ("16666666666.66666666", "9" * 34, f"1{1:020}00", f"-1.{1:033}e-99")
CLOSE = (f"1.{1:033}", f"1.{2:033}", "1.0000000000000009", "1.0000000000000011")


def exact(data):
    """With nothing after the last byte, as `bytes` has a NUL, so that any over-read shows."""
    return array("B", data)[:]


def bulk(side, module):
    """After a `*`, the levels are repeated until the compiled ladder changes its method.

    Repeats change nothing, so the slow Python version is spared most of them.
    """
    if side[:2] != b"*[" or len(side) > 64:
        return side
    return b"[%s]" % b",".join([side[2:-1]] * (2 if module is ladder_py else 700))


def observe(module, form, settings, sides):
    window, limit, positive_prices = settings & 7, settings >> 3 & 7, bool(settings & 64)
    ladder, seen, parts = module.Ladder(form, window, 2, positive_prices), [], []
    for bids, asks in zip(sides[::2], sides[1::2], strict=False):
        try:
            changes = ladder.apply(exact(bulk(bids, module)), exact(bulk(asks, module)))
        except ValueError:
            seen.append("refused")
            continue
        parts.append(module.merge([changes], True) if b"*" in bids + asks else changes)
        if limit and len(parts) == 1:
            ladder.bound(*ladder.full_edges(limit))
        flags = ladder.crossed, ladder.near_edge, ladder.out_of_range, ladder.alarm
        seen.append((ladder.bid, ladder.ask, ladder.top(3), flags))
    loaded = module.Ladder(form)
    loaded.load(*ladder.dump())
    assert loaded.copy() == ladder.copy()
    merged = module.merge(parts, True), module.merge(parts, False)
    # A repr tells 1.0 from 1, which equality does not.
    return seen, parts, merged, repr(ladder.top(LEVELS_MAX)), ladder.dump()


def check(data):
    if len(data) < 3:
        return
    parts = data[3:].split(b"|")
    if data[0] & 1:
        every_way([*FORMS.values()][data[1] % len(FORMS)], lambda rig: rig.receive(*parts))
    else:
        case = [*FORMATS][data[1] % len(FORMATS)], data[2], parts
        assert observe(_ladder, *case) == observe(ladder_py, *case)


def seeds():
    dice = Random(0)
    for index, form in enumerate(FORMS.values()):
        frames = (
            update(form, SNAPSHOT_ID + 2, [(99.5, 2), (98, 0)], [(101, 0), (102, "0.125")]),
            update(form, SNAPSHOT_ID + 3, [(99.5, 0)], [(f"100.{1:031}", WIDE[0]), (0, 0)]),
        )
        yield bytes([1, index, 0]) + b"|".join(frames)

    def side(spellings, prices, sizes, count):
        picks = ((dice.choice(prices), dice.choice(sizes)) for _ in range(count))
        return "[{}]".format(",".join(dice.choice(spellings).format(p=p, s=s) for p, s in picks))

    signed = [*NUMBERS, *WIDE, *CLOSE, *(f"-{number}" for number in CLOSE)]
    for index, spellings in enumerate(FORMATS.values()):
        for settings in (0, 2, 2 << 3):
            sides = [side(spellings, signed, [*NUMBERS, *WIDE[:3], "0", "0"], 4) for _ in range(6)]
            yield bytes([0, index, settings]) + "|".join(sides).encode()
    whole = ",".join(f"[{price},1]" for price in range(30))
    holes = ",".join(f"[{price},0]" for price in range(1, 29))
    yield f"\0\0\0[{whole}]|[]|[{holes}]|[]|[[5,1]]|[]".encode()
    yield b"\0\0\x40[[1,1],[0,0]]|[]|[[0,1]]|[]|[]|[[-1,0]]"
    yield b"\0\0\0[[1,1],[3,1]]|[]|*[[1,0],[2,1],[2,2]]|[]"
