from decimal import Decimal

import pytest

from venuekit.model.numbers import readable


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("12.50", "12.5"),
        ("0.000000002004", "0.000000002004"),
        ("8329000000000123", "8329000000000123"),
        ("8329000000000123.25", "about 8329000000000124"),
        ("-10.00000000000000000000000000000001", "about -10.000001"),
    ],
)
def test_only_a_long_fraction_is_rounded_and_never_onto_a_limit(value, text):
    assert readable(Decimal(value)) == text
