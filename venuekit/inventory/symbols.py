"""Telling a market's symbol from an asset's code, since both can look like `BTCUSDT`. No I/O."""

from venuekit.model.assets import Assets
from venuekit.model.instruments import Instrument


class SymbolIndex:
    """The symbols and the assets of the instruments seen so far. It can be read from any thread."""

    def __init__(self, assets: Assets) -> None:
        self._assets = assets
        self._coins: set[str] = set()
        self._markets: dict[str, str] = {}

    def add_asset(self, venue: str, code: str) -> None:
        self._coins.update((code.upper(), self._assets.resolve(venue, code)[0]))

    def add(self, instrument: Instrument) -> None:
        venue, base, quote = instrument.venue, instrument.base, instrument.quote
        self.add_asset(venue, base)
        self.add_asset(venue, quote)
        coin = self._assets.resolve(venue, base)[0]
        for symbol in (instrument.native, base + quote, coin + quote):
            self._markets.setdefault(symbol.upper(), coin)

    def asset_of(self, code: str) -> str | None:
        """The asset that a market trades, if `code` is that market's symbol and no asset's code."""
        code = code.strip().upper()
        return None if code in self._coins else self._markets.get(code)
