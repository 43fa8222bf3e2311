"""The best bid and offer across venues."""

from collections.abc import Sequence
from decimal import Decimal

import attrs

from venuekit.model.assets import Assets
from venuekit.model.errors import UsageError
from venuekit.model.events import Level
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, QUOTIENT
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.topic import Topic


@attrs.frozen
class Offer:
    """One market's best level: the price of one coin, and the quantity in coins."""

    market: str
    price: Decimal
    quantity: Decimal


@attrs.frozen(kw_only=True)
class BestPrices:
    """The best bid and ask among several markets.

    The bid can be above the ask, since they may be on different venues. `left_out` names the
    markets that were skipped because their books were not synchronized.
    """

    bid: Offer | None
    ask: Offer | None
    left_out: tuple[str, ...]


def best_prices(topics: Sequence[Topic], assets: Assets) -> BestPrices:
    check_comparable([topic.instrument for topic in topics if topic.instrument], assets)
    bids, asks, left_out = [], [], []
    for topic in topics:
        book, instrument = topic.source, topic.instrument
        if not (topic.synchronized and instrument and isinstance(book, BookSubscription)):
            left_out.append(topic.market)
            continue
        bid, ask = book.best()
        bids += [offer_in_coins(instrument, bid, assets)] if bid else []
        asks += [offer_in_coins(instrument, ask, assets)] if ask else []
    # At the same price, the larger quantity is the better.
    return BestPrices(
        bid=max(bids, key=lambda offer: (offer.price, offer.quantity), default=None),
        ask=min(asks, key=lambda offer: (offer.price, offer.quantity.copy_negate()), default=None),
        left_out=tuple(left_out),
    )


def offer_in_coins(instrument: Instrument, level: Level, assets: Assets) -> Offer:
    _, coins = assets.resolve(instrument.venue, instrument.base)
    _, money = assets.resolve(instrument.venue, instrument.quote)
    return Offer(
        instrument.market,
        QUOTIENT.divide(EXACT.multiply(level.price, money), coins),
        EXACT.multiply(instrument.base_quantity(level.size, level.price), coins),
    )


def check_comparable(instruments: Sequence[Instrument], assets: Assets) -> None:
    def terms(each: Instrument) -> tuple[str, str, object]:
        option = (each.expiry_ns, each.strike, each.right, each.settle)
        base, quote = (assets.resolve(each.venue, code)[0] for code in (each.base, each.quote))
        return base, quote, option if each.kind == "option" else None

    for other in instruments[1:]:
        pair = f"{instruments[0].market} and {other.market}"
        (*codes, option), (*other_codes, other_option) = terms(instruments[0]), terms(other)
        for code, other_code in zip(codes, other_codes, strict=True):
            if code != other_code:
                raise UsageError(
                    f"{pair} cannot be compared: {code} is not {other_code}. "
                    f"If it is to you, pass aliases={{{other_code!r}: {code!r}}}."
                )
        if option != other_option:
            raise UsageError(f"{pair} cannot be compared: an option needs one on the same terms.")
