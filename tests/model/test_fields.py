"""The helpers that adapters read fields with, and a tick that follows the price."""

from decimal import Decimal, localcontext

import attrs
import msgspec
import pytest

from venuekit import Instrument
from venuekit.adapter import decimal_step, ms_to_ns, rfc3339_to_ns, s_to_ns, us_to_ns
from venuekit.capture.records import InstrumentRecord
from venuekit.testing import rfc3339

NS = 1_790_848_801 * 10**9


@pytest.mark.parametrize(
    ("convert", "given", "expected"),
    [
        (s_to_ns, 1_790_848_801, NS),
        (s_to_ns, Decimal("1790848801.25"), NS + 250_000_000),
        (ms_to_ns, 1_790_848_801_001, NS + 1_000_000),
        (ms_to_ns, "1790848801001.4567899", NS + 1_456_789),
        (us_to_ns, "1790848801000001", NS + 1000),
        (rfc3339_to_ns, "2026-10-01T10:00:01Z", NS),
        (rfc3339_to_ns, "2026-10-01T10:00:01.1Z", NS + 100_000_000),
        (rfc3339_to_ns, "2026-10-01T12:00:01.123456789+02:00", NS + 123_456_789),
        (rfc3339_to_ns, rfc3339(NS // 10**6 + 7, 9), NS + 7_000_000),
        (rfc3339_to_ns, "0001-01-01T00:00:00Z", None),
        *((ms_to_ns, nothing, None) for nothing in (0, "0", "", None)),
    ],
)
def test_times_keep_every_digit(convert, given, expected):
    with localcontext(prec=1):
        assert convert(given) == expected


@pytest.mark.parametrize(
    "text", ["soon", "-1", "1e9", "2026-10-01T10:00:01", "2026-13-01T10:00:01Z"]
)
@pytest.mark.parametrize("convert", [ms_to_ns, rfc3339_to_ns])
def test_what_is_no_time_is_refused(convert, text):
    with pytest.raises(ValueError, match=r"time|month"):
        convert(text)


def test_steps_are_exact():
    with localcontext(prec=1):
        steps = decimal_step(2), decimal_step(3, 25), decimal_step(0), decimal_step(-2)
    assert [*map(str, steps)] == ["0.01", "0.025", "1", "100"]


def test_a_tick_can_follow_the_price():
    names = {"venue": "a", "native": "A", "kind": "spot", "base": "A", "quote": "B"}
    fixed = Instrument(**names, tick_size=Decimal("0.001"), lot_size=Decimal(1))
    digits = attrs.evolve(fixed, price_digits=5)
    whole = attrs.evolve(digits, tick_size_max=Decimal(1))
    prices = [*map(Decimal, ("0.5", "9999.9", "10000", "123450"))]
    assert {fixed.tick_at(price) for price in prices} == {Decimal("0.001")}
    assert [str(digits.tick_at(price)) for price in prices] == ["0.001", "0.1", "1", "10"]
    assert [str(whole.tick_at(price)) for price in prices] == ["0.001", "0.1", "1", "1"]
    written = msgspec.json.encode(InstrumentRecord.of(whole))
    assert msgspec.json.decode(written, type=InstrumentRecord).instrument() == whole
