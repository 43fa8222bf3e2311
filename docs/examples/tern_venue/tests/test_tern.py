"""Run with `pip install . 'PATH/TO/venuekit[testing]' && pytest`."""

from hypothesis import strategies as st
from tern_venue.market import SHORT_IDS, ShortPrevious

from venuekit.testing.conformance import check_adapter
from venuekit.testing.strategies import Ids, check_sequence_rule, histories


def test_the_sequence_rule() -> None:
    def next_ids(draw: st.DrawFn, last_id: int) -> Ids:
        return Ids(last_id + draw(st.integers(1, 8)), previous=last_id % SHORT_IDS)

    about_to_wrap = st.integers(SHORT_IDS - 10, SHORT_IDS - 1)
    check_sequence_rule(ShortPrevious(), histories(next_ids, start=about_to_wrap))


def test_the_adapter_conforms() -> None:
    check_adapter("tern")
